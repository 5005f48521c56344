"""Find the equilibrium as the paper does: integrate until nothing moves.

Each sample has its own clock and its own steps, so that a stiff or broken one affects no other.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import largest, take
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Network,
    State,
    drive,
    driven_field,
    error_and_control,
    time_constants,
    time_range,
    zero_state,
)
from ..equilibrium import Equilibrium, Solver
from ..simulation.adaptive import Adaptive
from .implicit import Loop, as_open_loop_root, solve_implicitly, stopped
from .settling import Limits, step_to_steady_state

Result = TypeVar("Result")
Field = Callable[[State], State]

_NUDGE = 1000  # In units of the tolerance.
# Rounding allowances, in units of eps × a sample's largest value. Runge-Kutta's stages keep the
# potentials of a trained network jittering by up to 6. The slow integral is held tighter.
_FAST_ROUNDING, _SLOW_ROUNDING = 16, 4


class OdeSolver(Solver):
    """Integrates with adaptive steps until the circuit has reached a steady state.

    Args:
        tolerance: A sample is settled when no τ·du/dt exceeds this plus the rounding error of its
            own potentials. The default is 1e-6 in float32, and 1e-8 in float64.
        max_time: How long a sample may take to settle, in seconds.
        method: Any Diffrax method that estimates its error.
        rtol: The relative error allowed in a step. Where the path ends does not depend on it.
        atol: The absolute error allowed in a step.
        max_steps: The limit on the steps of one solve.
    """

    tolerance: float | None = None
    max_time: float = 2.0
    method: diffrax.AbstractSolver = diffrax.Tsit5()
    rtol: float = 1e-3
    atol: float = 1e-4
    max_steps: int = eqx.field(default=20_000, static=True)

    def open_loop(self, circuit: Circuit, network: Network, inputs: Inputs) -> Equilibrium:
        first_drive = drive(circuit, network, 0, inputs)
        start = zero_state(circuit, network, len(inputs))
        found = OdeSolver._settle(*stopped((self, circuit, network, first_drive, None, start)))
        state = as_open_loop_root(found.state, (circuit, network, inputs))
        return dataclasses.replace(found, state=state)

    def closed_loop(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        controller: Controller,
        start: State,
    ) -> Equilibrium:
        loop = Loop.of(circuit, network, inputs, controller, start)
        return solve_implicitly(lambda loop, own: own._control(loop), loop, self)

    def _control(self, loop: Loop) -> Equilibrium:
        start = loop.start
        # Without a nudge, a circuit that starts on an unstable fixed point would seem steady.
        pattern = jnp.linspace(1, -1, start.output.shape[1], dtype=start.output.dtype)
        nudge = _NUDGE * self._allowances(loop.circuit, loop.network, start)[0][:, None] * pattern
        return self._settle(*loop[:4], dataclasses.replace(start, output=start.output + nudge))

    def trajectory(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        start: State,
        times: Float[Array, " time"],
        controller: Controller | None = None,
    ) -> tuple[State, Bool[Array, ""]]:
        """The states at rising `times` (time is the first axis), and whether all were reached.

        A sample is not finite at the times that it did not reach.
        """
        longest = _longest_step(circuit, network, start)
        stepper = Adaptive(longest, self.max_steps, self.method, self.rtol, self.atol)

        def follow(field: Field, start: State) -> tuple[State, Array]:
            flat, unflatten = start.flatten()
            path = stepper.follow(
                lambda _, y: field(unflatten(y)).flatten()[0], flat, 0.0, times, lambda _, y: y[0]
            )
            return unflatten(path.observed), jnp.asarray(path.finished)

        first_drive = drive(circuit, network, 0, inputs)
        paths, reached = _one_by_one(follow, circuit, network, first_drive, controller, start)
        return jax.tree.map(lambda x: x.swapaxes(0, 1), paths), reached.all()

    def _allowances(self, circuit: Circuit, network: Network, state: State) -> tuple[Array, Array]:
        """How large τ·du/dt may be in a steady sample: for the cells, and for the integral."""
        dtype = state.output.dtype
        default = 1e-8 if dtype == jnp.float64 else 1e-6
        tolerance = default if self.tolerance is None else self.tolerance
        readout_size = jnp.linalg.norm(network.readout, axis=1).max()
        size = _largest_of(*jax.tree.leaves(state), readout_size * state.like_currents[-1])
        unit = jnp.finfo(dtype).eps * size
        amplified = unit * jnp.maximum(1, circuit.k_p)  # The controller feeds y's rounding back.
        return tolerance + _FAST_ROUNDING * amplified, tolerance + _SLOW_ROUNDING * unit

    def _settle(
        self,
        circuit: Circuit,
        network: Network,
        first_drive: Array,
        controller: Controller | None,
        start: State,
    ) -> Equilibrium:
        longest = _longest_step(circuit, network, start)
        limits = Limits(self.rtol, self.atol, longest, self.max_time, self.max_steps)

        def wait(field: Field, start: State) -> tuple[State, Array, Array]:
            flat, unflatten = start.flatten()
            end, *outcome = step_to_steady_state(
                lambda y: field(unflatten(y)).flatten()[0],
                lambda y: self._relative_residual(
                    circuit, network, unflatten(y), field(unflatten(y))
                ),
                flat,
                self.method,
                limits,
            )
            return unflatten(end), outcome[0], outcome[1]

        if isinstance(self.method, diffrax.AbstractImplicitSolver):  # Its solves would mix samples.
            each = _one_by_one(wait, circuit, network, first_drive, controller, start)
            state, settled, out_of_steps = take(each, (slice(None), 0))
        else:
            field = driven_field(circuit, network, first_drive, controller)
            state, settled, out_of_steps = wait(field, start)
        control = error_and_control(circuit, state, controller)[1]
        return Equilibrium(state, control, settled, out_of_steps)

    def _relative_residual(
        self, circuit: Circuit, network: Network, state: State, velocity: State
    ) -> Float[Array, " batch"]:
        """Each sample's largest τ·du/dt over what is allowed."""
        residual = jax.tree.map(jnp.multiply, time_constants(circuit, network, state), velocity)
        cells = _largest_of(*jax.tree.leaves(residual.layers), residual.output)
        fast, slow = self._allowances(circuit, network, state)
        integral = largest(residual.integral)
        return jnp.where(jnp.isfinite(fast), jnp.maximum(cells / fast, integral / slow), jnp.inf)


def _longest_step(circuit: Circuit, network: Network, like: State) -> Array:
    return 3 * time_range(circuit, network, like)[0]


def _one_by_one(
    function: Callable[[Field, State], Result],
    circuit: Circuit,
    network: Network,
    first_drive: Array,
    controller: Controller | None,
    start: State,
) -> Result:
    """Map a function of the vector field and the start over batches of one sample."""
    controller, start = jax.tree.map(
        lambda x: jnp.asarray(x) if eqx.is_array(x) else x, (controller, start)
    )

    def one(sample: Array) -> Result:
        own = controller and controller.take(sample)
        return function(
            driven_field(circuit, network, first_drive[sample], own), take(start, sample)
        )

    return jax.lax.map(one, jnp.arange(len(first_drive))[:, None])


def _largest_of(*parts: Float[Array, "batch _n"]) -> Float[Array, " batch"]:
    return jnp.stack([largest(part) for part in parts]).max(axis=0)
