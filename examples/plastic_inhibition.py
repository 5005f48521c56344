"""Inhibition onto each cell is learned, towards a target rate (Vogels et al., 2011)."""

import jax.numpy as jnp
from jax import Array

from disinhibit import Activity, Circuit, Microcircuit, Settings, exact_rule, train

Cells = dict[str, Array]


class PlasticInhibition(Microcircuit):
    def init(self, key: Array, cells: int) -> Array:
        return jnp.ones(cells)

    def constrain(self, weights: Array) -> Array:
        return jnp.maximum(weights, 0.05)  # Control reaches a cell only through this weight.

    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        return {
            "exc": (drive - self.weights * r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }


def homeostatic_rule(circuit: Circuit, layer: Activity, target: float = 0.5) -> tuple:
    """Inhibition grows while the cell fires above the target. Its inputs learn as ever."""
    change = layer.mean(layer.r_inh * (layer.r_exc - target))
    return *exact_rule(circuit, layer), 1e-4 * change  # A stream has no Adam to make it slow.


if __name__ == "__main__":
    settings = Settings(hidden=(64,), epochs=20, learning_rate=0.01)
    model = train(settings, microcircuit=PlasticInhibition(), rule=homeostatic_rule)
    print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")
