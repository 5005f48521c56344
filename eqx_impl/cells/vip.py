"""A `Microcircuit` whose feedback reaches each interneuron through a VIP cell."""

import jax.numpy as jnp
from jaxtyping import Array

from .._roots import Populations
from .._support.errors import InputError
from ..microcircuit import Numbers, like_current
from .wrapper import Wrapper


class Vip(Wrapper):
    """Relays the feedback through VIP cells: τV duⱽ/dt = −uⱽ + q, and rⱽ = max(v₀ + uⱽ, 0).

    Args:
        inner: The microcircuit that gets rⱽ − v₀ in place of the feedback current q.
        resting: The VIP cells' rate v₀ without feedback.
        tau: Their time constant τV, in seconds.
        circuit: Filled in for you, as for any `Microcircuit`.
        weights: Filled in for you too.
    """

    resting: float = 8.0
    tau: float = 0.005

    def rate(self, u_vip: Array) -> Array:
        """rⱽ."""
        return jnp.maximum(self.resting + u_vip, 0)

    def rates(self, u: Populations) -> Populations:
        return super().rates(u) | {"vip": self.rate(u["vip"])}

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        inner = self.inner.velocity(self.own(u), r, drive, r["vip"] - self.resting)
        return inner | {"vip": (current - u["vip"]) / self.tau}

    def sizes(self, cells: int) -> dict[str, int]:
        if "vip" in (inner := self.inner.sizes(cells)):
            raise InputError("This microcircuit has a population 'vip' already: drop --vip.")
        return inner | {"vip": inner.get("inh", cells)}

    def time_constants(self, like: Populations) -> Numbers:
        return super().time_constants(like) | {"vip": self.tau}

    def relayed(self, current: Array | float) -> Array:
        """The steady rⱽ − v₀, without the rounding of a small q that adding v₀ would bring."""
        return jnp.where(current < -self.resting, -self.resting, current)

    def rest(self, drive: Array, current: Array | float, start: Populations | None) -> Populations:
        u = self.inner.rest(drive, self.relayed(current), start and self.own(start))
        return u | {"vip": current + jnp.zeros_like(like_current(u))}
