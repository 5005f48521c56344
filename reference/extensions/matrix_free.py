"""Feedback for layers so large that J cannot be stored.

Qc = −α Jᵀc / ‖J‖ is one pass backwards through the network. Only ‖J‖ needs a pass for each output.
But for a vector v of random signs the mean of ‖Jᵀv‖² is ‖J‖², so one such probe can stand in.
"""

import numpy as np

from ..activation import Matrix
from ..dynamics import Circuit, Network, State
from ..feedback import JacobianKind, jacobians


def probed_feedback(
    circuit: Circuit,
    network: Network,
    steady: list[State],
    signs: Matrix,
    alpha: float = 1.0,
    kind: JacobianKind = "feedforward",
) -> list[list[Matrix]]:
    """Q = −α Jᵀ / ‖Jᵀv‖, with a row of `signs` as each sample's v. A silent layer gets Q = 0."""
    return [
        [
            -alpha * j.T / (np.linalg.norm(j.T @ v) or np.inf)
            for j in jacobians(circuit, network, state, kind)
        ]
        for state, v in zip(steady, signs, strict=True)
    ]
