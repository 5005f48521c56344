"""Find the equilibrium as the paper does: integrate until nothing moves."""

from collections.abc import Callable
from typing import cast

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float

from .._linalg import largest
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Network,
    State,
    control_signal,
    output_error,
    resting_state,
    vector_field,
)
from ..equilibrium import Equilibrium, Solver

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
    max_steps: int = 20_000

    def open_loop(self, circuit: Circuit, network: Network, inputs: Inputs) -> Equilibrium:
        field = vector_field(circuit, network, inputs)
        state, settled = self._settle(circuit, network, field, resting_state(network, len(inputs)))
        return Equilibrium(state, jnp.zeros_like(state.output), settled)

    def closed_loop(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        controller: Controller,
        start: State,
    ) -> Equilibrium:
        field = vector_field(circuit, network, inputs, controller)
        # Without a nudge, a circuit that starts on an unstable fixed point would seem to rest.
        pattern = jnp.linspace(1, -1, start.output.shape[1], dtype=start.output.dtype)
        nudge = _NUDGE * self._allowances(network, start)[0][:, None] * pattern
        nudged = State(start.u_exc, start.u_inh, start.output + nudge, start.integral)
        state, settled = self._settle(circuit, network, field, nudged)
        error = output_error(circuit.loss, state.output, controller.targets)
        return Equilibrium(state, control_signal(circuit, error, state.integral), settled)

    def trajectory(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        start: State,
        times: Float[Array, " time"],
        controller: Controller | None = None,
    ) -> tuple[State, Bool[Array, ""]]:
        """The states at rising `times` (time is the first axis), and whether all were reached."""
        field = vector_field(circuit, network, inputs, controller)
        solution = self._integrate(circuit, field, start, times[-1], diffrax.SaveAt(ts=times))
        return cast(State, solution.ys), jnp.asarray(solution.result == diffrax.RESULTS.successful)

    def _allowances(self, network: Network, state: State) -> tuple[Array, Array]:
        """How large τ·du/dt may be in each sample at rest: for the cells, and for the integral."""
        dtype = state.output.dtype
        tolerance = self.tolerance or (1e-8 if dtype == jnp.float64 else 1e-6)
        readout_size = jnp.linalg.norm(network.readout, axis=1).max()
        size = _largest_of(*jax.tree.leaves(state), readout_size * state.u_inh[-1])
        unit = jnp.finfo(dtype).eps * size
        return tolerance + _FAST_ROUNDING * unit, tolerance + _SLOW_ROUNDING * unit

    def _settle(
        self, circuit: Circuit, network: Network, field: Callable[[State], State], start: State
    ) -> tuple[State, Bool[Array, " batch"]]:
        def restlessness(state: State) -> tuple[Array, Array]:
            """Each sample's largest τ·du/dt over what is allowed: in the integral, and anywhere."""
            velocity = field(state)
            cells = _largest_of(
                *(circuit.tau_exc * v for v in (*velocity.u_exc, velocity.output)),
                *(circuit.tau_inh * v for v in velocity.u_inh),
            )
            fast, slow = self._allowances(network, state)
            integral = largest(circuit.tau_control * velocity.integral) / slow
            anywhere = jnp.where(jnp.isfinite(fast), jnp.maximum(cells / fast, integral), jnp.inf)
            return integral, anywhere

        def is_over(unrest: Float[Array, " batch"]) -> Array:
            return jnp.all((unrest <= 1) | ~jnp.isfinite(unrest))

        def finished(t: Array, y: State, args: None, **_: object) -> Array:
            # The integral is the last to rest, and XLA checks it without a pass through the layers.
            return jax.lax.cond(
                is_over(restlessness(y)[0]), lambda: is_over(restlessness(y)[1]), lambda: False
            )

        event = diffrax.Event(finished)
        solution = self._integrate(
            circuit, field, start, self.max_time, diffrax.SaveAt(t1=True), event
        )
        state = jax.tree.map(lambda saved: saved[0], solution.ys)
        return state, restlessness(state)[1] <= 1

    def _integrate(
        self,
        circuit: Circuit,
        field: Callable[[State], State],
        start: State,
        duration: Array | float,
        save: diffrax.SaveAt,
        event: diffrax.Event | None = None,
    ) -> diffrax.Solution:
        fastest = min(circuit.tau_exc, circuit.tau_inh, circuit.tau_control)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, args: field(state)),
            self.method,
            # Plain floats let Diffrax check the times while tracing, not by a host callback.
            t0=0.0,
            t1=duration,
            dt0=fastest / 2,
            y0=start,
            saveat=save,
            stepsize_controller=diffrax.PIDController(
                self.rtol,
                self.atol,
                norm=optimistix.max_norm,  # No sample's error may hide in the batch's mean.
                dtmax=3 * fastest,  # At the edge of stability, fast modes would ring for ever.
            ),
            event=event,
            max_steps=self.max_steps,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )


def _largest_of(*parts: Float[Array, "batch _n"]) -> Float[Array, " batch"]:
    return jnp.stack([largest(part) for part in parts]).max(axis=0)
