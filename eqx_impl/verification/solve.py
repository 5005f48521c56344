"""Solve a case with either implementation and either solver, in float64."""

import logging
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

import reference
from reference.learning import mean_changes

from .._support.errors import RunError, check_choice
from ..dynamics import Circuit, Inputs, Network, Outputs
from ..equilibrium import Solver
from ..learning import Learning, learning_step
from ..learning import mean_changes as batch_changes
from ..plasticity import linear_rule
from ..solvers.direct import DirectSolver
from ..solvers.ode import OdeSolver
from ..stability import linearised_dynamics, spectral_abscissa
from .cases import Case
from .convert import from_reference

log = logging.getLogger(__name__)

Implementation = Literal["reference", "equinox"]
SolverName = Literal["direct", "ode"]
Solution = dict[str, Any]


def solve_case(
    case: Case,
    implementation: Implementation = "equinox",
    solver: SolverName = "direct",
    stability: bool = False,
) -> Solution:
    """Arrays in the shape of a case's `expected`. Raises `RunError` if a sample does not settle."""
    check_choice("implementation", implementation, Implementation)
    check_choice("solver", solver, SolverName)
    solve = _with_reference if implementation == "reference" else _with_equinox
    with np.errstate(all="ignore"):  # The results are checked below.
        solution, settled = solve(case, solver, stability)
    if not np.all(settled):
        advice = "Lower k_p, k_i or alpha."
        if solver == "ode":
            advice = (
                "The circuit is unstable, or needs more than 2 s: see --solver direct --stability."
            )
        raise RunError(
            f"{case.name}: the {implementation} {solver} solver did not settle on samples "
            f"{np.flatnonzero(~np.array(settled)).tolist()} (counted from 0). {advice}"
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution)):
        raise RunError(
            f"{case.name}: the results are not finite. The numbers overflow, or an interneuron "
            "is so silent that the linear rule has no tangent."
        )
    if unstable := np.flatnonzero(solution.get("spectral_abscissa", np.zeros(0)) > 0).tolist():
        log.warning(
            "Samples %s are unstable: the circuit would never settle on their roots.", unstable
        )
    return solution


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
    circuit, network = case.circuit, case.network
    step = reference.learning_step(
        circuit, network, case.inputs, case.targets, case.learning, solver
    )
    free, held = stack_samples(step.open_loop), stack_samples(step.closed_loop)
    linear = mean_changes(circuit, reference.linear_rule, step.activities)
    feedback = stack_samples(step.controller).feedback
    solution = _solution(free.state, feedback, held.state, held.control, step.update, linear)
    if stability and all(step.settled):
        matrices = (
            reference.linearised_dynamics(circuit, network, x, root.state, controller)
            for x, root, controller in zip(
                case.inputs, step.closed_loop, step.controller, strict=True
            )
        )
        solution["spectral_abscissa"] = np.array(list(map(reference.spectral_abscissa, matrices)))
    return solution, step.settled


def _with_equinox(case: Case, solver: SolverName, stability: bool) -> tuple[Solution, Any]:
    circuit, network = from_reference(case.circuit, case.network, "float64")
    chosen = case.learning
    learning = Learning(alpha=chosen.alpha, jacobian=chosen.jacobian, feedback=chosen.feedback)
    method = OdeSolver() if solver == "ode" else DirectSolver()
    with jax.enable_x64(True):
        inputs, targets = jax.device_put((case.inputs, case.targets))
        result = _compiled(circuit, network, inputs, targets, learning, method, stability)
    solution, settled = jax.device_get(result)
    return solution, settled


@eqx.filter_jit
def _compiled(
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
    feedback = [
        q.dense().mT.repeat(len(inputs) // len(q.scale), 0) for q in step.controller.feedback
    ]
    linear = batch_changes(circuit, linear_rule, step.activities)
    solution = _solution(step.open_loop.state, feedback, held, control, step.update, linear)
    if stability:
        matrices = linearised_dynamics(circuit, network, inputs, held, step.controller)
        solution["spectral_abscissa"] = spectral_abscissa(matrices)
    return solution, step.settled
