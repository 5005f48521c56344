"""A new connection: only the synapses that a mask allows."""

import jax
import numpy as np

from disinhibit import Dense, Settings, train


class Sparse(Dense):
    """A dense layer in which absent synapses are zero, and stay so."""

    mask: np.ndarray  # (units, pre)

    def hebbian(self, post: jax.Array, r_pre: jax.Array) -> tuple[jax.Array, jax.Array]:
        dw, db = super().hebbian(post, r_pre)
        return dw * self.mask, db

    def constrain(self, weights: jax.Array) -> jax.Array:
        return weights * self.mask


def main(solver: str = "direct") -> float | None:
    mask = np.random.default_rng(0).random((32, 64)) < 0.3
    settings = Settings(hidden=(32,), epochs=6, learning_rate=0.04).replace(solver=solver)
    model = train(settings, connections=(Sparse(mask),))
    assert not model.network.weights[0][~mask].any()
    return model.history[-1]["test_accuracy"]


if __name__ == "__main__":
    print(f"Test accuracy: {main():.1f}%")
