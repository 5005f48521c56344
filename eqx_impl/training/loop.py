"""Training from start to finish: epochs, measurements and checkpoints."""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import optax

from .._support.errors import InputError
from .._support.files import unless_in_use, write_json
from .._support.runtime import computing_on
from ..data.dataset import Dataset, prepare
from ..data.samples import Source
from ..data.sources import read_source
from ..equilibrium import Solver
from ..parts import Connection, Feedback, Microcircuit, RateFunction, Tangent
from ..plasticity import Rule
from ..runs import run_folder
from ..runs.checkpoint import read_checkpoint, write_checkpoint
from . import health
from .building import Blueprint, Parts, initial_state, make_trainer
from .epoch import Trainer, TrainState, probe_stability, run_epoch
from .model import Metrics, Model
from .settings import Settings, unused_settings, with_absolute_paths

log = logging.getLogger(__name__)


def train(
    settings: Settings = Settings(),
    data: Source | None = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    rule: Rule | None = None,
    optimiser: optax.GradientTransformation | None = None,
    excitatory: RateFunction | None = None,
    inhibitory: RateFunction | None = None,
    microcircuit: Microcircuit | None = None,
    connections: tuple[Connection, ...] | None = None,
    feedback: Feedback | None = None,
    tangent: Tangent | None = None,
    solver: Solver | None = None,
    on_epoch: Callable[[Metrics], None] | None = None,
) -> Model:
    """Train a network and return it.

    `data` (see `from_arrays`) and each part that is passed in take the place of what the settings
    name. With `out`, the run is saved in that folder after every epoch, and `resume` continues it.
    """
    cells = excitatory, inhibitory, microcircuit, connections
    parts = Parts(rule, optimiser, *cells, feedback, tangent, solver)
    _check_arguments(settings, data, out, resume, parts)
    settings = Settings(**with_absolute_paths(settings.model_dump(), Path.cwd()))
    folder = None if out is None else Path(out)
    with computing_on(settings.device, settings.dtype):
        custom = run_folder.custom_names(data=data, **parts.given())
        stored = run_folder.stored_config(folder if resume else None)
        source = stored.source(settings, data) if stored else data or read_source(settings)
        fingerprint = source.fingerprint()
        if stored:
            run_folder.check_same_run(folder, stored, settings, fingerprint, custom)
        dataset = prepare(source, settings, settings.dtype, stored.encoding if stored else None)
        _describe(dataset, settings)
        config = run_folder.RunConfig(
            settings=settings,
            custom=custom,
            versions=run_folder.installed_versions(),
            data_fingerprint=fingerprint,
            data_revision=source.revision,
            data_format=run_folder.FORMAT,
            encoding=dataset.encoding,
        )
        del source
        dataset = dataset._replace(train=jax.device_put(dataset.train))
        trainer, blueprint = (
            make_trainer(
                settings,
                dataset.encoding,
                parts,
                len(dataset.train.inputs),
                stored.data_format if stored else run_folder.FORMAT,
            ),
            Blueprint.of(settings, dataset.encoding),
        )
        shapes = initial_state.prepare(trainer, blueprint)
        model = Model(shapes.network, settings, dataset.encoding, parts=parts)
        _start_compiling(trainer, shapes, model, dataset)
        if folder:
            from ..runs.curves import plot_curves  # Matplotlib loads while XLA compiles.
        state = initial_state(trainer, blueprint)

        with run_folder.locked(folder) if folder else nullcontext():
            history: list[Metrics] = []
            if folder:
                state, history = _open(folder, config, resume, state)
            for state, metrics in _epochs(trainer, state, model, dataset, len(history)):  # noqa: B020
                history.append(metrics)
                if folder:
                    _save(folder, state, history)
                if on_epoch:
                    on_epoch(metrics)
            if folder:
                with unless_in_use():
                    plot_curves(history, folder / run_folder.CURVES)
                write_json(folder / run_folder.RESULT, run_folder.final_result(history))
    model = dataclasses.replace(
        model, network=jax.device_get(state.network), history=tuple(history)
    )
    health.warn_if_untrained(model, dataset)
    return model


def _check_arguments(
    settings: Settings, data: object, out: object, resume: bool, parts: Parts
) -> None:
    if not isinstance(data, Source | None):
        raise InputError(
            "Pass arrays as data=from_arrays(x, y), and a path as Settings(dataset=...)."
        )
    if resume and out is None:
        raise InputError("--resume needs the run's folder: add --out DIR.")
    parts.check()
    local = parts.given().keys() - {"optimiser", "excitatory", "connections"}
    if local and settings.rule == "backprop":
        raise InputError(f"Your own {min(local)} cannot be combined with rule='backprop'.")
    changed = settings.model_dump(exclude_defaults=True).keys()
    if unused := sorted(
        changed & unused_settings(settings, [*parts.given(), *["data"] * bool(data)])
    ):
        log.warning(
            "With the other settings of this run, these have no effect: %s.", ", ".join(unused)
        )


def _start_compiling(trainer: Trainer, state: TrainState, model: Model, dataset: Dataset) -> None:
    """All of a run's programs, side by side and the longest first."""
    _, _, probe = run_epoch.prepare(trainer, state, *dataset.train)
    model.prepare()
    if probe:
        probe_stability.prepare(trainer.circuit, state.network, probe)


def _describe(dataset: Dataset, settings: Settings) -> None:
    encoding = dataset.encoding
    if (
        settings.augment
        and settings.mirror
        and encoding.positions
        and encoding.positions.extent[1:]
    ):
        # Only decoded images are known to be images.
        log.log(
            logging.INFO
            if encoding.layout.pixels or settings.channels != "auto"
            else logging.WARNING,
            "Half of the training samples are mirrored along their last axis of %d. If that is "
            "time, or if left and right matter, say --no-mirror.",
            encoding.positions.extent[-1],
        )
    log.info(
        "%d training, %d validation and %d test samples; %d inputs; %s.",
        *(len(split.inputs) for split in dataset[:3]),
        encoding.inputs,
        f"{encoding.outputs} classes"
        if encoding.classes
        else f"regression on {encoding.outputs} target(s)",
    )


def _open(
    folder: Path, config: run_folder.RunConfig, resume: bool, state: TrainState
) -> tuple[TrainState, list[Metrics]]:
    """Claim the folder; the state and metrics to go on from."""
    before = run_folder.stored_config(folder if resume else None)
    run_folder.claim(folder, config, resume)
    history: list[Metrics] = []
    if (folder / run_folder.CHECKPOINT).exists():
        state, history = read_checkpoint(folder / run_folder.CHECKPOINT, state)
        log.info("Resuming %s after epoch %d.", folder, len(history))
        if (
            config.settings.schedule == "cosine"
            and before
            and before.settings.epochs < config.settings.epochs
        ):
            log.warning(
                "The cosine now ends at the new last epoch, so the learning rate rises again. "
                "A fresh run of that length would end elsewhere."
            )
    elif resume:
        log.info("%s holds no checkpoint yet; starting from the beginning.", folder)
    if len(history) < config.settings.epochs:
        (folder / run_folder.RESULT).unlink(missing_ok=True)  # Its presence means "finished".
    _save(folder, state, history)
    log.info("Saving to %s.", folder)
    return state, history


def _save(folder: Path, state: TrainState, history: list[Metrics]) -> None:
    write_checkpoint(folder / run_folder.CHECKPOINT, state, history)
    with unless_in_use():
        run_folder.write_metrics(folder, history)


def _epochs(
    trainer: Trainer, state: TrainState, model: Model, dataset: Dataset, done: int
) -> Iterator[tuple[TrainState, Metrics]]:
    """The state and the metrics after each epoch that is still to be trained."""
    settings, samples = model.settings, len(dataset.train.inputs)
    for epoch in range(done + 1, settings.epochs + 1):
        run_epoch.wait(trainer, state, *dataset.train)
        started = time.perf_counter()
        state, totals, probe = jax.block_until_ready(run_epoch(trainer, state, *dataset.train))
        metrics: Metrics = {"epoch": epoch, "train_seconds": time.perf_counter() - started}
        rates = probe and probe_stability(trainer.circuit, state.network, probe)

        model, totals = dataclasses.replace(model, network=state.network), jax.device_get(totals)
        for name, split in (("validation", dataset.validation), ("test", dataset.test)):
            metrics |= {f"{name}_{key}": value for key, value in model.score(split)[0].items()}
        if trainer.learning:
            metrics["control_cost"] = float(totals.control_cost) / samples
            metrics["unsettled"] = int(totals.unsettled)
        health.check_finite(state, metrics, settings)
        health.warn_if_unsettled(totals, samples, epoch, settings)
        if probe:
            metrics |= health.stability_metrics(np.asarray(rates), epoch)
        yield state, metrics
