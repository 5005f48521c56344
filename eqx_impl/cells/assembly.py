"""A `SolvedMicrocircuit` in which several excitatory cells share one interneuron."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import FactoredMatrix, peak
from .._support.errors import InputError
from .._support.names import JacobianKind
from ..parts import Cells, RateFunction

# The cells' φ, the interneurons' φ, κ, the drives with an assembly's cells on the first axis, q.
Problem = tuple[RateFunction, RateFunction, Array | float, Array, Array | float]

_PLAIN_NEWTON_STEPS, _MAX_STEPS = 12, 200


class Assembly(eqx.Module):
    """Excitatory cells in assemblies, each of which excites one interneuron with its mean rate.

    Args:
        size: The number of excitatory cells, next to each other in the layer, in an assembly.
        kappa: The strength κ with which their mean rate excites them. The steady state is unique
            if κ φE′ never exceeds 1.
    """

    size: int = eqx.field(static=True, default=1)
    kappa: float = 0.0

    def excitation(self, r_exc: Array) -> Array:
        return self._members(r_exc).mean(axis=0)

    def spread(self, x: Array) -> Array:
        return jnp.repeat(x, self.size, axis=-1)

    def velocity(
        self, circuit: Cells, u_exc: Array, u_inh: Array, drive: Array, current: Array | float
    ) -> tuple[Array, Array]:
        mean = self.excitation(circuit.excitatory.rate(u_exc))
        shared = self.spread(self.kappa * mean - circuit.inhibitory.rate(u_inh))
        return (drive + shared - u_exc) / circuit.tau_exc, (
            mean - current - u_inh
        ) / circuit.tau_inh

    def rest(self, circuit: Cells, drive: Array, current: Array | float) -> Array:
        cells = circuit.excitatory, circuit.inhibitory
        return drive + self.spread(
            _shared_input((*cells, self.kappa, self._members(drive), current))
        )

    def gain(
        self,
        circuit: Cells,
        u_exc: Array,
        u_inh: Array,
        effect: FactoredMatrix,
        kind: JacobianKind,
    ) -> tuple[FactoredMatrix, FactoredMatrix]:
        slope, slope_inh = circuit.excitatory.slope(u_exc), circuit.inhibitory.slope(u_inh)
        loop = 1 + self.excitation(slope) * (slope_inh - self.kappa) if kind == "equilibrium" else 1
        scale = effect.scale * slope
        if self.size == 1:  # With nothing to sum, the batch can go on sharing its rows.
            scale /= loop
            return FactoredMatrix(effect.rows, scale), FactoredMatrix(
                effect.rows, -scale * slope_inh
            )

        size = peak(scale)
        own = FactoredMatrix(effect.rows, scale / size).dense()
        together = self._members(own).sum(axis=0)
        of_interneurons = FactoredMatrix(together, -size * slope_inh / loop)
        if kind == "feedforward":
            return FactoredMatrix(effect.rows, scale), of_interneurons
        # A cell's drive also moves the mean rate, and with it the input of its whole assembly.
        echo = self.spread(together * ((self.kappa - slope_inh) / loop)[:, None])
        return FactoredMatrix(own + echo * slope[:, None] / self.size, size), of_interneurons

    def _members(self, x: Float[Array, "*batch cells"]) -> Float[Array, "size *batch assemblies"]:
        if x.shape[-1] % self.size:
            raise InputError(f"{x.shape[-1]} cells cannot form assemblies of {self.size}.")
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, self.size), -1, 0)


def assemblies(
    size: int, kappa: float, layers: dict[str, tuple[int, ...]], steepest: float
) -> Assembly:
    """An `Assembly` for layers of these sizes, whose φE′ never exceeds `steepest`."""
    for name, sizes in layers.items():
        for cells in sizes:
            if extra := cells % size:
                raise InputError(
                    f"{name}: a layer of {cells} cannot form assemblies of {size}. "
                    f"Use a multiple, such as {cells - extra + size}."
                )
    if kappa * steepest > 1:
        raise InputError(
            f"kappa must be at most 1 / beta_exc = {1 / steepest:g}. With more recurrent "
            "excitation an assembly can have several steady states, or none."
        )
    return Assembly(size, kappa)


def _balance(problem: Problem, shared: Array) -> tuple[Array, Array, Array]:
    """How much more the cells would get than `shared`, how fast that falls with it, and uᴵ."""
    exc, inh, kappa, drives, current = problem
    mean, slope = exc.rate(drives + shared).mean(axis=0), exc.slope(drives + shared).mean(axis=0)
    u_inh = mean - current
    return kappa * mean - inh.rate(u_inh) - shared, 1 + slope * (inh.slope(u_inh) - kappa), u_inh


@eqx.filter_custom_jvp
def _shared_input(problem: Problem) -> Array:
    """The steady s = κm − rᴵ that an assembly's cells all get; NaN if none was found."""
    _, inh, _, drives, current = problem
    eps, zeros = jnp.finfo(drives.dtype).eps, jnp.zeros_like(drives[0])
    Carry = tuple[Array, Array, Array, Array, int]

    def step(carry: Carry) -> Carry:
        shared, low, high, _, count = carry
        residual, fall, u_inh = _balance(problem, shared)
        low, high = jnp.where(residual > 0, shared, low), jnp.where(residual < 0, shared, high)
        # Excitation can cancel the leak. Then Newton's step is huge, and doubling does better.
        reach = 1 + jnp.abs(shared) + jnp.abs(residual)
        change = jnp.clip(residual / jnp.maximum(fall, eps), -reach, reach)
        rounding = 8 * eps * (jnp.abs(shared) + jnp.abs(u_inh) + jnp.abs(current))
        change = jnp.where((fall < 0.5) & (jnp.abs(residual) <= rounding), 0, change)
        moving = jnp.abs(change) > jnp.sqrt(eps) / 4 + rounding
        slow = (count > _PLAIN_NEWTON_STEPS) & (count % 2 == 1) & jnp.isfinite(high - low)
        bisect = moving & (slow | (shared + change < low) | (shared + change > high))
        return jnp.where(bisect, (low + high) / 2, shared + change), low, high, moving, count + 1

    # The input of silent cells is also that of active ones whose excitation and inhibition balance.
    shared, _, _, moving, _ = jax.lax.while_loop(
        lambda carry: carry[3].any() & (carry[4] < _MAX_STEPS),
        step,
        (-inh.rate(zeros - current), zeros - jnp.inf, zeros + jnp.inf, zeros == 0, 0),
    )
    return jnp.where(moving, jnp.nan, shared)


@_shared_input.def_jvp
def _shared_input_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    shared = _shared_input(*primals)
    push = eqx.filter_jvp(lambda problem: _balance(problem, shared)[0], primals, tangents)[1]
    return shared, push / _balance(*primals, shared)[1]
