"""Two kinds of interneuron: a slow one that the controller steers, and a fast one that it does not.

disinhibit train --microcircuit examples/three_cell_types.py:ThreeTypes
"""

from jax import Array

from disinhibit import Microcircuit, Settings, train

Cells = dict[str, Array]


class ThreeTypes(Microcircuit):
    """Both inhibit their excitatory cell, and both are excited by it."""

    populations = ("exc", "inh", "fast")
    tau_fast: float = 0.002
    strength: float = 0.5

    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        inhibition = r["inh"] + self.strength * r["fast"]
        return {
            "exc": (drive - inhibition - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
            "fast": (r["exc"] - u["fast"]) / self.tau_fast,
        }


if __name__ == "__main__":
    settings = Settings(hidden=(64,), epochs=20, learning_rate=0.01)
    model = train(settings, microcircuit=ThreeTypes())
    print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")
