"""A new cell type: excitatory cells whose rate saturates."""

import equinox as eqx
import jax

from disinhibit import Settings, train


class Saturating(eqx.Module):
    """φ(u) = ceiling · sigmoid(u − 1). Any rising function with these three methods will do."""

    ceiling: float = 4.0

    def rate(self, u: jax.Array) -> jax.Array:
        return self.ceiling * jax.nn.sigmoid(u - 1)

    def slope(self, u: jax.Array) -> jax.Array:
        return self.rate(u) * jax.nn.sigmoid(1 - u)

    def inverse(self, rate: jax.Array) -> jax.Array:
        return 1 + jax.scipy.special.logit(rate / self.ceiling)


def main(solver: str = "direct") -> float | None:
    settings = Settings(hidden=(32,), epochs=6, learning_rate=0.02).replace(solver=solver)
    return train(settings, excitatory=Saturating()).history[-1]["test_accuracy"]


if __name__ == "__main__":
    print(f"Test accuracy: {main():.1f}%")
