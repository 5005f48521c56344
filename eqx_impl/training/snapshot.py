"""A trained circuit at work, with the parts and the slow state that it was trained with."""

import dataclasses
from collections.abc import Collection
from pathlib import Path

import jax
import numpy as np

from .._support.compiling import Compiled
from .._support.errors import InputError
from ..feedback import PerSampleFeedback
from ..learning import Step
from ..plasticity import BatchTangent, exact_rule
from ..runs.run_folder import read_config
from ..simulation.system import System
from ..solvers.direct import DirectSolver
from .building import make_trainer
from .epoch import Trainer, TrainState
from .evaluation import original_data
from .loading import Files, load_model, stored_memory
from .model import Model
from .streaming import StreamTrainer

_STAND_INS = {"rule": exact_rule, "feedback": PerSampleFeedback(), "tangent": BatchTangent()}

_settle = Compiled(Trainer.settle)


def missing_parts(model: Model, needed: Collection[str] = ()) -> set[str]:
    """The parts of learning that were the user's own, and were not loaded. None may be `needed`."""
    passed_in = read_config(model.run).custom if model.run else {}
    absent = _STAND_INS.keys() - model.parts.given().keys()
    missing = {
        name for name in absent if f"custom {name}" in passed_in or name in model.settings.code()
    }
    for name in sorted(missing.intersection(needed)):
        if name in model.settings.code():
            raise InputError(
                f"This needs the run's {name}, {Path(getattr(model.settings, name)).name}. "
                "If you trust that file, name it: --code FILE.py, or code= in Python."
            )
        raise InputError(
            f"This run used a {name} from Python, which it does not store. "
            f"Pass it in again: load_model(run, {name}=...)."
        )
    return missing


def as_trained(
    model: Model, left_out: Collection[str]
) -> tuple[Trainer | StreamTrainer, TrainState]:
    """What would take the model's next step, but for the optimiser. Call within `computing_on`.

    The paper's parts, which have no slow state, stand in for those that are `left_out`.
    """
    stand_ins = {name: _STAND_INS[name] for name in left_out}
    parts = model.parts._replace(solver=DirectSolver(), optimiser=None, **stand_ins)
    trainer = make_trainer(model.settings, model.encoding, parts)
    memory = model.memory or stored_memory(model, trainer)
    if "rule" in left_out:
        memory = dataclasses.replace(memory, rule_states=(), backward_states=())
    return trainer, TrainState(model.network, (), memory, jax.random.key_data(jax.random.key(0)))


def settle_stored_run(
    run: Path, samples: int, dataset: str | None = None, device: str = "auto", code: Files = ()
) -> tuple[Model, jax.Array, Step]:
    """The model, some validation inputs, and the exact rule's step on them."""
    model = load_model(run, device, code=code)
    model.mode.require_steady_states()
    if any("inh" not in layer for layer in System(model.circuit, model.network).sizes):
        raise InputError("This measures the paper's rules, which need a population 'inh'.")
    trainer, state = as_trained(model, {"rule", *missing_parts(model, {"feedback", "tangent"})})
    validation = original_data(run, dataset).validation
    rows = np.random.default_rng(0).permutation(len(validation.inputs))[:samples]
    inputs, labels = jax.device_put((validation.inputs[rows], validation.targets[rows]))
    inputs = model.schedule.stimulus(0.0, inputs).shown
    return model, inputs, _settle(trainer, state, inputs, labels, jax.random.key(0))
