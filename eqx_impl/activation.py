"""The soft rectifier that turns a membrane potential into a firing rate."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

HERTZ = 10.0  # What a rate of 1 stands for.
RATE_UNIT = f"{HERTZ:g} Hz"


class Activation(eqx.Module):
    """The paper's activation, φ(u) = β·softplus(u − γ).

    Args:
        beta: The slope far above the threshold.
        gamma: The threshold, as a potential.
    """

    beta: float = 1.0
    gamma: float = 0.0

    def rate(self, u: Float[Array, "*units"]) -> Float[Array, "*units"]:
        """φ(u)."""
        return self.beta * _softplus(u - self.gamma)

    def slope(self, u: Float[Array, "*units"]) -> Float[Array, "*units"]:
        """φ′(u)."""
        return self.beta * jax.nn.sigmoid(u - self.gamma)

    def inverse(self, rate: Float[Array, "*units"]) -> Float[Array, "*units"]:
        """φ⁻¹(r), for any positive rate."""
        scaled = rate / self.beta
        return self.gamma + scaled + jnp.log(-jnp.expm1(-scaled))


@jax.custom_jvp
@partial(jax.jit, inline=True)  # The series is traced once for each shape.
def _softplus(x: Array) -> Array:
    """max(x, 0) + log(1 + e) with e = exp(−|x|), to full precision.

    The logarithm is the series of 2 artanh(e / (2 + e)). On a CPU that takes a third of the time
    of `jax.nn.softplus`, which would otherwise be a large part of every solve.
    """
    e = jnp.exp(-jnp.abs(x))
    s = e / (2 + e)
    terms = 17 if s.dtype == jnp.float64 else 7
    series = jnp.zeros_like(s)
    for k in reversed(range(terms)):
        series = series * s**2 + 2 / (2 * k + 1)
    return jnp.maximum(x, 0) + s * series


_softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
