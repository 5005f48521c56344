"""A microcircuit whose cells excite each other, for `start_up.py`."""

import jax
from jax import Array

from disinhibit import Microcircuit

Cells = dict[str, Array]


class Recurrent(Microcircuit):
    def init(self, key: Array, cells: int) -> Array:
        return 0.3 * jax.random.normal(key, (cells, cells)) / cells**0.5

    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        lateral = r["exc"] @ self.weights.T
        return {
            "exc": (drive + lateral - r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }
