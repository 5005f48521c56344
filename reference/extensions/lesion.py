"""The experiment that the paper suggests: cut the feedback to some of the interneurons."""

from collections.abc import Sequence

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit, Network, State
from ..learning import Feedback


def lesioned(feedback: Feedback, silenced: Sequence[Vector]) -> Feedback:
    """The same feedback, with none for the interneurons that each layer's mask marks."""

    def remaining(circuit: Circuit, network: Network, steady: list[State]) -> list[list[Matrix]]:
        return [
            [np.where(cut[:, None], 0.0, q) for q, cut in zip(sample, silenced, strict=True)]
            for sample in feedback(circuit, network, steady)
        ]

    return remaining
