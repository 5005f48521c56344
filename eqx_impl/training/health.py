"""What can go wrong in a run without stopping it, and what to try then."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import largest
from .._support.compiling import Compiled
from .._support.errors import Diverged
from ..cells.integrate_and_fire import IntegrateAndFire
from ..cells.wrapper import unwrapped
from ..data.dataset import Dataset
from ..dynamics import Circuit, Inputs, Network, microcircuits, state_shapes, time_range
from ..equilibrium import Solver, open_loop_state
from ..microcircuit import Microcircuit
from ..runs.checkpoint import Metrics
from ..runs.settings import CALIBRATING
from ..simulation.system import by_name
from .epoch import Totals, TrainState

if TYPE_CHECKING:
    from .model import Model

log = logging.getLogger(__name__)

_SILENT_RATE = 0.01
_LEAST_EXPLAINED = 0.02
_RUNAWAY_HERTZ = 1000
_LOWEST_HERTZ, _HIGHEST_HERTZ = 0.1, 50  # For the mean of a layer's spiking cells.
_INTEGRATED_SAMPLES, _SAME_STATE = 8, 1e-2


def warn_of_unsettled(totals: Totals, samples: int, epoch: int, solver: Solver | None) -> None:
    """Say how many samples did not settle, and which limit ended their solves."""
    more_time = "raise --max-time or " if hasattr(solver, "max_time") else ""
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


def warn_if_untrained(model: "Model", dataset: Dataset) -> None:
    """Warn of a silent layer, and of held-out scores that a constant answer would match."""
    splits = dataset.validation, dataset.test
    responses = [model.respond(split.inputs) for split in splits]
    rates = np.concatenate([response.peak_rates for response in responses])
    is_silent = rates.max(axis=0) < _SILENT_RATE
    spiking = spiking_cells(model) if responses[0].hertz else {}  # They have their own warning.
    for layer in (n for n in np.flatnonzero(is_silent) if f"exc_{n + 1}" not in spiking):
        log.warning(
            "Hidden layer %d is silent: no rate exceeds %g on any held-out sample. Try a lower "
            "--gamma-exc, a higher --gamma-inh, or a lower --learning-rate.",
            *(layer + 1, _SILENT_RATE),
        )
    each = zip(responses, splits, strict=True)
    scored = [model.with_targets(response.outputs, split.targets) for response, split in each]
    outputs, targets = map(np.concatenate, zip(*scored, strict=True))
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
            "and try %s.",
            *(finding, model.mode.remedies_for_chance()),
        )


def warn_of_firing_rates(model: "Model", metrics: Metrics) -> None:
    """Warn of spiking cells that have fallen silent, and of excitatory ones that have run away."""
    if not any("hertz" in name for name in metrics):
        return
    for name, cells in spiking_cells(model).items():
        population, _, layer = name.rpartition("_")
        hertz = metrics.get(f"validation_hertz_{name}") or 0
        if hertz < _LOWEST_HERTZ and population in ("exc", "inh"):
            state = "is silent"
            advice = f"Lower --learning-rate, or {_more_input(cells, population)}."
        elif hertz > _HIGHEST_HERTZ and population == "exc":
            state = "has run away"
            advice = "Lower --alpha or --learning-rate"
            is_calibrating = CALIBRATING in model.settings.rule
            advice += ", or δ by setting rule.delta and rule.steepest" * is_calibrating + "."
        else:
            continue
        log.warning(
            "Epoch %d: %r of hidden layer %s %s, at %.3g Hz on average. %s",
            *(metrics["epoch"], population, layer, state, hertz, advice),
        )


def _more_input(cells: Microcircuit, population: str) -> str:
    if isinstance(unwrapped(cells), IntegrateAndFire):
        return f"raise microcircuit.{population}_bias or microcircuit.sigma with --set"
    return f"lower --gamma-{population}"


def spiking_cells(model: "Model") -> dict[str, Microcircuit]:
    """The populations that fire, such as "exc_1", each with its microcircuit."""
    circuit, network = model.circuit, model.network
    each = zip(microcircuits(circuit, network), state_shapes(circuit, network).layers, strict=True)
    return by_name([dict.fromkeys(cells.firing(u), cells) for cells, u in each])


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


def warn_if_misdescribed(circuit: Circuit, network: Network, inputs: np.ndarray) -> None:
    """Integrate a user's equations, which may not settle where the solver or the rules think."""
    if all(cells.is_solved for cells in microcircuits(circuit, network)):
        return
    missed, offsets = jax.device_get(_integrated(circuit, network, inputs[:_INTEGRATED_SAMPLES]))
    if missed.any():
        log.warning(
            "Started from zero, the circuit does not reach the solved state in %d of %d checked "
            "samples: its equations have several steady states, or an unstable one. Use "
            "--solver ode, and see `disinhibit verify --microcircuit`.",
            *(missed.sum(), len(missed)),
        )
    for layer in np.flatnonzero(offsets > _SAME_STATE):
        log.warning(
            "Without feedback, 'inh' of layer %d settles up to %.2g from the microcircuit's "
            "`excitation`. Our rules take that for an error: override `excitation`.",
            *(layer + 1, offsets[layer]),
        )


@Compiled
def _integrated(circuit: Circuit, network: Network, inputs: Inputs) -> tuple[Array, Array]:
    from ..solvers.ode import OdeSolver  # Diffrax is slow to import.

    root = open_loop_state(circuit, network, inputs)
    patience: Any = 30 * time_range(circuit, network, root)[1]
    end, flat = OdeSolver(max_time=patience).open_loop(circuit, network, inputs), root.flatten()[0]
    same = largest(end.state.flatten()[0] - flat) <= _SAME_STATE * (1 + largest(flat))
    each = zip(microcircuits(circuit, network), root.layers, strict=True)
    expected = ((cells.excitation(cells.rates(u)["exc"]), u) for cells, u in each)
    offsets = [jnp.abs(u.get("inh", excitation) - excitation).max() for excitation, u in expected]
    return ~same, jnp.stack(offsets)


def warn_of_noise_and_resets(circuit: Circuit, network: Network) -> None:
    """Say that steady states do not see them."""
    each = zip(microcircuits(circuit, network), state_shapes(circuit, network).layers, strict=True)
    if any(cells.needs_fixed_steps(u) for cells, u in each):
        log.warning(
            "A steady state has no time, so the microcircuit's noise and `fire` play no part in "
            "what is computed here. They act in `simulate`, and in training with --stream."
        )


def check_finite(state: TrainState, metrics: Metrics, suspects: Sequence[str]) -> None:
    """Stop a run whose numbers have blown up."""
    numbers = jax.tree.leaves(eqx.filter((state, metrics), eqx.is_inexact_array_like))
    runaway = any("hertz_exc" in name and (x or 0) > _RUNAWAY_HERTZ for name, x in metrics.items())
    if not all(np.isfinite(part).all() for part in numbers) or runaway:
        what = f"rates above {_RUNAWAY_HERTZ} Hz" if runaway else "non-finite numbers"
        raise Diverged(
            f"Training produced {what} in epoch {metrics['epoch']} and was stopped; a "
            f"run folder keeps the state from before that epoch. "
            f"Likely cause: {', or '.join(suspects)}."
        )
