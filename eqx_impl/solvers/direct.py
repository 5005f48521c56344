"""Find the equilibrium without integrating.

A constant control signal c fixes every neuron, which leaves a root in the outputs alone:

    F(c) = c − (k_p + k_i) e(y(c)) = 0

The residual F is always exact. The sensitivity dy/dc that steers each step is first guessed cheaply
and corrected by secants. If that fails, implicit steps with the true sensitivity take over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import FactoredMatrix, apply, largest, take
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Network,
    Outputs,
    State,
    layer_signals,
    microcircuits,
)
from ..equilibrium import Equilibrium, Solver, open_loop_state
from .implicit import Loop, solve_implicitly
from .secant import MatrixEstimate, PooledEstimate, ScalarEstimate, Square

_MOST_OUTPUTS_FOR_A_MATRIX = 16
_SECANT_STEPS = 16
_FIRST_GUESS_STEPS = 3
_GROUPS = (3, 25)  # The batch is this many times as large as a group of slow samples.


class DirectSolver(Solver):
    """Solves for the steady state. A root need not be stable: see `spectral_abscissa`.

    Args:
        tolerance: A sample is settled when no entry of the residual exceeds this plus the rounding
            error of its own output. The default is 1e-6 in float32, and 1e-12 in float64.
        max_steps: The limit on the implicit steps that follow if secants fail.
    """

    tolerance: float | None = None
    max_steps: int = 200

    def open_loop(self, circuit: Circuit, network: Network, inputs: Inputs) -> Equilibrium:
        state = open_loop_state(circuit, network, inputs)
        settled = jnp.isfinite(state.output).all(axis=-1)
        return Equilibrium(state, state.integral, settled, jnp.zeros_like(settled))

    def closed_loop(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        controller: Controller,
        start: State,
    ) -> Equilibrium:
        loop = Loop.of(circuit, network, inputs, controller, start)
        return solve_implicitly(_find_root, loop, self)


def _find_root(loop: Loop, solver: DirectSolver) -> Equilibrium:
    start = loop.start
    default = 1e-12 if start.output.dtype == jnp.float64 else 1e-6
    last = layer_signals(loop.circuit, loop.network, start, None, loop.first_drive)[-1]
    problem = _Problem(
        loop,
        tolerance=default if solver.tolerance is None else solver.tolerance,
        output_size=largest(apply(jnp.abs(loop.network.readout), jnp.abs(last.r["exc"]))),
    )
    solvable = jnp.isfinite(start.output + loop.error(start.output)).all(axis=-1)
    # Most samples settle together in a step or two. The others go on in ever smaller groups.
    secant_group, rescue_group = (-(-len(solvable) // parts) for parts in _GROUPS)
    search = _secant(problem, _first_guess(loop, last.drive), leave=secant_group)

    def more_secants(samples: Array, found: Equilibrium) -> Equilibrium:
        resumed = _Search(found, take(search.estimate, samples), search.steps)
        return _secant(problem.take(samples), resumed).found

    def rescue(samples: Array, found: Equilibrium) -> Equilibrium:
        return _relax(problem.take(samples), found, solver.max_steps)

    found = _in_groups(more_secants, search.found, solvable, secant_group)
    found = _in_groups(rescue, found, solvable, rescue_group)
    return Equilibrium(found.state, found.control, found.settled, jnp.zeros_like(solvable))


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


class _Problem(NamedTuple):
    loop: Loop
    tolerance: float
    output_size: Float[Array, " batch"]

    def take(self, samples: Array) -> "_Problem":
        return _Problem(self.loop.take(samples), self.tolerance, self.output_size[samples])

    def judge(self, state: State, control: Outputs) -> Equilibrium:
        """Whether `control`, which holds the network in `state`, is the root."""
        circuit, output = self.loop.circuit, state.output
        rounding = 4 * jnp.finfo(output.dtype).eps * (self.output_size + largest(output))
        if circuit.loss == "cross-entropy":
            p = jax.nn.softmax(output)
            rounding = rounding * largest(p * (1 - p))
        allowed = self.tolerance + (circuit.k_p + circuit.k_i) * rounding
        residual = largest(self.loop.residual(control, output))
        return Equilibrium(state, control, jnp.isfinite(residual) & (residual <= allowed))


class _Search(NamedTuple):
    found: Equilibrium
    estimate: MatrixEstimate | ScalarEstimate
    steps: Array | int


def _first_guess(loop: Loop, last_drive: Array) -> _Search:
    """No control, and a rough dy/dc."""
    start = loop.start
    unsolved = Equilibrium(start, jnp.zeros_like(start.output), jnp.zeros(len(start.output), bool))
    outputs, last = start.output.shape[1], loop.controller.feedback[-1]
    if outputs > _MOST_OUTPUTS_FOR_A_MATRIX:
        return _Search(unsolved, ScalarEstimate(jnp.ones_like(start.output[:, :1])), 0)
    identity = jnp.eye(outputs, dtype=start.output.dtype)
    if not isinstance(last, FactoredMatrix):
        identities = jnp.broadcast_to(identity, (len(start.output), outputs, outputs))
        return _Search(unsolved, PooledEstimate(identities, ~unsolved.settled), 0)
    # The last hidden layer's share of dy/dc = I − Σ J Q is the one that costs next to nothing.
    readout = FactoredMatrix(loop.network.readout, jnp.ones_like(start.output[:, :1]))
    cells = microcircuits(loop.circuit, loop.network)[-1]
    _, jacobian = cells.gain(start.layers[-1], last_drive, readout, "equilibrium")
    guess = identity - jacobian.times_transpose(last)
    return _Search(unsolved, MatrixEstimate(guess), 0)


def _secant(problem: _Problem, search: _Search, leave: int = 0) -> _Search:
    """Secant steps on the nearly linear y(c), until at most `leave` samples are unsettled."""

    def step(search: _Search) -> _Search:
        old, estimate, count = search

        def refine(_: Array, change: Outputs) -> Outputs:
            output = old.state.output + estimate.predict(change)
            residual = problem.loop.residual(old.control + change, output)
            return change - estimate.solve(problem.loop.circuit, output, residual)

        # Steps on the linearised network cost little, and the first guess has furthest to go.
        refinements = jnp.where(count == 0, _FIRST_GUESS_STEPS, 1)
        change = jax.lax.fori_loop(0, refinements, refine, jnp.zeros_like(old.control))
        change = jnp.where(old.settled[:, None], 0, change)
        new = problem.judge(problem.loop.held(old.control + change), old.control + change)
        moved = new.state.output - old.state.output
        return _Search(new, estimate.corrected(change, moved), count + 1)

    def unfinished(search: _Search) -> Array:
        return (jnp.sum(~search.found.settled) > leave) & (search.steps < _SECANT_STEPS)

    return jax.lax.while_loop(unfinished, step, search)


class _Relaxation(NamedTuple):
    found: Equilibrium
    residual: Outputs
    slope: Square


def _relax(problem: _Problem, found: Equilibrium, max_steps: int) -> Equilibrium:
    """Start again, and follow dc/dt = −F in implicit steps that grow while they prove right.

    Long steps are Newton's. Short ones get past a dip of ‖F‖, in which Newton's would be stuck.
    """
    Carry = tuple[_Relaxation, Array, int]
    identity = jnp.eye(found.control.shape[1], dtype=found.control.dtype)

    def step(carry: Carry) -> Carry:
        old, damping, count = carry
        matrix = old.slope + damping[:, None, None] * identity
        change = -jnp.linalg.solve(matrix, old.residual[..., None])[..., 0]
        control = old.found.control + change
        state, slope = problem.loop.linearised(control)
        residual = problem.loop.residual(control, state.output)
        new = _Relaxation(problem.judge(state, control), residual, slope)

        def is_small(x: Outputs) -> Array:
            return jnp.sum(x**2, axis=-1) <= jnp.sum(old.residual**2, axis=-1) / 4

        forward = jnp.sum(change * old.residual, axis=-1) < 0
        as_predicted = forward & is_small(residual + damping[:, None] * change)
        good = (count == 0) | new.found.settled | as_predicted | is_small(residual)
        keep = good & ~old.found.settled
        new = jax.tree.map(
            lambda a, b: jnp.where(keep.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
        )
        return new, jnp.where(good, damping / 3, 4 * damping), count + 1

    # The first step has length zero, and only measures F and its slope at c = 0.
    zeros = jnp.zeros_like(found.control)
    first = _Relaxation(
        Equilibrium(found.state, zeros, found.settled), zeros, zeros[..., None] * identity
    )
    return jax.lax.while_loop(
        lambda carry: ~carry[0].found.settled.all() & (carry[2] < max_steps),
        step,
        (first, jnp.full_like(zeros[:, 0], 3), 0),
    )[0].found
