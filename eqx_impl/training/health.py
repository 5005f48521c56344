"""What can go wrong in a run without stopping it, and what to try then."""

import logging

import equinox as eqx
import jax
import numpy as np

from .._support.errors import Diverged
from ..data.dataset import Dataset
from .epoch import Totals, TrainState
from .model import Metrics, Model
from .settings import Settings

log = logging.getLogger(__name__)

_SILENT_RATE = 0.01
_LEAST_EXPLAINED = 0.02


def warn_if_unsettled(totals: Totals, samples: int, epoch: int, settings: Settings) -> None:
    """Say how many samples did not settle, and which limit ended their solves."""
    if not totals.unsettled:
        return
    more_time = "raise --max-time or " if settings.solver == "ode" else ""
    advice = f"If that persists, {more_time}lower --k-p, --k-i or --alpha."
    if totals.out_of_steps:
        advice = (
            f"{totals.out_of_steps} used up the ode solver's steps: the circuit is too stiff. "
            "Raise the shortest time constant, lower --k-p or --alpha, or use --solver direct."
        )
    log.warning(
        "Epoch %d: %d of %d samples did not settle, so their updates are approximate. %s",
        *(epoch, totals.unsettled, samples, advice),
    )


def warn_if_untrained(model: Model, dataset: Dataset) -> None:
    """Warn of a silent layer, and of held-out scores that a constant answer would match."""
    splits = dataset.validation, dataset.test
    responses = [model.respond(split.inputs) for split in splits]
    outputs, _, rates = map(np.concatenate, zip(*responses, strict=True))
    for layer in np.flatnonzero(rates.max(axis=0) < _SILENT_RATE):
        log.warning(
            "Hidden layer %d is silent: no rate exceeds %g on any held-out sample. Try a lower "
            "--gamma-exc, a higher --gamma-inh, or a lower --learning-rate.",
            *(layer + 1, _SILENT_RATE),
        )
    targets = np.concatenate([split.targets for split in splits])
    if model.encoding.classes:
        chance, accuracy = (
            np.bincount(targets).max() / len(targets),
            np.mean(outputs.argmax(1) == targets),
        )
        margin = min(2 * np.sqrt(chance * (1 - chance) / len(targets)), (1 - chance) / 2)
        learned = accuracy >= chance + margin
        finding = f"{accuracy:.1%} right, where the commonest class alone gives {chance:.1%}"
    else:
        error, variance = np.mean((outputs - targets) ** 2), targets.var(axis=0).mean()
        learned = error <= (1 - _LEAST_EXPLAINED) * variance or not variance
        finding = "no better than the targets' mean"
    if not learned:
        log.warning(
            "The run ended at chance on its held-out samples: %s. Check the inputs and the target, "
            "and try --scaling standard, more --epochs, a smaller --batch-size or another "
            "--learning-rate. --rule backprop shows whether the data can be learned at all.",
            finding,
        )


def stability_metrics(rates: np.ndarray, epoch: int) -> Metrics:
    """The probed growth rates as metrics, with a warning if one is positive or unknown."""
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


def check_finite(state: TrainState, metrics: Metrics, settings: Settings) -> None:
    """Stop a run whose numbers have blown up."""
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
