"""From a run folder back to its model."""

from pathlib import Path
from typing import Any

import jax

from .._support.errors import InputError
from .._support.runtime import computing_on
from ..runs.checkpoint import read_checkpoint
from ..runs.run_folder import CHECKPOINT, read_config
from .building import CIRCUIT_PARTS, Blueprint, Parts, make_circuit
from .model import Model


def load_model(run: str | Path, device: str = "auto", **circuit_parts: Any) -> Model:
    """The model of a run folder, as of its last checkpoint.

    A folder holds no code. Pass in again the `excitatory`, `inhibitory`, `microcircuit` or
    `connections` that `train` was given.
    """
    config = read_config(Path(run))
    needed = [name for name in CIRCUIT_PARTS if f"custom {name}" in config.custom]
    if set(needed) != set(circuit_parts):
        arguments = "".join(f", {name}=..." for name in needed)
        raise InputError(
            f"{run} needs exactly the circuit parts that it was trained with, from Python: "
            f"load_model(run{arguments})."
        )
    settings, parts = config.settings.replace(device=device), Parts(**circuit_parts)
    parts.check()
    with computing_on(device, settings.dtype):
        circuit = make_circuit(settings, config.encoding, parts)
        blueprint = Blueprint.of(settings, config.encoding)
        shapes = jax.eval_shape(lambda: blueprint.network(circuit, jax.random.key(0)))
    stored, history = read_checkpoint(Path(run) / CHECKPOINT, {"network": shapes})
    return Model(stored["network"], settings, config.encoding, tuple(history), parts)
