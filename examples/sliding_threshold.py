"""A rule whose threshold follows the cell's own history, as in Bienenstock, Cooper and Munro's.

disinhibit train --gamma-inh -4 --rule examples/sliding_threshold.py:SlidingThreshold
"""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from eqx_impl import Activity, Circuit
from eqx_impl.training import Settings, train


class SlidingThreshold(eqx.Module):
    """Potentiates if the cell fires further above its inhibition than it has lately."""

    speed: float = 0.5

    def init(self, cells: int, weights: Array) -> Array:
        return jnp.zeros(cells, weights.dtype)

    def step(self, theta: Array, circuit: Circuit, layer: Activity) -> tuple[tuple, Array]:
        surplus = layer.r_exc - layer.r_inh
        post = (surplus - theta) * circuit.excitatory.slope(layer.u_exc)
        return layer.hebbian(post), theta + self.speed * (layer.mean(surplus) - theta)


if __name__ == "__main__":
    settings = Settings(hidden=(64,), epochs=20, learning_rate=0.01, gamma_inh=-4)
    model = train(settings, rule=SlidingThreshold())
    print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")
