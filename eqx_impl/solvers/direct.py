"""Find the equilibrium without integrating.

A constant control signal c fixes every neuron (`sweep`), which leaves a root in the outputs alone:

    F(c) = c − (k_p + k_i) e(y(c)) = 0

The residual F is always exact. The sensitivity dy/dc that steers each step is first guessed cheaply
and corrected by secants. If that fails, damped Newton steps with the true sensitivity take over.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import apply, largest, take
from ..dynamics import Circuit, Controller, Inputs, Network, Outputs, State, drive, output_error
from ..equilibrium import Equilibrium, Solver, open_loop_state, sweep
from ..feedback import jacobians
from .secant import MatrixEstimate, ScalarEstimate, Square, newton_matrix

_MOST_OUTPUTS_FOR_A_MATRIX = 16
_SECANT_STEPS = 16
_FIRST_GUESS_STEPS = 3


class DirectSolver(Solver):
    """Solves for the fixed point. A root need not be stable: see `spectral_abscissa`.

    A sample is settled when no entry of F exceeds `tolerance` (by default 1e-6 in float32 and
    1e-12 in float64) plus the rounding error of its own output. `max_steps` limits the damped
    Newton steps.
    """

    tolerance: float | None = None
    max_steps: int = 50

    def open_loop(self, circuit: Circuit, network: Network, inputs: Inputs) -> Equilibrium:
        state = open_loop_state(circuit, network, inputs)
        return Equilibrium(state, state.integral, jnp.isfinite(state.output).all(axis=-1))

    def closed_loop(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        controller: Controller,
        start: State,
    ) -> Equilibrium:
        default = 1e-12 if start.output.dtype == jnp.float64 else 1e-6
        problem = _Problem(
            circuit,
            network,
            controller,
            first_drive=drive(network, 0, inputs),
            tolerance=default if self.tolerance is None else self.tolerance,
            output_size=largest(
                apply(jnp.abs(network.readout), circuit.excitatory.rate(start.u_exc[-1]))
            ),
        )
        # Most samples settle together in a step or two. The rest go on in ever smaller groups.
        secant_group, newton_group = (-(-len(inputs) // parts) for parts in (3, 25))
        search = _secant(problem, _first_guess(problem, start), leave=secant_group)
        solvable = jnp.isfinite(start.output).all(axis=-1)

        def more_secants(samples: Array, found: Equilibrium) -> Equilibrium:
            resumed = _Search(found, take(search.estimate, samples), search.steps)
            return _secant(problem.take(samples), resumed).found

        def rescue(samples: Array, found: Equilibrium) -> Equilibrium:
            return _damped_newton(problem.take(samples), found, self.max_steps)

        found = _in_groups(more_secants, search.found, solvable, secant_group)
        return _in_groups(rescue, found, solvable, newton_group)


def _in_groups(
    improve: Callable[[Array, Equilibrium], Equilibrium],
    found: Equilibrium,
    solvable: Bool[Array, " batch"],
    size: int,
) -> Equilibrium:
    """Hand each unsettled, solvable sample to `improve` once, `size` samples at a time."""

    def next_group(carry: tuple[Equilibrium, Array]) -> tuple[Equilibrium, Array]:
        found, waiting = carry
        wanted, samples = jax.lax.top_k(waiting.astype(jnp.float32), size)
        samples = jnp.where(wanted > 0, samples, samples[0])  # Repeats fill up the last group.
        result = improve(samples, take(found, samples))
        rows = jnp.where(wanted > 0, samples, len(waiting))
        found = jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), found, result)
        return found, waiting.at[samples].set(False)

    carry = (found, solvable & ~found.settled)
    return jax.lax.while_loop(lambda carry: carry[1].any(), next_group, carry)[0]


class _Problem(eqx.Module):
    circuit: Circuit
    network: Network
    controller: Controller
    first_drive: Float[Array, "batch units"]
    tolerance: float
    output_size: Float[Array, " batch"]

    @property
    def gain(self) -> float:
        return self.circuit.k_p + self.circuit.k_i

    def take(self, samples: Array) -> "_Problem":
        """The same problem for some of the samples."""
        controller = self.controller.take(samples)
        first_drive, output_size = take((self.first_drive, self.output_size), samples)
        return _Problem(
            self.circuit, self.network, controller, first_drive, self.tolerance, output_size
        )

    def error(self, output: Outputs) -> Outputs:
        return output_error(self.circuit.loss, output, self.controller.targets)

    def residual(self, control: Outputs, output: Outputs) -> Outputs:
        return control - self.gain * self.error(output)

    def attempt(self, control: Outputs) -> Equilibrium:
        """The state that `control` holds the network in, and whether it is the root."""
        currents = self.controller.currents(control)
        state = sweep(self.circuit, self.network, self.first_drive, currents, control)
        state = State(state.u_exc, state.u_inh, state.output, self.error(state.output))
        return Equilibrium(state, control, self._is_root(control, state.output))

    def _is_root(self, control: Outputs, output: Outputs) -> Bool[Array, " batch"]:
        rounding = 4 * jnp.finfo(output.dtype).eps * (self.output_size + largest(output))
        if self.circuit.loss == "cross-entropy":
            p = jax.nn.softmax(output)
            rounding = rounding * largest(p * (1 - p))
        residual = largest(self.residual(control, output))
        return jnp.isfinite(residual) & (residual <= self.tolerance + self.gain * rounding)

    def sensitivity(self, state: State, layers: slice = slice(None)) -> Square:
        """dy/dc = I − Σ J Q, through the readout and the given hidden layers."""
        exact = jacobians(self.circuit, self.network, state, "equilibrium")
        paths = zip(exact[layers], self.controller.feedback[layers], strict=True)
        identity = jnp.eye(state.output.shape[1], dtype=state.output.dtype)
        return identity - sum(j.times_transpose(q) for j, q in paths)


class _Search(NamedTuple):
    found: Equilibrium
    estimate: MatrixEstimate | ScalarEstimate
    steps: Array | int


def _first_guess(problem: _Problem, start: State) -> _Search:
    """No control, and a rough dy/dc."""
    unsolved = Equilibrium(start, jnp.zeros_like(start.output), jnp.zeros(len(start.output), bool))
    if start.output.shape[1] > _MOST_OUTPUTS_FOR_A_MATRIX:
        return _Search(unsolved, ScalarEstimate(jnp.ones_like(start.output[:, :1])), 0)
    # The last hidden layer's share of dy/dc is the one that costs next to nothing.
    return _Search(unsolved, MatrixEstimate(problem.sensitivity(start, slice(-1, None))), 0)


def _secant(problem: _Problem, search: _Search, leave: int = 0) -> _Search:
    """Secant steps on the nearly linear y(c), until at most `leave` samples are unsettled."""

    def step(search: _Search) -> _Search:
        old, estimate, count = search

        def refine(_: Array, change: Outputs) -> Outputs:
            output = old.state.output + estimate.predict(change)
            residual = problem.residual(old.control + change, output)
            return change - estimate.solve(problem.circuit, output, residual)

        # Steps on the linearised network cost little, and the first guess has furthest to go.
        refinements = jnp.where(count == 0, _FIRST_GUESS_STEPS, 1)
        change = jax.lax.fori_loop(0, refinements, refine, jnp.zeros_like(old.control))
        change = jnp.where(old.settled[:, None], 0, change)
        new = problem.attempt(old.control + change)
        moved = new.state.output - old.state.output
        return _Search(new, estimate.corrected(change, moved), count + 1)

    def unfinished(search: _Search) -> Array:
        return (jnp.sum(~search.found.settled) > leave) & (search.steps < _SECANT_STEPS)

    return jax.lax.while_loop(unfinished, step, search)


def _damped_newton(problem: _Problem, found: Equilibrium, max_steps: int) -> Equilibrium:
    """Start again from c = 0, and take only steps that shrink F."""
    Carry = tuple[Equilibrium, Array, Array, Array, int]

    def step(carry: Carry) -> Carry:
        best, best_size, direction, length, count = carry
        trial = problem.attempt(best.control + length[:, None] * direction)
        residual = problem.residual(trial.control, trial.state.output)
        size = jnp.sum(residual**2, axis=-1)
        better = ~best.settled & (trial.settled | (size <= (1 - length / 10) * best_size))
        matrix = newton_matrix(
            problem.circuit, trial.state.output, problem.sensitivity(trial.state)
        )
        newton = -jnp.linalg.solve(matrix, residual[..., None])[..., 0]
        best, best_size, direction, length = jax.tree.map(
            lambda new, old: jnp.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old),
            (trial, size, newton, jnp.minimum(2 * length, 1)),
            (best, best_size, direction, length / 2),
        )
        return best, best_size, direction, length, count + 1

    zeros = jnp.zeros_like(found.control)
    ones = jnp.ones_like(zeros[:, 0])
    # The first step has length zero, and is accepted whatever its residual.
    return jax.lax.while_loop(
        lambda carry: ~carry[0].settled.all() & (carry[4] < max_steps),
        step,
        (Equilibrium(found.state, zeros, found.settled), jnp.inf * ones, zeros, ones, 0),
    )[0]
