"""Where one E/I pair comes to rest: the root of u + φI(φE(u) − q) = a."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .dynamics import Circuit

_LARGEST_EXPONENT = 80.0
_MAX_NEWTON_STEPS = 100


def pair_equilibrium(
    circuit: Circuit, drive: Float[Array, "*units"], current: Float[Array, "*units"] | float
) -> Float[Array, "*units"]:
    """The resting uᴱ of pairs under a drive a and a feedback current q; NaN if none was found."""
    betas = (circuit.excitatory.beta, circuit.inhibitory.beta)
    if all(isinstance(beta, int | float) and beta == 1 for beta in betas):
        return _closed_form(circuit, drive, current)
    return _newton(circuit, drive, current)


def _closed_form(circuit: Circuit, drive: Array, current: Array | float) -> Array:
    """For β = 1 the equation is quadratic in exp(u), and its root gives

        rᴵ = log(h + √(h² + kA)),   h = (1 + k)/2,   k = exp(−q − γI),   A = exp(a − γE).

    Large factors are taken out of the logarithm, so that nothing overflows.
    """
    log_k = jnp.asarray(-current - circuit.inhibitory.gamma, drive.dtype)
    half = (1 + jnp.exp(-jnp.abs(log_k))) / 2
    exponent = drive - circuit.excitatory.gamma - jnp.abs(log_k)
    capped = jnp.minimum(exponent, _LARGEST_EXPONENT)
    taken_out = jnp.maximum(log_k, 0) + (exponent - capped) / 2
    return drive - taken_out - jnp.log(half + jnp.sqrt(half**2 + jnp.exp(capped)))


def _newton(circuit: Circuit, drive: Array, current: Array | float) -> Array:
    """The left side is convex and rising, so Newton's steps from u = a never leave the bracket."""
    exc, inh = circuit.excitatory, circuit.inhibitory
    eps = jnp.finfo(drive.dtype).eps
    # Convergence is quadratic: a step of √eps leaves an error of eps.
    small_step = jnp.sqrt(eps) / 4 + 8 * eps * (jnp.abs(drive) + inh.beta * jnp.abs(current))

    def step(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        u, _, count = carry
        u_inh = exc.rate(u) - current
        change = (drive - u - inh.rate(u_inh)) / (1 + inh.slope(u_inh) * exc.slope(u))
        return u + change, jnp.abs(change) > small_step, count + 1

    u, moving, _ = jax.lax.while_loop(
        lambda carry: carry[1].any() & (carry[2] < _MAX_NEWTON_STEPS),
        step,
        (drive, jnp.ones(drive.shape, bool), 0),
    )
    return jnp.where(moving, jnp.nan, u)
