"""Larger potentials, against which the bend of a softplus is sharp.

The rule weights each cell's share of the gradient by φE′φI′ once more. For cells in the bend that
factor is small, so they learn slowly and whole channels fall silent. Outside it, it is 0 or 1.
"""

import dataclasses

import equinox as eqx
import jax
import optax

from ..dynamics import Network
from .optimisers import Optimiser


class PotentialScale(eqx.Module):
    """Multiplies the first layer's weights and all biases by `factor`, and divides the readout.

    A gradient in the hidden layers shrinks by that factor. A rule's update does not, if Q has a
    fixed norm, and is then `normalised`.
    """

    factor: float
    normalised: bool = eqx.field(static=True, default=False)

    def up(self, network: Network) -> Network:
        """The same network with potentials `factor` times as large, if φ had no bend."""
        first, *above = network.weights
        biases = tuple(self.factor * bias for bias in network.biases)
        weights, readout = (self.factor * first, *above), network.readout / self.factor
        backward = (*network.backward[:-1], *(b / self.factor for b in network.backward[-1:]))
        return Network(weights, biases, readout, network.local, backward)

    def update(
        self, optimiser: Optimiser, gradient: Network, state: optax.OptState, network: Network
    ) -> tuple[Network, optax.OptState]:
        """The optimiser works on the unscaled network, so its learning rate suits any factor."""
        if self.normalised:
            less = jax.tree.map(lambda x: x / self.factor, gradient)
            gradient = dataclasses.replace(gradient, weights=less.weights, biases=less.biases)
        unscaled = PotentialScale(1 / self.factor).up(network)
        changes, state = optimiser.update(self.up(gradient), state, unscaled)
        return self.up(changes), state
