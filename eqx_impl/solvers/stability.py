"""Whether the circuit would stay at a fixed point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..dynamics import Circuit, Controller, Inputs, Network, State, time_range, vector_field

Flat = Float[Array, "batch variables"]

_POWER_STEPS = 20
_MAX_GROWTH_STEPS = 4000


def linearised_dynamics(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    state: State,
    controller: Controller | None = None,
) -> Float[Array, "batch variables variables"]:
    """The matrix A in d(δs)/dt = A δs, for a small departure δs from a state.

    Args:
        circuit: The cells and the controller's constants.
        network: The weights.
        inputs: An array (batch, inputs).
        state: Usually a steady state.
        controller: The targets and the feedback. Without it the loop is open.

    Returns:
        Each sample's A, in 1/s. The variables are every uᴱ, every uᴵ, y, c_int, and any others.
    """
    linear, flat = _linearise(circuit, network, inputs, state, controller)
    basis = jnp.eye(flat.shape[1], dtype=flat.dtype)
    return jax.vmap(lambda unit: linear(jnp.broadcast_to(unit, flat.shape)), out_axes=2)(basis)


def eigenvalues(matrix: Float[Array, "batch n n"]) -> Complex[Array, "batch n"]:
    """The eigenvalues of linearised dynamics, in 1/s."""
    return jnp.linalg.eigvals(matrix)


def spectral_abscissa(matrix: Float[Array, "batch n n"]) -> Float[Array, " batch"]:
    """The largest real part of an eigenvalue.

    Args:
        matrix: From `linearised_dynamics`.

    Returns:
        Each sample's, in 1/s. Its steady state attracts if this is negative.
    """
    return eigenvalues(matrix).real.max(axis=-1)


def growth_rate(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    state: State,
    controller: Controller | None = None,
) -> Float[Array, " batch"]:
    """An estimate of the spectral abscissa that builds no matrix.

    A perturbation follows the linearised dynamics for 15 of the slowest time constants, and its
    growth is measured over the last five. NaN means that the circuit is too stiff to follow.
    """
    linear, flat = _linearise(circuit, network, inputs, state, controller)
    shortest, longest = time_range(circuit, network, state)
    perturbation = jax.random.normal(jax.random.key(0), flat.shape, flat.dtype)

    # The fastest mode, found by power iteration, sets a step that Runge-Kutta follows faithfully.
    warm, _ = _iterate(linear, perturbation, _POWER_STEPS)
    fastest = jnp.exp(jnp.nanmax(_iterate(linear, warm, _POWER_STEPS)[1]) / _POWER_STEPS)
    window = 5 * longest
    needed = jnp.ceil(window * jnp.fmax(fastest, 1 / shortest))
    steps = jnp.minimum(needed, _MAX_GROWTH_STEPS).astype(int)

    def advance(v: Flat) -> Flat:
        dt = (window / steps).astype(v.dtype)
        return jax.lax.fori_loop(0, 4, lambda k, sum_: v + dt / (4 - k) * linear(sum_), v)

    warm, _ = _iterate(advance, perturbation, 2 * steps)
    return jnp.where(steps < needed, jnp.nan, _iterate(advance, warm, steps)[1] / window)


def _iterate(
    linear: Callable[[Flat], Flat], vector: Flat, steps: Array | int
) -> tuple[Flat, Float[Array, " batch"]]:
    """Apply a linear map repeatedly: the direction reached, and the logarithm of the growth."""

    def step(_: Array, carry: tuple[Flat, Array]) -> tuple[Flat, Array]:
        moved = linear(carry[0])
        size = jnp.linalg.norm(moved, axis=-1)
        return moved / size[:, None], carry[1] + jnp.log(size)

    return jax.lax.fori_loop(0, steps, step, (vector, jnp.zeros_like(vector[:, 0])))


def _linearise(
    circuit: Circuit, network: Network, inputs: Inputs, state: State, controller: Controller | None
) -> tuple[Callable[[Flat], Flat], Flat]:
    field = vector_field(circuit, network, inputs, controller)
    flat, unflatten = state.flatten()
    return jax.linearize(lambda x: field(unflatten(x)).flatten()[0], flat)[1], flat
