"""Arrays in, a rule of your own, a trained model out."""

import jax
import numpy as np
import optax
from sklearn.datasets import load_wine

from disinhibit import Activity, Circuit, Settings, from_arrays, linear_error, train


def decaying_rule(circuit: Circuit, layer: Activity) -> tuple[jax.Array, jax.Array]:
    """The paper's linear rule, with a slow decay of every weight."""
    error = linear_error(layer.r_exc, layer.r_inh, layer.threshold)
    dw, db = layer.hebbian(error * circuit.excitatory.slope(layer.u_exc))
    return dw - 1e-4 * layer.weights, db


wine = load_wine()
model = train(
    Settings(hidden=(32,), epochs=40, batch_size=16),
    from_arrays(wine.data, wine.target_names[wine.target]),
    rule=decaying_rule,
    optimiser=optax.adam(0.005),
)
print(f"Test accuracy: {model.history[-1]['test_accuracy']:.1f}%")
print("The average wine is", model.predict(np.mean(wine.data, axis=0, keepdims=True))[0])
