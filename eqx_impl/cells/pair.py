"""The paper's microcircuit: each excitatory cell has an interneuron of its own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import FactoredMatrix
from .._support.names import JacobianKind
from ..activation import Activation
from ..parts import Cells, RateFunction

Problem = tuple[RateFunction, RateFunction, Array, Array | float]

_LARGEST_EXPONENT = 80.0
_PLAIN_NEWTON_STEPS, _MAX_STEPS = 12, 200


class Pair(eqx.Module):
    """A `SolvedMicrocircuit` in which E excites I, and I inhibits E."""

    def excitation(self, r_exc: Array) -> Array:
        return r_exc

    def spread(self, x: Array) -> Array:
        return x

    def velocity(
        self, circuit: Cells, u_exc: Array, u_inh: Array, drive: Array, current: Array | float
    ) -> tuple[Array, Array]:
        return (
            (drive - circuit.inhibitory.rate(u_inh) - u_exc) / circuit.tau_exc,
            (circuit.excitatory.rate(u_exc) - current - u_inh) / circuit.tau_inh,
        )

    def rest(self, circuit: Cells, drive: Array, current: Array | float) -> Array:
        return pair_equilibrium(circuit, drive, current)

    def gain(
        self,
        circuit: Cells,
        u_exc: Array,
        u_inh: Array,
        effect: FactoredMatrix,
        kind: JacobianKind,
    ) -> tuple[FactoredMatrix, FactoredMatrix]:
        gain, slope_inh = circuit.excitatory.slope(u_exc), circuit.inhibitory.slope(u_inh)
        if kind == "equilibrium":
            gain = gain / (1 + gain * slope_inh)
        scale = effect.scale * gain
        return FactoredMatrix(effect.rows, scale), FactoredMatrix(effect.rows, -scale * slope_inh)


def pair_equilibrium(
    circuit: Cells, drive: Float[Array, "*units"], current: Float[Array, "*units"] | float
) -> Float[Array, "*units"]:
    """The root uᴱ of u + φI(φE(u) − q) = a; NaN if none was found."""
    return _root((circuit.excitatory, circuit.inhibitory, drive, current))


def has_closed_form(*activations: RateFunction) -> bool:
    """Whether all are softplus with a β that is known to be 1 while tracing."""
    return all(
        type(phi) is Activation and isinstance(phi.beta, int | float) and phi.beta == 1
        for phi in activations
    )


@eqx.filter_custom_jvp
def _root(problem: Problem) -> Array:
    return (_closed_form if has_closed_form(*problem[:2]) else _newton)(*problem)


@_root.def_jvp
def _root_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    """Differentiate the equation. Newton's loop has no reverse, and the closed form has kinks."""
    exc, inh, _, current = primals[0]
    u = _root(*primals)

    def other_side(problem: Problem) -> Array:
        exc, inh, drive, current = problem
        return drive - inh.rate(exc.rate(u) - current)

    push = eqx.filter_jvp(other_side, primals, tangents)[1]
    return u, push / (1 + inh.slope(exc.rate(u) - current) * exc.slope(u))


def _closed_form(exc: Any, inh: Any, drive: Array, current: Array | float) -> Array:
    """For β = 1 the equation is quadratic in exp(u), and its root gives

        rᴵ = log(h + √(h² + kA)),   h = (1 + k)/2,   k = exp(−q − γI),   A = exp(a − γE).

    Large factors are taken out of the logarithm, so that nothing overflows.
    """
    log_k = jnp.asarray(-current - inh.gamma, drive.dtype)
    half = (1 + jnp.exp(-jnp.abs(log_k))) / 2
    exponent = drive - exc.gamma - jnp.abs(log_k)
    capped = jnp.minimum(exponent, _LARGEST_EXPONENT)
    taken_out = jnp.maximum(log_k, 0) + (exponent - capped) / 2
    return drive - taken_out - jnp.log(half + jnp.sqrt(half**2 + jnp.exp(capped)))


def _newton(exc: RateFunction, inh: RateFunction, drive: Array, current: Array | float) -> Array:
    """Newton's steps from u = a. For a φ that is not convex, bisection keeps them in a bracket."""
    eps = jnp.finfo(drive.dtype).eps
    Carry = tuple[Array, Array, Array, Array, int]

    def step(carry: Carry) -> Carry:
        u, low, high, _, count = carry
        u_inh = exc.rate(u) - current
        residual, slope_inh = drive - u - inh.rate(u_inh), inh.slope(u_inh)
        change = residual / (1 + slope_inh * exc.slope(u))
        # Convergence is quadratic: a step of √eps leaves an error of eps.
        rounding = 8 * eps * (jnp.abs(drive) + jnp.abs(u) + slope_inh * jnp.abs(current))
        moving = jnp.abs(change) > jnp.sqrt(eps) / 4 + rounding
        # The left side rises at least as fast as u, so the root is between u and u + residual.
        low = jnp.maximum(low, u + jnp.minimum(residual, 0))
        high = jnp.minimum(high, u + jnp.maximum(residual, 0))
        slow = (count > _PLAIN_NEWTON_STEPS) & (count % 2 == 1)
        bisect = moving & (slow | (u + change < low) | (u + change > high))
        return jnp.where(bisect, (low + high) / 2, u + change), low, high, moving, count + 1

    far = jnp.full_like(drive, jnp.inf)
    u, _, _, moving, _ = jax.lax.while_loop(
        lambda carry: carry[3].any() & (carry[4] < _MAX_STEPS),
        step,
        (drive, -far, far, jnp.ones(drive.shape, bool), 0),
    )
    return jnp.where(moving, jnp.nan, u)
