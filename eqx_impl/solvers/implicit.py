"""Derivatives of an equilibrium from the equations that it solves, however it was found."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._linalg import at_full_precision, finite_samples, kept, take
from ..dynamics import Circuit, Controller, Network, Outputs, State, drive, output_error
from ..equilibrium import Equilibrium, forward_pass, open_loop_state


class Loop(NamedTuple):
    """The equation F(c) = c − (k_p + k_i) e(y(c)) = 0 of each sample."""

    circuit: Circuit
    network: Network
    first_drive: Float[Array, "batch units"]
    controller: Controller
    start: State  # The open-loop steady state, near which a layer's own is sought.

    @classmethod
    def of(
        cls, circuit: Circuit, network: Network, inputs: Array, controller: Controller, start: State
    ) -> "Loop":
        """The equations for some inputs."""
        is_finite = finite_samples(inputs)
        first_drive = drive(circuit, network, 0, kept(is_finite, inputs, 0))
        return cls(
            circuit, network, kept(is_finite, first_drive, jnp.nan), controller, stopped(start)
        )

    def take(self, samples: Array) -> "Loop":
        """The equations of some of the samples."""
        controller = self.controller.take(samples)
        first_drive, start = take((self.first_drive, self.start), samples)
        return Loop(self.circuit, self.network, first_drive, controller, start)

    def error(self, output: Outputs) -> Outputs:
        return output_error(self.circuit.loss, output, self.controller.targets)

    def residual(self, control: Outputs, output: Outputs) -> Outputs:
        """F, where y(c) is known."""
        return control - (self.circuit.k_p + self.circuit.k_i) * self.error(output)

    def held(self, control: Outputs) -> State:
        """The state that a constant `control` holds the network in."""
        currents = self.controller.currents(control)
        state = forward_pass(*self[:3], currents, control, self.start)
        return State.of(state.layers, state.output, self.error(state.output))

    def linearised(self, control: Outputs) -> tuple[State, Float[Array, "batch outputs outputs"]]:
        """The held state, and dF/dc there."""

        def both(control: Outputs) -> tuple[Outputs, State]:
            state = self.held(control)
            return self.residual(control, state.output), state

        # Samples are independent, so one shift of all their signals gives every sample's matrix.
        shifted = jax.jacfwd(lambda shift: both(control + shift), has_aux=True)
        slope, state = shifted(jnp.zeros_like(control[0]))
        return state, slope


@at_full_precision
def solve_implicitly(solve: Callable[..., Equilibrium], loop: Loop, *more: PyTree) -> Equilibrium:
    """`solve(loop, *more)`, differentiable in either mode. Only `loop` may decide the root."""
    return _solve(loop, stopped(more), solve=solve)


@eqx.filter_custom_jvp
def as_open_loop_root(state: State, problem: tuple[Circuit, Network, Array]) -> State:
    """`state`, with the derivative of `open_loop_state(*problem)`."""
    return state


@as_open_loop_root.def_jvp
def _open_loop_jvp(primals: PyTree, tangents: PyTree) -> tuple[State, State]:
    return as_open_loop_root(*primals), eqx.filter_jvp(open_loop_state, primals[1], tangents[1])[1]


def stopped(tree: PyTree) -> PyTree:
    """The tree, with no derivative through its arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


@eqx.filter_custom_jvp
def _solve(
    loop: Loop, more: tuple[PyTree, ...], *, solve: Callable[..., Equilibrium]
) -> Equilibrium:
    return solve(loop, *more)


@_solve.def_jvp
@at_full_precision
def _solve_jvp(
    primals: PyTree, tangents: PyTree, *, solve: Callable[..., Equilibrium]
) -> tuple[Equilibrium, PyTree]:
    """F stays zero, so dc = −(dF/dc)⁻¹ ∂F."""
    (loop, _), (d_loop, _) = primals, tangents
    found = _solve(*primals, solve=solve)
    # A finite sample stands in for a broken one, whose NaN would reach the shared weights.
    is_finite = finite_samples((found.state, loop.first_drive, loop.controller.targets))
    rows = jnp.where(is_finite, jnp.arange(len(is_finite)), is_finite.argmax())
    loop, d_loop = eqx.filter_jvp(lambda loop: loop.take(rows), (loop,), (d_loop,))
    control = found.control[rows]

    def residual(loop: Loop) -> Outputs:
        return loop.residual(control, loop.held(control).output)

    push = eqx.filter_jvp(residual, (loop,), (d_loop,))[1]
    if push is None:  # Only a time constant varies.
        push = jnp.zeros_like(control)
    d_control = -jnp.linalg.solve(loop.linearised(control)[1], push[..., None])[..., 0]
    d_state = eqx.filter_jvp(Loop.held, (loop, control), (d_loop, d_control))[1]
    return found, kept(is_finite, Equilibrium(d_state, d_control, None, None), 0)  # type: ignore[arg-type]
