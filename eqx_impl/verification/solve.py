"""Solve a case with either implementation and either solver, in float64."""

import logging
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

import reference
from reference.extensions.stability import eigenvalues
from reference.learning import mean_changes

from .._support.compiling import Compiled
from .._support.errors import RunError, check_choice
from ..dynamics import Circuit, Inputs, Network, Outputs, with_traced_numbers
from ..equilibrium import Solver
from ..named import Learning, learning_step
from ..plasticity import linear_rule
from ..solvers.direct import DirectSolver
from ..solvers.ode import OdeSolver
from ..solvers.stability import linearised_dynamics, spectral_abscissa
from .cases import Case
from .convert import from_case

log = logging.getLogger(__name__)

Implementation = Literal["reference", "equinox"]
SolverName = Literal["direct", "ode"]
Solution = dict[str, Any]

_TOLERANCE, _MAX_STEPS = 1e-11, 200_000


class Unsettled(RunError):
    """Some samples did not reach a fixed point. `cause` says why, in a word or two."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


def patience(case: Case) -> float:
    """How long the ode solvers wait, in seconds."""
    return 100 * max(case.circuit.tau_exc, case.circuit.tau_inh, case.circuit.tau_control)


def solve_case(
    case: Case,
    implementation: Implementation = "equinox",
    solver: SolverName = "direct",
    stability: bool = False,
) -> Solution:
    """A case's steady states, feedback weights and updates.

    Args:
        case: From `load_case`.
        implementation: "equinox" or "reference".
        solver: "direct" solves for the steady states, and "ode" integrates to them.
        stability: Whether to add each sample's spectral abscissa.

    Returns:
        Arrays in the shape of a case's `expected`.

    Raises:
        RunError: If a sample does not settle.
    """
    solution = solve_quietly(case, implementation, solver, stability)
    if unstable := np.flatnonzero(solution.get("spectral_abscissa", np.zeros(0)) > 0).tolist():
        log.warning(
            "Samples %s are unstable: the circuit would never settle on their roots.", unstable
        )
    return solution


def solve_quietly(
    case: Case, implementation: Implementation, solver: SolverName, stability: bool
) -> Solution:
    """`solve_case`, without a warning of instability."""
    check_choice("implementation", implementation, Implementation)
    check_choice("solver", solver, SolverName)
    with np.errstate(all="ignore"):  # The results are checked below.
        if implementation == "reference":
            solution, settled = _with_reference(case, solver, stability)
        else:
            with jax.enable_x64(True):
                solution, settled = jax.device_get(
                    _with_equinox(*_arguments(case, solver, stability))
                )
    if samples := np.flatnonzero(~np.array(settled)).tolist():
        cause, advice = (
            _why_unsettled(case, samples) if solver == "ode" else ("", "Lower k_p, k_i or alpha.")
        )
        raise Unsettled(
            f"{case.name}: the {implementation} {solver} solver did not settle on samples "
            f"{samples} (counted from 0). {advice}",
            cause,
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution)):
        raise RunError(
            f"{case.name}: the results are not finite. The numbers overflow, or an interneuron "
            "is so silent that the linear rule has no tangent."
        )
    return solution


def start_compiling(case: Case, solver: SolverName, stability: bool) -> None:
    """Have the Equinox program for a case compiled in the background."""
    with jax.enable_x64(True):
        _with_equinox.prepare(*_arguments(case, solver, stability))


def modes(case: Case, step: Any) -> list[np.ndarray]:
    """Each sample's eigenvalues where a step of the reference ended."""
    samples = zip(case.inputs, step.closed_loop, step.controller, strict=True)
    return [
        eigenvalues(
            case.model.linearised_dynamics(case.circuit, case.network, x, end.state, controller)
        )
        for x, end, controller in samples
    ]


def _why_unsettled(case: Case, samples: list[int]) -> tuple[str, str]:
    step = case.step()
    if not all(step.settled):
        return "unsettled", "The direct solver finds no fixed point either."
    each = modes(case, step)
    rates = np.concatenate([each[n] for n in samples])
    growth, fastest, waited = rates.real.max(), np.abs(rates).max(), patience(case)
    if growth > 0:
        return "unstable", f"The circuit is unstable: a perturbation grows at {growth:+.3g} /s."
    if fastest * min(waited, 25 / -growth) > _MAX_STEPS / 4:
        return (
            "stiff",
            f"The circuit is too stiff for the step limit: its fastest mode has {fastest:.3g} /s.",
        )
    if -growth * waited < 30:
        return (
            "slow",
            f"The circuit is stable but slow: {growth:.3g} /s is too little for {waited:g} s.",
        )
    return "out of reach", f"Its fixed point is stable ({growth:.3g} /s), but is not reached."


def _solution(
    free: Any, feedback: Sequence[Any], held: Any, control: Any, exact: Any, linear: Any
) -> Solution:
    def potentials(state: Any) -> Solution:
        return {"u_exc": list(state.u_exc), "u_inh": list(state.u_inh), "output": state.output}

    def changes(weights: Sequence[Any], biases: Sequence[Any]) -> Solution:
        return {"weights": [*weights, exact.readout], "biases": list(biases)}

    return {
        "open_loop": potentials(free),
        "feedback_weights": list(feedback),
        "closed_loop": potentials(held) | {"control": control},
        "updates": {"exact": changes(exact.weights, exact.biases), "linear": changes(*linear)},
    }


def stack_samples(samples: Sequence[Any]) -> Any:
    """The reference's results for each sample as one result with the sample first."""
    return jax.tree.map(lambda *parts: np.array(parts), *samples)


def _with_reference(case: Case, solver: SolverName, stability: bool) -> tuple[Solution, Any]:
    circuit, step = case.circuit, case.step(solver)
    free, held = stack_samples(step.open_loop), stack_samples(step.closed_loop)
    linear = case.folded(*mean_changes(circuit, reference.linear_rule, step.activities))
    exact = reference.Network(*case.folded(*step.update[:2]), step.update.readout)
    feedback = stack_samples(step.controller).feedback
    solution = _solution(free.state, feedback, held.state, held.control, exact, linear)
    if stability and all(step.settled):
        solution["spectral_abscissa"] = np.array([m.real.max() for m in modes(case, step)])
    return solution, step.settled


def _arguments(case: Case, solver: SolverName, stability: bool) -> tuple[Any, ...]:
    circuit, network = from_case(case)
    chosen = case.learning
    learning = Learning(
        alpha=float(chosen.alpha), jacobian=chosen.jacobian, feedback=chosen.feedback
    )
    ode = OdeSolver(_TOLERANCE, float(patience(case)), max_steps=_MAX_STEPS)
    batch = np.asarray(case.inputs, float), np.asarray(case.targets, float)
    arguments = circuit, network, *batch, learning, ode if solver == "ode" else DirectSolver()
    return *with_traced_numbers(arguments, "float64"), stability


@Compiled
def _with_equinox(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    targets: Outputs,
    learning: Learning,
    solver: Solver,
    stability: bool,
) -> tuple[Solution, jax.Array]:
    step = learning_step(circuit, network, inputs, targets, learning, solver)
    held, control = step.closed_loop.state, step.closed_loop.control
    units = jnp.broadcast_to(jnp.eye(control.shape[1])[:, None], (control.shape[1], *control.shape))
    feedback = jax.vmap(step.controller.currents, out_axes=2)(units)
    other = step.under(circuit, linear_rule)
    linear = other.weights, other.biases
    solution = _solution(step.open_loop.state, feedback, held, control, step.update, linear)
    if stability:
        matrices = linearised_dynamics(circuit, network, inputs, held, step.controller)
        solution["spectral_abscissa"] = spectral_abscissa(matrices)
    return solution, step.settled
