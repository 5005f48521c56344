"""From a run folder back to its model, or to the start of another run."""

import dataclasses
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._support.errors import InputError
from .._support.runtime import computing_on
from ..runs.checkpoint import read_checkpoint
from ..runs.run_folder import CHECKPOINT, RunConfig, read_config
from ..runs.settings import CIRCUIT_PARTS, PARTS
from .building import Blueprint, make_circuit
from .epoch import TrainState
from .model import Model
from .own_parts import Parts, with_named_parts

log = logging.getLogger(__name__)

Files = str | Path | Sequence[str | Path]

_OF_THE_CIRCUIT = {
    *("beta_exc", "gamma_exc", "beta_inh", "gamma_inh", "assembly", "kappa", "dale", "stride"),
    *("vip", "stream", "spikes"),
    *CIRCUIT_PARTS,
}
_OF_THE_SPLIT = {"seed", "group", "split", "test_fraction", "validation_fraction"}


def load_model(
    run: str | Path, device: str = "auto", *, code: Files = (), **circuit_parts: Any
) -> Model:
    """The model of a run folder, as of its last checkpoint.

    A folder holds no code, and none is run unless you name it. Give the files of a run's own parts
    as `code`, or pass in again the `excitatory`, `inhibitory`, `microcircuit` or `connections`.
    """
    config, files = read_config(Path(run)), [code] if isinstance(code, str | Path) else code
    needed = [name for name in CIRCUIT_PARTS if f"custom {name}" in config.custom]
    if set(needed) != set(circuit_parts) - (config.settings.code().keys() & {*CIRCUIT_PARTS}):
        arguments = "".join(f", {name}=..." for name in needed)
        raise InputError(
            f"{run} needs exactly the circuit parts that it was trained with, from Python: "
            f"load_model(run{arguments})."
        )
    wanted: Collection[str] = {*CIRCUIT_PARTS} - {*circuit_parts}
    for part in {*PARTS} - {*CIRCUIT_PARTS}:  # Predicting can do without these.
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
        parts, _ = with_named_parts(settings, Parts(**circuit_parts), wanted)
        circuit = make_circuit(settings, config.encoding, parts)
        shapes = Blueprint.of(settings, config.encoding).shapes(circuit)
    stored, history = read_checkpoint(Path(run) / CHECKPOINT, {"network": shapes})
    return Model(stored["network"], settings, config.encoding, tuple(history), parts, run=Path(run))


def inherit(run: Path, config: RunConfig, fresh: TrainState) -> TrainState:
    """A fresh state with the weights of another run, and with such slow state as fits."""
    earlier, path = read_config(run), run / CHECKPOINT

    def targets(config: RunConfig) -> tuple[Any, ...]:
        return config.encoding.classes or config.encoding.layout.targets, config.encoding.outputs

    def differing(names: Collection[str]) -> list[str]:
        return sorted(n for n in names if earlier.settings.value(n) != config.settings.value(n))

    read_checkpoint(path, ())
    like: Any = {"weights": fresh.network.weights, "biases": fresh.network.biases}
    try:
        taken = read_checkpoint(path, {"network": like})[0]["network"]
    except InputError:
        taken = None
    if taken is None or differing({"conv", "hidden"}):
        raise InputError(
            f"The weights of {run} do not fit this run. It has {earlier.encoding.inputs} inputs "
            f"(here {config.encoding.inputs}), and these settings must be the same: conv, kernel, "
            "hidden, dale, dtype."
        )
    optional = set(vars(fresh.network)) - set(like)
    if targets(earlier) != targets(config):
        log.info("The targets are not those of %s, so the readout starts afresh.", run)
        optional -= {"readout", "backward"}
    memory: dict[str, Any] = {}
    for group, names, found in (
        ("network", optional, taken),
        ("memory", vars(fresh.memory), memory),
    ):
        for name in names:
            with suppress(InputError):
                part = {group: {name: getattr(getattr(fresh, group), name)}}
                found |= read_checkpoint(path, part)[0][group]
    if others := differing(_OF_THE_CIRCUIT):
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
