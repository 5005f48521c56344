"""An optimiser under which the net weights onto each cell above the first layer sum to zero."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..dynamics import Network
from .optimisers import Optimiser


class Balancing(eqx.Module):
    """Centres each cell's changes before another optimiser, and balances its weights after it.

    If `backward`, each B is treated as its W is, from its own numbers alone.
    """

    inner: Optimiser
    dale: bool = eqx.field(static=True)
    backward: bool = eqx.field(static=True)

    def init(self, network: Network) -> optax.OptState:
        return self.inner.init(network)

    def update(
        self, gradient: Network, state: optax.OptState, network: Network
    ) -> tuple[Network, optax.OptState]:
        steps, state = self.inner.update(self._each(self._centred, gradient), state, network)
        return self._each(lambda dw, w: self._balanced(w + dw) - w, steps, network), state

    def _centred(self, change: Array) -> Array:
        return (
            jnp.pad(_less_mean(change[:, :-1]), ((0, 0), (0, 1)))
            if self.dale
            else _less_mean(change)
        )

    def _balanced(self, weights: Array) -> Array:
        if not self.dale:
            return _less_mean(weights)
        excitatory = jnp.maximum(weights[:, :-1], 0)
        return jnp.concatenate([excitatory, excitatory.mean(axis=1, keepdims=True)], axis=1)

    def _each(self, function: Callable[..., Array], *networks: Network) -> Network:
        """The first network, with `function` applied between hidden layers."""
        first, count = networks[0], len(networks[0].backward[:-1]) * self.backward
        between = [(network.weights[1:], network.backward[:count]) for network in networks]
        weights, backward = jax.tree.map(function, *between)
        return dataclasses.replace(
            first, weights=first.weights[:1] + weights, backward=backward + first.backward[count:]
        )


def _less_mean(rows: Array) -> Array:
    return rows - rows.mean(axis=tuple(range(1, rows.ndim)), keepdims=True)
