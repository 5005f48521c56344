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
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._linalg import largest, take
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Network,
    State,
    control_signal,
    drive,
    driven_field,
    output_error,
    resting_state,
)
from ..equilibrium import Equilibrium, Solver
from .implicit import Loop, as_open_loop_root, solve_implicitly, stopped
from .stepping import Limits, step_to_rest

Result = TypeVar("Result")
Field = Callable[[State], State]

_NUDGE = 1000  # In units of the tolerance.
# Rounding allowances, in units of eps × a sample's largest value. Runge-Kutta's stages keep the
# potentials of a trained network jittering by up to 6. The slow integral is held tighter.
_FAST_ROUNDING, _SLOW_ROUNDING = 16, 4


class OdeSolver(Solver):
    """Integrates with adaptive steps until a steady state, for at most `max_time` seconds.

    A sample is settled when no τ·du/dt exceeds `tolerance` (by default 1e-6 in float32 and 1e-8
    in float64) plus the rounding error of its own potentials. `rtol` and `atol` bound the error
    of the path; where it ends does not depend on them.
    """

    tolerance: float | None = None
    max_time: float = 2.0
    method: diffrax.AbstractSolver = diffrax.Tsit5()
    rtol: float = 1e-3
    atol: float = 1e-4
    max_steps: int = eqx.field(default=20_000, static=True)

    def open_loop(self, circuit: Circuit, network: Network, inputs: Inputs) -> Equilibrium:
        first_drive = drive(circuit, network, 0, inputs)
        start = resting_state(circuit, network, len(inputs))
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
        loop = Loop.of(circuit, network, inputs, controller)
        return solve_implicitly(
            lambda loop, own, start: own._control(loop, start), loop, self, start
        )

    def _control(self, loop: Loop, start: State) -> Equilibrium:
        # Without a nudge, a circuit that starts on an unstable fixed point would seem to rest.
        pattern = jnp.linspace(1, -1, start.output.shape[1], dtype=start.output.dtype)
        nudge = _NUDGE * self._allowances(loop.circuit, loop.network, start)[0][:, None] * pattern
        nudged = State(start.u_exc, start.u_inh, start.output + nudge, start.integral)
        return self._settle(*loop, nudged)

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

        def follow(field: Field, start: State) -> tuple[State, Array]:
            flat, unflatten = ravel_pytree(start)
            velocity = jax.jit(lambda y: ravel_pytree(field(unflatten(y)))[0])  # Traced only once.
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, args: velocity(y)),
                self.method,
                t0=0.0,
                t1=times[-1],
                dt0=None,
                y0=flat,
                saveat=diffrax.SaveAt(ts=times),
                stepsize_controller=diffrax.PIDController(
                    self.rtol, self.atol, norm=optimistix.max_norm, dtmax=_longest_step(circuit)
                ),
                event=diffrax.Event(lambda t, y, args, **_: ~jnp.isfinite(velocity(y)).all()),
                max_steps=self.max_steps,
                adjoint=diffrax.ForwardMode(),
                throw=False,
            )
            path = take(jax.vmap(unflatten)(solution.ys), (slice(None), 0))
            return path, jnp.asarray(solution.result == diffrax.RESULTS.successful)

        first_drive = drive(circuit, network, 0, inputs)
        paths, reached = _one_by_one(follow, circuit, network, first_drive, controller, start)
        return jax.tree.map(lambda x: x.swapaxes(0, 1), paths), reached.all()

    def _allowances(self, circuit: Circuit, network: Network, state: State) -> tuple[Array, Array]:
        """How large τ·du/dt may be in each sample at rest: for the cells, and for the integral."""
        dtype = state.output.dtype
        default = 1e-8 if dtype == jnp.float64 else 1e-6
        tolerance = default if self.tolerance is None else self.tolerance
        readout_size = jnp.linalg.norm(network.readout, axis=1).max()
        size = _largest_of(*jax.tree.leaves(state), readout_size * state.u_inh[-1])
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
        limits = Limits(self.rtol, self.atol, _longest_step(circuit), self.max_time, self.max_steps)

        def wait(field: Field, start: State) -> tuple[State, Array, Array]:
            flat, unflatten = start.flatten()
            end, *outcome = step_to_rest(
                lambda y: field(unflatten(y)).flatten()[0],
                lambda y: self._unrest(circuit, network, unflatten(y), field(unflatten(y))),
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
        control = jnp.zeros_like(state.output)
        if controller is not None:
            error = output_error(circuit.loss, state.output, controller.targets)
            control = control_signal(circuit, error, state.integral)
        return Equilibrium(state, control, settled, out_of_steps)

    def _unrest(
        self, circuit: Circuit, network: Network, state: State, velocity: State
    ) -> Float[Array, " batch"]:
        """Each sample's largest τ·du/dt over what is allowed."""
        cells = _largest_of(
            *(circuit.tau_exc * v for v in (*velocity.u_exc, velocity.output)),
            *(circuit.tau_inh * v for v in velocity.u_inh),
        )
        fast, slow = self._allowances(circuit, network, state)
        integral = largest(circuit.tau_control * velocity.integral)
        return jnp.where(jnp.isfinite(fast), jnp.maximum(cells / fast, integral / slow), jnp.inf)


def _longest_step(circuit: Circuit) -> Array:
    return 3 * circuit.fastest_time_constant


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
