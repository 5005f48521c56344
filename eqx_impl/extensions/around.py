"""The base of the microcircuits that add populations to another."""

import dataclasses
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._linalg import FactoredMatrix
from .._roots import Populations
from .._support.names import JacobianKind
from ..microcircuit import Gains, Microcircuit, as_equations
from ..pair import Pair
from ..parts import Cells


class Around(Microcircuit):
    """Leaves to the `inner` microcircuit all that a subclass does not override."""

    inner: Any = eqx.field(default=Pair(), converter=as_equations)

    def own(self, x: Populations) -> Populations:
        """The inner microcircuit's share of the potentials."""
        return {name: x[name] for name in self.inner.sizes(x["exc"].shape[-1])}

    def rates(self, u: Populations) -> Populations:
        return self.inner.rates(self.own(u))

    def init(self, key: PRNGKeyArray, cells: int) -> PyTree:
        return self.inner.init(key, cells)

    def constrain(self, weights: PyTree) -> PyTree:
        return self.inner.constrain(weights)

    def excitation(self, r_exc: Array) -> Array:
        return self.inner.excitation(r_exc)

    def spread(self, x: Array, cells: int) -> Array:
        return self.inner.spread(x, cells)

    def gain(
        self, u: Populations, drive: Array, effect: FactoredMatrix, kind: JacobianKind
    ) -> Gains:
        return self.inner.gain(self.own(u), drive, effect, kind)

    @property
    def is_solved(self) -> bool:
        return self.inner.is_solved

    def bound(self, circuit: Cells, weights: PyTree) -> Self:
        inner = self.inner.bound(circuit, weights)
        return dataclasses.replace(self, inner=inner, circuit=circuit, weights=weights)

    def check(self, cells: int, dtype: Any) -> None:
        self.inner.check(cells, dtype)
