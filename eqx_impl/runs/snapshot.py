"""A stored run's circuit at work, on a batch of its validation samples."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from .._support.compiling import Compiled
from .._support.errors import InputError
from ..learning import Step
from ..solvers.direct import DirectSolver
from ..training.building import start_training
from ..training.epoch import Trainer, TrainState
from ..training.loading import load_model
from ..training.model import Model
from .checkpoint import read_checkpoint
from .evaluation import original_data
from .run_folder import CHECKPOINT, read_config

_settle = Compiled(Trainer.settle)


def settle_stored_run(
    run: Path, samples: int, dataset: str | None = None, device: str = "auto"
) -> tuple[Model, jax.Array, Step]:
    """The model, the inputs, and the step that it would take next. Call within `computing_on`."""
    model = load_model(run, device)
    if model.settings.rule == "backprop":
        raise InputError(f"{run} was trained by backprop, and has no interneurons or controller.")
    if {"custom feedback", "custom tangent"} & read_config(run).custom.keys():
        raise InputError(f"{run} used a feedback or tangent from Python, which it does not store.")
    validation = original_data(run, dataset).validation
    rows = np.random.default_rng(0).permutation(len(validation.inputs))[:samples]
    inputs, labels = jax.device_put((validation.inputs[rows], validation.targets[rows]))

    trainer, fresh = start_training(model.settings, model.encoding)
    stored, _ = read_checkpoint(run / CHECKPOINT, {"memory": fresh.memory})
    state = TrainState(model.network, (), stored["memory"], fresh.key)
    direct = dataclasses.replace(trainer, solver=DirectSolver())
    return model, inputs, _settle(direct, state, inputs, labels, jax.random.key(0))
