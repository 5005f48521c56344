"""From a run folder back to its model, or to the start of another run."""

import dataclasses
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import jax
from jaxtyping import PyTree

from .._support.errors import InputError
from .._support.runtime import computing_on
from ..runs.checkpoint import read_checkpoint
from ..runs.run_folder import CHECKPOINT, RunConfig, read_config
from ..runs.settings import ADDITIONS, CIRCUIT_PARTS, PARTS
from ..synapses import LearnerState
from .building import Blueprint, make_circuit, make_trainer
from .epoch import Trainer, TrainState
from .model import Model
from .modes import mode_of
from .own_parts import Parts, with_named_parts
from .streaming import StreamTrainer

log = logging.getLogger(__name__)

Files = str | Path | Sequence[str | Path]

_OF_THE_CIRCUIT = {
    *("beta_exc", "gamma_exc", "beta_inh", "gamma_inh", "assembly", "kappa", "dale", "stride"),
    *("vip", "stream", "spikes", "frame_time"),
    *CIRCUIT_PARTS,
}
_OF_THE_SPLIT = {"seed", "group", "split", "test_fraction", "validation_fraction"}


def load_model(
    run: str | Path, device: str = "auto", *, code: Files = (), **circuit_parts: PyTree
) -> Model:
    """The model of a run folder, as of its last checkpoint.

    A folder holds no code, and none is run unless you name it.

    Args:
        run: The folder.
        device: "auto", "cpu" or "gpu".
        code: The files of the run's own parts, which will be run.
        **circuit_parts: The `excitatory`, `inhibitory`, `microcircuit` or `connections` that were
            passed to `train`. A stream with several layers also needs its `rule`. An experiment
            may need the `rule`, `feedback` or `tangent`.

    Returns:
        The model, with the metrics of every finished epoch.
    """
    config, files = read_config(Path(run)), [code] if isinstance(code, str | Path) else code
    for_learning = mode_of(config.settings).parts_that_predict()
    essential = [*CIRCUIT_PARTS, *for_learning]
    needed = [name for name in essential if f"custom {name}" in config.custom]
    allowed = {
        name for name in PARTS if f"custom {name}" in config.custom
    } | config.settings.code().keys()
    if not set(needed) <= set(circuit_parts) <= allowed:
        arguments = "".join(f", {name}=..." for name in needed)
        raise InputError(
            f"{run} needs exactly the circuit parts that it was trained with, from Python: "
            f"load_model(run{arguments})."
        )
    wanted: Collection[str] = {*essential} - {*circuit_parts}
    for part in {*PARTS} - {*essential, *circuit_parts}:  # Predicting can do without these.
        with suppress(InputError):
            config.with_code(files, {*wanted, part})
            wanted = {*wanted, part}
    settings = config.with_code(files, wanted).replace(device=device)
    if changed := config.changed_code(settings, wanted):
        log.warning(
            "The file of %s is not the one that %s was trained with: it has changed, or a "
            "neighbour that it imports.",
            *(", ".join(changed), run),
        )
    with computing_on(device, settings.dtype):
        own, _ = with_named_parts(settings, Parts(**circuit_parts), wanted)
        circuit = make_circuit(settings, config.encoding, own)
        shapes = Blueprint.of(settings, config.encoding).shapes(circuit)
        stored, history = read_checkpoint(Path(run) / CHECKPOINT, {"network": shapes})
        model = Model(
            stored["network"], settings, config.encoding, tuple(history), own, run=Path(run)
        )
        if not for_learning:
            return model
        memory = stored_memory(model, make_trainer(settings, config.encoding, own))
    return dataclasses.replace(model, memory=memory)


def stored_memory(model: Model, trainer: Trainer | StreamTrainer) -> LearnerState:
    """The slow state of the trainer's parts, from the model's folder if it has one."""
    fresh = trainer.initial_memory(jax.random.key(0), model.network)
    if model.run is None:
        return fresh
    return read_checkpoint(model.run / CHECKPOINT, {"memory": fresh})[0]["memory"]


def inherit(run: Path, config: RunConfig, fresh: TrainState) -> TrainState:
    """A fresh state with the weights of another run, and with such slow state as fits."""
    earlier, path = read_config(run), run / CHECKPOINT

    def targets(config: RunConfig) -> tuple[object, ...]:
        return config.encoding.classes or config.encoding.layout.targets, config.encoding.outputs

    def differing(names: Collection[str]) -> list[str]:
        return sorted(n for n in names if earlier.settings.value(n) != config.settings.value(n))

    read_checkpoint(path, ())
    like: PyTree = {"weights": fresh.network.weights, "biases": fresh.network.biases}
    try:
        taken = read_checkpoint(path, {"network": like})[0]["network"]
    except InputError:
        taken = None
    if taken is None or differing({"conv", "hidden"}):
        raise InputError(
            f"The weights of {run} do not fit this run. It has {earlier.encoding.inputs} inputs "
            f"(here {config.encoding.inputs}), and these settings must be the same: conv, kernel, "
            "hidden, dale, delays.count, dtype."
        )
    optional = set(vars(fresh.network)) - set(like)
    if targets(earlier) != targets(config):
        log.info("The targets are not those of %s, so the readout starts afresh.", run)
        optional -= {"readout", "backward"}
    memory: dict[str, PyTree] = {}
    for group, names, found in (
        ("network", optional, taken),
        ("memory", vars(fresh.memory), memory),
    ):
        for name in names:
            with suppress(InputError):
                part = {group: {name: getattr(getattr(fresh, group), name)}}
                found |= read_checkpoint(path, part)[0][group]
    numbers = dict(earlier.settings.numbers + config.settings.numbers)
    of_the_cells = (key for key in numbers if key.partition(".")[0] in (*CIRCUIT_PARTS, *ADDITIONS))
    if others := differing({*_OF_THE_CIRCUIT, *of_the_cells}):
        log.warning("%s learned its weights with another %s.", run, ", ".join(others))
    if earlier.data_fingerprint == config.data_fingerprint and (others := differing(_OF_THE_SPLIT)):
        log.warning(
            "%s had another %s, so it may have learned from samples that this run holds out.",
            *(run, ", ".join(others)),
        )
    log.info("Starting from the weights of %s.", run)
    network = dataclasses.replace(fresh.network, **taken)
    return dataclasses.replace(
        fresh, network=network, memory=dataclasses.replace(fresh.memory, **memory)
    )
