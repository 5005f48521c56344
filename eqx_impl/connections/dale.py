"""A `Connection` that obeys Dale's law: excitatory weights, and learned feed-forward inhibition."""

import equinox as eqx
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray

from ..parts import Connection
from .dense import Dense

Weights = Float[Array, "units inputs+1"]

_SPARE_INHIBITION = 0.1


class Dale(eqx.Module):
    """a = W r − g Σr + b with W ≥ 0 and g ≥ 0, where the sum is over a cell's own inputs.

    A row of the weights is a cell's W, flattened, and then its g.

    Args:
        wiring: Where a cell's inputs lie, such as `Dense()` or a `Convolution`.
    """

    wiring: Connection = Dense()

    def init(
        self, key: PRNGKeyArray, pre: int, size: int, initialiser: Initializer, dtype: str
    ) -> tuple[Weights, Array]:
        signed, bias = self.wiring.init(key, pre, size, initialiser, dtype)
        signed = signed.reshape(size, -1)
        # With few inputs the weights are large, and too little inhibition would leave all positive.
        inhibition = _SPARE_INHIBITION - signed.min(axis=1, keepdims=True).clip(max=0)
        return jnp.pad(signed, ((0, 0), (0, 1))) + inhibition, bias

    def net(self, weights: Weights) -> Float[Array, "units inputs"]:
        """W − g: each input's effect by both routes together."""
        return weights[:, :-1] - weights[:, -1:]

    def units(self, weights: Weights) -> int:
        return self.wiring.units(weights)

    def drive(self, weights: Weights, bias: Array, r_pre: Array) -> Array:
        return self.wiring.drive(self.net(weights), bias, r_pre)

    def transpose(self, weights: Weights, post: Array) -> Array:
        return self.wiring.transpose(self.net(weights), post)

    def hebbian(self, post: Array, r_pre: Array) -> tuple[Weights, Array]:
        change, bias_change = self.wiring.hebbian(post, r_pre)
        change = change.reshape(len(change), -1)
        return jnp.concatenate([change, -change.sum(axis=1, keepdims=True)], axis=1), bias_change

    def constrain(self, weights: Weights) -> Weights:
        return jnp.maximum(weights, 0)
