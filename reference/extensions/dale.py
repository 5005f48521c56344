"""Dale's law between layers: an excitatory cell's synapses can only excite.

Each cell also gets feed-forward inhibition, from a cell that pools the layer below:

    a = W r − g Σr + b,   W ≥ 0,   g ≥ 0

The pooling cell is linear and instant, so this is the paper's layer with the weights W − g.
"""

from typing import NamedTuple

import numpy as np

from ..activation import Matrix, Vector


class DaleWeights(NamedTuple):
    """A layer's excitatory weights W (cells, inputs), and each cell's inhibitory weight g."""

    excitatory: Matrix
    inhibitory: Vector

    def signed(self) -> Matrix:
        """The weights with which the paper's functions give the same drive.

        >>> DaleWeights(np.array([[0.0, 3.0]]), np.array([1.0])).signed().tolist()
        [[-1.0, 2.0]]
        """
        return self.excitatory - np.outer(self.inhibitory, np.ones(self.excitatory.shape[1]))


def dale_changes(post: Matrix, r_pre: Matrix) -> DaleWeights:
    """The same Hebbian rule at both kinds of synapse, averaged over a batch.

    `post` is the rule's factor in each cell. Where it asks for more drive, inhibition weakens.
    """
    pooled = r_pre.sum(axis=1)
    return DaleWeights(post.T @ r_pre / len(post), -post.T @ pooled / len(post))


def updated(weights: DaleWeights, changes: DaleWeights) -> DaleWeights:
    """A synapse can fall silent, and cannot change its sign."""
    return DaleWeights(*(np.maximum(w + dw, 0) for w, dw in zip(weights, changes, strict=True)))
