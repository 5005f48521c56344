"""A `Microcircuit` whose synapses can read their error while the circuit moves."""

from typing import Any

from jaxtyping import Array

from .._roots import Populations
from .around import Around


class Traced(Around):
    """Keeps r̄, which lags behind rᴱ just as the interneuron does: τI dr̄/dt = rᴱ − r̄.

    Variables whose names start with an underscore are no cells, and no protocol reaches them.
    """

    def post(self, u: Populations, r: Populations) -> Array:
        """(r̄ − rᴵ/βI − γI) ⊙ φE′(uᴱ): for a straight interneuron, the feedback that it has had."""
        return self.error(u["_trace"], r) * self.circuit.excitatory.slope(u["exc"])

    def error(self, trace: Array, r: Populations) -> Array:
        """How much less inhibition each cell gets than `trace` explains."""
        phi: Any = self.circuit.inhibitory
        return self.spread(trace - (r["inh"] / phi.beta + phi.gamma), r["exc"].shape[-1])

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        trace = (self.excitation(r["exc"]) - u["_trace"]) / self.circuit.tau_inh
        return self.inner.velocity(self.own(u), r, drive, current) | {"_trace": trace}

    def completed(self, u: Populations, trace: Array, drive: Array) -> Populations:
        """The inner potentials, with the values of our own variables that go with them."""
        return u | {"_trace": trace}

    def rest(self, drive: Array, current: Array | float, start: Populations | None) -> Populations:
        u = self.inner.rest(drive, current, start and self.own(start))
        return self.completed(u, self.excitation(self.inner.rates(u)["exc"]), drive)

    def zeros(self, batch: int, cells: int, dtype: Any) -> Populations:
        u = self.inner.zeros(batch, cells, dtype)
        return self.completed(u, u["inh"], u["exc"])

    def sizes(self, cells: int) -> dict[str, int]:
        return self.inner.sizes(cells)

    def time_constants(self, like: Populations) -> Any:
        ours = dict.fromkeys(like, self.circuit.tau_inh)
        return ours | self.inner.time_constants(self.own(like))
