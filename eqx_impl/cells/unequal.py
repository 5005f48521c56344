"""A `Microcircuit` whose excitatory cells differ in their time constants."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._roots import Populations
from ..microcircuit import Numbers
from .wrapper import Wrapper


class UnequalTimeConstants(Wrapper):
    """Neighbouring cells form `groups`, whose τE rise in equal ratios from τE to `slowest`."""

    slowest: float = 1.0
    groups: int = eqx.field(default=8, static=True)

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        du = self.inner.velocity(u, r, drive, current)
        return du | {"exc": du["exc"] / self._slowing(u["exc"])}

    def time_constants(self, like: Populations) -> Numbers:
        taus = super().time_constants(like)
        return taus | {"exc": taus["exc"] * self._slowing(like["exc"])}

    def rest(self, drive: Array, current: Array | float, start: Populations | None) -> Populations:
        return self.inner.rest(drive, current, start)

    def _slowing(self, like: Array) -> Array:
        cells = like.shape[-1]
        place = np.arange(cells) * self.groups // cells / (self.groups - 1)
        return jnp.asarray(self.slowest / self.circuit.tau_exc) ** place.astype(like.dtype)
