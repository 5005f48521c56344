"""The experiment that the paper suggests: cut the feedback to some of the interneurons."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ..dynamics import Circuit, Network, State, state_shapes
from ..equilibrium import Trial
from ..feedback import Feedback
from ..parts import FeedbackWeights

Masks = tuple[Bool[np.ndarray | Array, " _units"], ...]


def first_interneurons(circuit: Circuit, network: Network, share: float) -> Masks:
    """Masks of that share of each layer's interneurons. The network may be only shapes."""
    like = state_shapes(circuit, network)
    return tuple(np.arange(u.shape[1]) < round(share * u.shape[1]) for u in like.like_currents)


class LesionedFeedback(eqx.Module):
    """Another feedback, with none for the `silenced` interneurons. Its Q must have a `scale`."""

    intact: Feedback
    silenced: Masks

    def init(self, key: PRNGKeyArray, like: State) -> PyTree:
        return self.intact.init(key, like)

    def weights(self, state: PyTree, trial: Trial) -> tuple[FeedbackWeights, ...]:
        intact: PyTree = self.intact.weights(state, trial)
        scales, structure = jax.tree.flatten([q.scale for q in intact])
        cuts = zip(scales, self.silenced, strict=True)
        kept = jax.tree.unflatten(structure, [scale * ~cut for scale, cut in cuts])
        return tuple(dataclasses.replace(q, scale=s) for q, s in zip(intact, kept, strict=True))

    def update(
        self, state: PyTree, trial: Trial, weights: tuple[FeedbackWeights, ...]
    ) -> tuple[PyTree, Array | bool]:
        return self.intact.update(state, trial, weights)
