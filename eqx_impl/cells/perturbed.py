"""A microcircuit under constant currents and clamps, for finding its steady state under them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import FactoredMatrix
from .._roots import Populations
from .._support.names import JacobianKind
from ..microcircuit import Gains, Microcircuit
from .wrapper import Wrapper


class Perturbed(Wrapper):
    """`currents` and `clamps` are by population. A clamp of NaN leaves a cell free."""

    currents: Populations = eqx.field(default_factory=dict)
    clamps: Populations = eqx.field(default_factory=dict)

    def rates(self, u: Populations) -> Populations:
        r = super().rates(u)
        for name, rate in self.clamps.items():
            r = self.clamp(r, name, ~jnp.isnan(rate), jnp.nan_to_num(rate))
        return r

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        du, taus = self.inner.velocity(u, r, drive, current), self.time_constants(u)
        return du | {name: du[name] + x / taus[name] for name, x in self.currents.items()}

    def gain(
        self, u: Populations, drive: Array, effect: FactoredMatrix, kind: JacobianKind
    ) -> Gains:
        return Microcircuit.gain(self, u, drive, effect, kind)  # A closed form knows no clamps.

    @property
    def is_solved(self) -> bool:
        return False
