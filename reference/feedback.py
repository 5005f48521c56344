"""4. The feedback weights Q, which share out the control signal among the interneurons.

Control helps if each interneuron is pushed in proportion to its effect on the output. That effect
is the Jacobian J, so Q should point along Jᵀ.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from .activation import Matrix, Vector
from .dynamics import Circuit, Network, State

JacobianKind = Literal["feedforward", "equilibrium"]


def jacobians(
    circuit: Circuit, network: Network, state: State, kind: JacobianKind = "feedforward"
) -> list[Matrix]:
    """J = ∂y/∂uᴵ for each layer, (outputs, units), by the chain rule from the readout down.

        G_last = W_out diag(g_last),   Gᵢ = Gᵢ₊₁ Wᵢ₊₁ diag(gᵢ),   Jᵢ = −Gᵢ diag(φI′)

    G is the effect of a unit's drive on the output, and g is the gain of one pair. The minus sign
    is inhibition. The `feedforward` gain, φE′, is the authors' choice. The `equilibrium` gain,
    φE′ / (1 + φE′ φI′), allows for the inhibition that a cell recruits, and is the true one.
    """
    result, downstream = [], network.readout
    for i in reversed(range(len(network.weights))):
        exc = circuit.excitatory.slope(state.u_exc[i])
        inh = circuit.inhibitory.slope(state.u_inh[i])
        effect_of_drive = downstream * (exc if kind == "feedforward" else exc / (1 + exc * inh))
        result.append(-effect_of_drive * inh)
        downstream = effect_of_drive @ network.weights[i]
    return result[::-1]


def with_norm(matrix: Matrix, norm: float) -> Matrix:
    """The matrix scaled to a Frobenius norm. A zero matrix stays zero."""
    if not matrix.any():
        return matrix
    matrix = matrix / np.abs(matrix).max()  # Tiny entries would vanish when squared.
    return norm * matrix / np.linalg.norm(matrix)


def feedback_weights(jacobians: list[Matrix], alpha: float) -> list[Matrix]:
    """Q = −α Jᵀ / ‖J‖ for each layer, so that every layer gets feedback of the same strength α.

    >>> feedback_weights([np.array([[-3.0, -4.0]])], alpha=10)[0].tolist()
    [[6.0], [8.0]]
    """
    return [with_norm(-jacobian.T, alpha) for jacobian in jacobians]


def average_jacobians(batch: list[list[Matrix]]) -> list[Matrix]:
    """Each layer's mean J over a batch. Real synapses could not change with every stimulus."""
    return [np.mean(layer, axis=0) for layer in zip(*batch, strict=True)]


def learn_feedback(trace: Matrix, noise: Matrix, control: Matrix, decay: float) -> Matrix:
    """Extension: find Q without a Jacobian, from a batch of noise ξ and control signals c.

    Noise in the interneurons moves the output by Jξ. A controller that holds the output still
    answers with c ∝ −Jξ, so the correlation ξcᵀ, which each feedback synapse can see, is ∝ −Jᵀ.
    """
    correlation = np.mean([np.outer(xi, c) for xi, c in zip(noise, control, strict=True)], axis=0)
    return trace + decay * (correlation / np.mean(noise**2) - trace)


def lesioned(feedback: list[Matrix], silenced: Sequence[Vector]) -> list[Matrix]:
    """Extension: cut the feedback to the interneurons that are marked as silenced."""
    return [np.where(cut[:, None], 0.0, q) for q, cut in zip(feedback, silenced, strict=True)]
