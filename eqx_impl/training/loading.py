"""From a run folder back to its model."""

from pathlib import Path

import jax

from .._support.runtime import computing_on
from ..runs.checkpoint import read_checkpoint
from ..runs.run_folder import CHECKPOINT, read_config
from .model import Model
from .settings import make_network


def load_model(run: str | Path, device: str = "auto") -> Model:
    """The model of a run folder, as of its last checkpoint."""
    config = read_config(Path(run))
    settings = config.settings.replace(device=device)
    with computing_on(device, settings.dtype):
        shapes = jax.eval_shape(lambda: make_network(settings, config.encoding, jax.random.key(0)))
    stored, history = read_checkpoint(Path(run) / CHECKPOINT, {"network": shapes})
    return Model(stored["network"], settings, config.encoding, tuple(history))
