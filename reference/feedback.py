"""4. The feedback weights Q, which share out the control signal among the interneurons.

Control helps if each interneuron is pushed in proportion to its effect on the output. That effect
is the Jacobian J, so Q should point along Jᵀ.
"""

from typing import Literal

import numpy as np

from .activation import Matrix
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


def per_sample_feedback(
    circuit: Circuit,
    network: Network,
    steady: list[State],
    alpha: float = 1.0,
    kind: JacobianKind = "feedforward",
) -> list[list[Matrix]]:
    """Each sample of a batch gets the Q of its own Jacobian, taken before control."""
    return [feedback_weights(jacobians(circuit, network, state, kind), alpha) for state in steady]


def average_feedback(
    circuit: Circuit,
    network: Network,
    steady: list[State],
    alpha: float = 1.0,
    kind: JacobianKind = "feedforward",
) -> list[list[Matrix]]:
    """All samples share the Q of the mean J. Real synapses could not change with every stimulus."""
    batch = [jacobians(circuit, network, state, kind) for state in steady]
    mean = [np.nanmean(layer, axis=0) for layer in zip(*batch, strict=True)]
    return [feedback_weights(mean, alpha)] * len(steady)
