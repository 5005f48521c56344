"""Training from start to finish: epochs, measurements and checkpoints."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax

from .._support.errors import Diverged, InputError
from .._support.files import write_json
from .._support.runtime import computing_on
from ..data.dataset import Dataset, prepare
from ..data.encoding import Encoding
from ..data.samples import Source
from ..data.sources import read_source
from ..plasticity import Rule
from ..runs import run_folder
from ..runs.checkpoint import read_checkpoint, write_checkpoint
from ..runs.curves import plot_curves
from .epoch import Trainer, TrainState, probe_stability, run_epoch
from .model import Metrics, Model
from .settings import (
    Settings,
    make_circuit,
    make_learning,
    make_network,
    make_optimiser,
    make_solver,
    unused_settings,
    with_absolute_paths,
)

log = logging.getLogger(__name__)


def train(
    settings: Settings = Settings(),
    data: Source | None = None,
    *,
    out: str | Path | None = None,
    resume: bool = False,
    rule: Rule | None = None,
    optimiser: optax.GradientTransformation | None = None,
    on_epoch: Callable[[Metrics], None] | None = None,
) -> Model:
    """Train a network and return it.

    `data` (see `from_arrays`), `rule` and `optimiser` take the place of what the settings name.
    With `out`, the run is saved in that folder after every epoch, and `resume` continues it.
    """
    _check_arguments(settings, data, out, resume, rule)
    settings = Settings(**with_absolute_paths(settings.model_dump(), Path.cwd()))
    passed_in = {"data": data, "rule": rule, "optimiser": optimiser}
    custom = {
        f"custom {what}": getattr(value, "__name__", "passed in")
        for what, value in passed_in.items()
        if value is not None
    }
    with computing_on(settings.device, settings.dtype):
        source = data or read_source(settings)
        dataset = prepare(source, settings, settings.dtype)
        _describe(dataset)
        trainer, state = start_training(settings, dataset.encoding, rule, optimiser)
        config = run_folder.RunConfig(
            settings=settings,
            custom=custom,
            versions=run_folder.installed_versions(),
            data_fingerprint=source.fingerprint(),
            encoding=dataset.encoding,
        )
        del source
        dataset = dataset._replace(
            train=jax.device_put(dataset.train),
            validation=jax.device_put(dataset.validation),
            test=jax.device_put(dataset.test),
        )

        folder = None if out is None else Path(out)
        with run_folder.locked(folder) if folder else nullcontext():
            history: list[Metrics] = []
            if folder:
                state, history = _open(folder, config, resume, state)
            for state, metrics in _epochs(trainer, state, dataset, settings, len(history)):  # noqa: B020
                history.append(metrics)
                if folder:
                    _save(folder, state, history)
                if on_epoch:
                    on_epoch(metrics)
            if folder:
                plot_curves(history, folder / run_folder.CURVES)
                write_json(folder / run_folder.RESULT, run_folder.final_result(history))
    return Model(jax.device_get(state.network), settings, dataset.encoding, tuple(history))


def start_training(
    settings: Settings,
    encoding: Encoding,
    rule: Rule | None = None,
    optimiser: optax.GradientTransformation | None = None,
) -> tuple[Trainer, TrainState]:
    """The trainer that the settings describe, and its state before the first epoch."""
    trainer = Trainer(
        make_circuit(settings, encoding),
        make_learning(settings, rule),
        make_solver(settings),
        optimiser or make_optimiser(settings),
        settings.batch_size,
        settings.soft_target,
        settings.feedback_noise,
        settings.stability_samples,
    )
    network_key, training_key = jax.random.split(jax.random.key(settings.seed))
    network = make_network(settings, encoding, network_key)
    return trainer, trainer.initial_state(network, training_key, settings.lesion)


def _check_arguments(
    settings: Settings, data: object, out: object, resume: bool, rule: Rule | None
) -> None:
    if not isinstance(data, Source | None):
        raise InputError(
            "Pass arrays as data=from_arrays(x, y), and a path as Settings(dataset=...)."
        )
    if resume and out is None:
        raise InputError("--resume needs the run's folder: add --out DIR.")
    if rule and settings.rule == "backprop":
        raise InputError("A rule of your own cannot be combined with rule='backprop'.")
    changed = settings.model_dump(exclude_defaults=True).keys()
    if unused := sorted(changed & unused_settings(settings, custom_rule=rule is not None)):
        log.warning(
            "With the other settings of this run, these have no effect: %s.", ", ".join(unused)
        )


def _describe(dataset: Dataset) -> None:
    encoding = dataset.encoding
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
    run_folder.claim(folder, config, resume)
    history: list[Metrics] = []
    if (folder / run_folder.CHECKPOINT).exists():
        state, history = read_checkpoint(folder / run_folder.CHECKPOINT, state)
        log.info("Resuming %s after epoch %d.", folder, len(history))
    elif resume:
        log.info("%s holds no checkpoint yet; starting from the beginning.", folder)
    if len(history) < config.settings.epochs:
        (folder / run_folder.RESULT).unlink(missing_ok=True)  # Its presence means "finished".
    _save(folder, state, history)
    log.info("Saving to %s.", folder)
    return state, history


def _save(folder: Path, state: TrainState, history: list[Metrics]) -> None:
    write_checkpoint(folder / run_folder.CHECKPOINT, state, history)
    run_folder.write_metrics(folder, history)


def _epochs(
    trainer: Trainer, state: TrainState, dataset: Dataset, settings: Settings, done: int
) -> Iterator[tuple[TrainState, Metrics]]:
    """The state and the metrics after each epoch that is still to be trained."""
    if done >= settings.epochs:
        return
    compiled = run_epoch.lower(trainer, state, *dataset.train).compile()
    samples = len(dataset.train.inputs)
    for epoch in range(done + 1, settings.epochs + 1):
        started = time.perf_counter()
        state, totals, probe = jax.block_until_ready(compiled(state, *dataset.train))
        metrics: Metrics = {"epoch": epoch, "train_seconds": time.perf_counter() - started}

        model = Model(state.network, settings, dataset.encoding)
        for name, split in (("validation", dataset.validation), ("test", dataset.test)):
            metrics |= {f"{name}_{key}": value for key, value in model.score(split)[0].items()}
        if trainer.learning:
            metrics["control_cost"] = float(totals.control_cost) / samples
            metrics["unsettled"] = int(totals.unsettled)
        _check_finite(state, metrics, settings)

        if metrics.get("unsettled"):
            advice = "raise --max-time or " if settings.solver == "ode" else ""
            log.warning(
                "Epoch %d: %d of %d samples did not settle, so their updates are approximate. "
                "If that persists, %slower --k-p, --k-i or --alpha.",
                *(epoch, metrics["unsettled"], samples, advice),
            )
        if probe:
            rates = probe_stability(trainer.circuit, state.network, probe)
            metrics |= _stability_metrics(np.asarray(rates), epoch)
        yield state, metrics


def _stability_metrics(rates: np.ndarray, epoch: int) -> Metrics:
    known = rates[np.isfinite(rates)]
    unstable = int(np.sum(known > 0))
    if unstable:
        log.warning(
            "Epoch %d: %d of %d checked equilibria are unstable (growth up to %+.1f /s), so the "
            "circuit would not settle on them. Lower --k-p or --alpha; see `disinhibit inspect`.",
            *(epoch, unstable, len(known), known.max()),
        )
    if len(known) < len(rates):
        log.warning(
            "Epoch %d: the stability of %d samples is unknown; they are unsettled or too stiff.",
            *(epoch, len(rates) - len(known)),
        )
    return {"growth_rate": float(known.max()) if len(known) else None, "unstable": unstable}


def _check_finite(state: TrainState, metrics: Metrics, settings: Settings) -> None:
    numbers = jax.tree.leaves(eqx.filter((state, metrics), eqx.is_inexact_array_like))
    if all(np.isfinite(part).all() for part in numbers):
        return
    suspects = [f"too large a learning rate ({settings.learning_rate:g})"]
    if settings.rule != "backprop":
        suspects.append("control that is too strong (--k-p, --k-i, --alpha)")
    if settings.rule == "linear":
        suspects.append("interneurons so silent that the tangent is vertical (--gamma-inh)")
    if settings.scaling == "none":
        suspects.append("unscaled inputs")
    raise Diverged(
        f"Training produced non-finite numbers in epoch {metrics['epoch']} and was stopped; a run "
        f"folder keeps the state from before that epoch. Likely cause: {', or '.join(suspects)}."
    )
