"""The paper's connection: a synapse from every cell below to every cell of the layer."""

import equinox as eqx
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import apply, einsum

Units = Float[Array, "batch units"]
Pre = Float[Array, "batch pre"]
Weights = Float[Array, "units pre"]
LayerUpdate = tuple[Weights, Float[Array, " units"]]


def hebbian(post: Units, r_pre: Pre) -> LayerUpdate:
    """The Hebbian change of a dense layer.

    Args:
        post: The postsynaptic factor, as (batch, units).
        r_pre: The presynaptic rates, as (batch, pre).

    Returns:
        The batch means of post · preᵀ for the weights, and of post for the biases.
    """
    post = post / len(post)
    return einsum("bu,bp->up", post, r_pre), post.sum(axis=0)


class Dense(eqx.Module):
    """A `Connection` whose weights are a matrix (units, pre) of either sign."""

    def init(
        self, key: PRNGKeyArray, pre: int, size: int, initialiser: Initializer, dtype: str
    ) -> LayerUpdate:
        return initialiser(key, (pre, size), dtype).T, jnp.zeros(size, dtype)

    def units(self, weights: Weights) -> int:
        return len(weights)

    def drive(self, weights: Weights, bias: Array, r_pre: Pre) -> Units:
        return apply(weights, r_pre) + bias

    def transpose(self, weights: Weights, post: Array) -> Array:
        return einsum("...u,up->...p", post, weights)

    def hebbian(self, post: Units, r_pre: Pre) -> LayerUpdate:
        return hebbian(post, r_pre)

    def constrain(self, weights: Weights) -> Weights:
        return weights
