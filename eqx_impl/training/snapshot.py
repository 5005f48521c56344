"""A trained circuit at work, on a batch of samples."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from .._support.compiling import Compiled
from .._support.errors import InputError
from ..learning import Step
from ..plasticity import exact_rule
from ..runs.checkpoint import read_checkpoint
from ..runs.run_folder import CHECKPOINT, read_config
from ..solvers.direct import DirectSolver
from .building import make_trainer
from .epoch import Trainer, TrainState
from .evaluation import original_data
from .loading import Files, load_model
from .model import Model

_settle = Compiled(Trainer.settle)


def as_trained(model: Model, needs_rule: bool) -> tuple[Trainer, TrainState]:
    """What would take the model's next step, but for the optimiser. Call within `computing_on`."""
    if model.settings.rule == "backprop":
        raise InputError("This run was trained by backprop, and has no interneurons or controller.")
    if model.settings.stream:
        raise InputError("This run is a stream, which never rests. Look at it with `simulate`.")
    passed_in = read_config(model.run).custom if model.run else {}
    for name in {"feedback", "tangent", *["rule"] * needs_rule} - model.parts.given().keys():
        if f"custom {name}" in passed_in:
            raise InputError(f"This run used a {name} from Python, which it does not store.")
        if name in model.settings.code():
            raise InputError(
                f"This needs the run's {name}, {Path(model.settings.value(name)).name}. "
                "If you trust that file, name it: --code FILE.py, or code= in Python."
            )
    rule = model.parts.rule if needs_rule else exact_rule
    parts = model.parts._replace(rule=rule, solver=DirectSolver())
    trainer = make_trainer(model.settings, model.encoding, parts)
    key, memory = jax.random.key(0), model.memory
    if memory is None:
        assert trainer.learning is not None
        memory = trainer.learning.init(key, trainer.circuit, model.network)
        if model.run:
            memory = read_checkpoint(model.run / CHECKPOINT, {"memory": memory})[0]["memory"]
    memory = memory if needs_rule else dataclasses.replace(memory, rule_states=())
    trainer = dataclasses.replace(trainer, optimiser=None)
    return trainer, TrainState(model.network, (), memory, jax.random.key_data(key))


def settle_stored_run(
    run: Path, samples: int, dataset: str | None = None, device: str = "auto", code: Files = ()
) -> tuple[Model, jax.Array, Step]:
    """The model, some validation inputs, and the exact rule's step on them."""
    model = load_model(run, device, code=code)
    trainer, state = as_trained(model, needs_rule=False)
    validation = original_data(run, dataset).validation
    rows = np.random.default_rng(0).permutation(len(validation.inputs))[:samples]
    inputs, labels = jax.device_put((validation.inputs[rows], validation.targets[rows]))
    return model, inputs, _settle(trainer, state, inputs, labels, jax.random.key(0))
