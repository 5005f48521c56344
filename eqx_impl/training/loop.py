"""Training from start to finish: epochs, measurements and checkpoints."""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TypeAlias, TypeVar

import jax
import numpy as np
import optax

from .._support.compiling import Compiled
from .._support.errors import InputError
from .._support.files import unless_in_use, write_json
from .._support.runtime import computing_on
from ..data.dataset import Dataset, prepare
from ..data.samples import Source
from ..data.sources import read_source
from ..equilibrium import Solver
from ..feedback import Feedback
from ..microcircuit import Microcircuit
from ..parts import Connection, RateFunction, SolvedMicrocircuit
from ..pathways.layered import feedback_angles
from ..plasticity import Rule, SlowRule, Tangent
from ..runs import run_folder
from ..runs.checkpoint import Metrics, read_checkpoint, write_checkpoint
from ..runs.settings import Settings, unused_settings, with_absolute_paths
from . import feedback_checks, health
from .building import Blueprint, initial_state, make_trainer
from .epoch import Trainer, TrainState, probe_stability, run_epoch
from .loading import inherit
from .model import Model
from .modes import mode_of
from .own_parts import Parts, with_named_parts
from .streaming import StreamTrainer

log = logging.getLogger(__name__)

_angles = Compiled(feedback_angles)

Part = TypeVar("Part")
ByLayer: TypeAlias = Part | Sequence[Part | None] | None


def train(
    settings: Settings = Settings(),
    data: Source | None = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    rule: ByLayer[Rule | SlowRule] = None,
    optimiser: optax.GradientTransformation | None = None,
    excitatory: ByLayer[RateFunction] = None,
    inhibitory: ByLayer[RateFunction] = None,
    microcircuit: ByLayer[Microcircuit | SolvedMicrocircuit] = None,
    connections: tuple[Connection, ...] | None = None,
    feedback: Feedback | None = None,
    tangent: Tangent | None = None,
    solver: Solver | None = None,
    on_epoch: Callable[[Metrics], None] | None = None,
) -> Model:
    """Train a network and return it.

    The data and each part that is passed in take the place of what the settings name. The rule,
    the activations and the microcircuit may each be a list with one for each hidden layer, in
    which None stands for the built-in part.

    Args:
        settings: The flags of `disinhibit train`.
        data: From `from_arrays`. By default the settings' `dataset` is read.
        out: A folder in which the run is saved after every epoch. By default nothing is saved.
        resume: Whether to continue the run in `out`.
        rule: A function of the circuit and a layer's `Activity`, or an object with `init` and
            `step`.
        optimiser: An Optax optimiser that needs only updates and weights.
        excitatory: The excitatory cells' activation, with `rate`, `slope` and `inverse`.
        inhibitory: The same for the interneurons.
        microcircuit: The cell types of a layer, such as a subclass of `Microcircuit`.
        connections: The wiring into each hidden layer, from the first.
        feedback: Where Q comes from, with `init`, `weights` and `update`.
        tangent: Where the linear rule is exact, with `init` and `step`.
        solver: A `Solver`.
        on_epoch: Called with each epoch's metrics.

    Returns:
        The model after the last epoch.

    Raises:
        InputError: If a setting, a part or the data is wrong.
        RunError: If the run blows up.
    """
    cells = excitatory, inhibitory, microcircuit, connections
    parts = Parts(rule, optimiser, *cells, feedback, tangent, solver)
    settings = Settings(
        **with_absolute_paths(settings.model_dump(), Path.cwd())
    ).with_protocol_read()
    _check_arguments(settings, data, out, resume, parts)
    folder = None if out is None else Path(out)
    with computing_on(settings.device, settings.dtype):
        custom = run_folder.custom_names(data=data, **parts.given())
        parts, code = with_named_parts(settings, parts)
        stored = run_folder.stored_config(folder if resume else None)
        source = stored.source(settings, data) if stored else data or read_source(settings)
        fingerprint = source.fingerprint()
        if not stored or stored.encoding.frames:
            settings = mode_of(settings).settings_for(source.train.layout)
        if stored:
            run_folder.check_same_run(folder, stored, settings, fingerprint, custom)
        dataset = prepare(source, settings, settings.dtype, stored.encoding if stored else None)
        mode_of(settings).check_data(dataset)
        _describe(dataset, settings)
        config = run_folder.RunConfig(
            settings=settings,
            custom=custom,
            code=code,
            versions=run_folder.installed_versions(),
            data_fingerprint=fingerprint,
            data_revision=source.revision,
            data_format=run_folder.FORMAT,
            encoding=dataset.encoding,
        )
        del source
        dataset = dataset._replace(train=jax.device_put(dataset.train))
        began = stored.data_format if stored else run_folder.FORMAT
        trainer = make_trainer(settings, dataset.encoding, parts, len(dataset.train.inputs), began)
        blueprint = Blueprint.of(settings, dataset.encoding)
        shapes = initial_state.prepare(trainer, blueprint)
        model = Model(shapes.network, settings, dataset.encoding, parts=parts, test=dataset.test)
        _start_compiling(trainer, shapes, model, dataset)
        if folder:
            from ..runs.curves import plot_curves  # Matplotlib loads while XLA compiles.
        state = initial_state(trainer, blueprint)
        trainer.check(state, dataset.validation.inputs[:1])
        if settings.init_from and not (
            stored and folder and (folder / run_folder.CHECKPOINT).exists()
        ):
            state = inherit(Path(settings.init_from), config, state)

        with run_folder.locked(folder) if folder else nullcontext():
            history: list[Metrics] = []
            if folder:
                state, history = _open(folder, config, resume, state)
            left = range(len(history) + 1, settings.epochs + 1)
            for state, metrics in _epochs(trainer, state, model, dataset, left):  # noqa: B020
                history.append(metrics)
                if folder:
                    _save(folder, state, history)
                if on_epoch:
                    on_epoch(metrics)
            if folder:
                with unless_in_use():
                    plot_curves(history, folder / run_folder.CURVES)
                write_json(folder / run_folder.RESULT, run_folder.final_result(history))
        network, memory = jax.device_get((state.network, state.memory))
        model = dataclasses.replace(model, network=network, history=tuple(history), memory=memory)
        health.warn_if_untrained(model, dataset)
        feedback_checks.warn_if_feedback_fades(history[-1])
        model.mode.warn_after_training(model, dataset.validation.inputs)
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
    mode_of(settings).check(parts)
    changed = settings.model_dump(exclude_defaults=True).keys()
    if unused := sorted(
        changed & unused_settings(settings, [*parts.given(), *["data"] * bool(data)])
    ):
        log.warning(
            "With the other settings of this run, these have no effect: %s.", ", ".join(unused)
        )


def _start_compiling(
    trainer: Trainer | StreamTrainer, state: TrainState, model: Model, dataset: Dataset
) -> None:
    """All of a run's programs, side by side and the longest first."""
    _, _, probe = run_epoch.prepare(trainer, state, *dataset.train)
    dataclasses.replace(model, memory=state.memory).prepare()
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
    trainer: Trainer | StreamTrainer,
    state: TrainState,
    model: Model,
    dataset: Dataset,
    epochs: range,
) -> Iterator[tuple[TrainState, Metrics]]:
    """The state and the metrics after each epoch that is still to be trained."""
    samples = len(dataset.train.inputs)
    cut_off = model.mode.warn_before_training(dataclasses.replace(model, network=state.network))
    for epoch in epochs:
        run_epoch.wait(trainer, state, *dataset.train)
        started = time.perf_counter()
        state, totals, probe = jax.block_until_ready(run_epoch(trainer, state, *dataset.train))
        metrics: Metrics = {"epoch": epoch, "train_seconds": time.perf_counter() - started}
        rates = probe and probe_stability(trainer.circuit, state.network, probe)

        model = dataclasses.replace(model, network=state.network, memory=state.memory)
        totals = jax.device_get(totals)
        for name, split in (("validation", dataset.validation), ("test", dataset.test)):
            metrics |= {f"{name}_{key}": value for key, value in model.score(split)[0].items()}
        metrics |= trainer.metrics(totals, samples)
        if state.network.backward:
            angles = np.asarray(_angles(trainer.circuit, state.network)).tolist()
            for layer, squares in enumerate(totals.feedback_squares, 1):
                metrics[f"feedback_angle_{layer}"] = angles[layer - 1]
                metrics[f"feedback_size_{layer}"] = float(squares / samples) ** 0.5
        health.check_finite(state, metrics, model.mode.suspects(model.parts))
        health.warn_of_firing_rates(model, metrics)
        cut_off = feedback_checks.warn_if_no_feedback(
            totals.feedback_squares, cut_off, model.mode.why_no_feedback()
        )
        if totals.unsettled:
            health.warn_of_unsettled(totals, samples, epoch, getattr(trainer, "solver", None))
        if probe:
            metrics |= health.stability_metrics(np.asarray(rates), epoch)
        yield state, metrics
