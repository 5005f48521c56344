"""Learning in continuous time, as in the paper's student-teacher task.

Nothing waits to settle. The input keeps changing, and neurons, controller, weights and feedback
weights all move together, each with its own time constant. The last layer of E/I pairs is the
output: `readout` is a fixed, instant view of its rates (in the paper, the identity).
"""

from typing import NamedTuple

import numpy as np

from .activation import Matrix, Vector
from .dynamics import Circuit, Network, State, control_signal, output_error, pair_velocity
from .feedback import JacobianKind, feedback_weights, jacobians
from .learning import layer_activities
from .plasticity import Rule, exact_rule


class OnlineLearning(NamedTuple):
    """The rule, the rate r̃ of its tangent, and how slowly W and Q change."""

    rule: Rule = exact_rule
    alpha: float = 7.5
    jacobian: JacobianKind = "feedforward"
    tangent_rate: float = 0.5
    tau_weights: float = 60.0
    tau_feedback: float = 30.0


class OnlineState(NamedTuple):
    """Everything that moves, from fast to slow."""

    u_exc: list[Vector]
    u_inh: list[Vector]
    integral: Vector
    feedback: list[Matrix]
    network: Network


def online_field(
    circuit: Circuit,
    learning: OnlineLearning,
    state: OnlineState,
    inputs: Vector,
    targets: Vector,
    tangents: list[Vector] | None = None,
) -> OnlineState:
    """The time derivative for the present input and target. To the neurons' equations it adds

    τW dW/dt = the rule's ΔW
    τQ dQ/dt = −Q − α Jᵀ/‖J‖
    """
    u_exc, u_inh, integral, feedback, network = state
    tangents = tangents or [np.full_like(u, learning.tangent_rate) for u in u_inh]
    layers = layer_activities(circuit, network, inputs, u_exc, u_inh, tangents)
    output = network.readout @ layers[-1].r_exc
    error = output_error(circuit.loss, output, targets)
    control = control_signal(circuit, error, integral)
    present = jacobians(circuit, network, State(u_exc, u_inh, output, integral), learning.jacobian)
    ideal = feedback_weights(present, learning.alpha)

    d_integral = (error - integral) / circuit.tau_control
    d = OnlineState([], [], d_integral, [], Network([], [], np.zeros_like(network.readout)))
    for i, layer in enumerate(layers):
        drive = layer.weights @ layer.r_pre + network.biases[i]
        du_exc, du_inh = pair_velocity(circuit, u_exc[i], u_inh[i], drive, feedback[i] @ control)
        d.u_exc.append(du_exc)
        d.u_inh.append(du_inh)
        d.feedback.append((ideal[i] - feedback[i]) / learning.tau_feedback)
        dw, db = learning.rule(circuit, layer)
        d.network.weights.append(dw / learning.tau_weights)
        d.network.biases.append(db / learning.tau_weights)
    return d
