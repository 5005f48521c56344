"""A rule whose threshold follows the cell's own history, as in Bienenstock, Cooper and Munro's.

disinhibit train --config examples/tonic.toml --rule examples/sliding_threshold.py:SlidingThreshold
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from disinhibit import Activity, Circuit, Settings, Trace, train


class SlidingThreshold(eqx.Module):
    """Potentiates if the cell fires further above its inhibition than it has lately."""

    speed: float = 0.1

    def init(self, cells: int, weights: Array) -> tuple:
        return jnp.zeros(cells, weights.dtype), jnp.zeros((), weights.dtype)

    def traces(self, circuit: Circuit, layer: Activity) -> dict[str, Trace]:
        # Among spikes, φ′ itself would jump with each inhibitory one, and bias the rule.
        return {"gain": Trace(circuit.excitatory.slope(layer.u_exc), 0.05)}

    def step(self, state: tuple, circuit: Circuit, layer: Activity) -> tuple[tuple, tuple]:
        (theta, batches), surplus = state, layer.excitation - layer.r_inh
        theta += jnp.maximum(self.speed, 1 / (batches + 1)) * (layer.mean(surplus) - theta)
        return layer.hebbian((surplus - theta) * layer.traces["gain"]), (theta, batches + 1)


if __name__ == "__main__":
    settings = Settings(hidden=(64,), epochs=20, learning_rate=0.01, gamma_exc=-8, gamma_inh=-8)
    model = train(settings, rule=SlidingThreshold())
    print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")
