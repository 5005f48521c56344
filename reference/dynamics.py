"""2. The circuit as differential equations.

          drive a ──▶ E ──▶ next layer ──▶ … ──▶ output y
                     │ ▲                            │
             excites ▼ │ inhibits                   ▼ error e
                      I ◀── current −Qc ─────── controller c

A positive current Qc quietens the interneuron, which frees its excitatory cell: dis-inhibition.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from .activation import Activation, Matrix, Vector

Loss = Literal["cross-entropy", "mse"]


class Circuit(NamedTuple):
    """The constants of the cells and the controller; by default, the paper's for images."""

    excitatory: Activation = Activation()
    inhibitory: Activation = Activation()
    tau_exc: float = 0.02
    tau_inh: float = 0.005
    tau_control: float = 0.1
    k_p: float = 0.2
    k_i: float = 0.4
    loss: Loss = "cross-entropy"


class Network(NamedTuple):
    """What is learned: W (out, in) and b for each hidden layer, and a linear readout W_out."""

    weights: list[Matrix]
    biases: list[Vector]
    readout: Matrix


class Controller(NamedTuple):
    """What closes the loop: a target, and feedback weights Q (units, outputs) for each layer."""

    targets: Vector
    feedback: list[Matrix]
    injected: list[Vector] | None = None  # An experimenter's extra current into the interneurons.

    def currents(self, control: Vector) -> list[Vector]:
        """q = Qc: the current that each layer's interneurons lose."""
        injected = self.injected or [np.zeros(len(q)) for q in self.feedback]
        return [q @ control - extra for q, extra in zip(self.feedback, injected, strict=True)]


class State(NamedTuple):
    """What moves in time: each layer's potentials, the output y, and the controller's c_int."""

    u_exc: list[Vector]
    u_inh: list[Vector]
    output: Vector
    integral: Vector

    def flatten(self) -> Vector:
        """All variables in one vector."""
        return np.concatenate([*self.u_exc, *self.u_inh, self.output, self.integral])

    def like(self, flat: Vector) -> "State":
        """A state of this shape with the values of `flat`."""
        ends = np.cumsum([len(part) for part in (*self.u_exc, *self.u_inh, self.output)])
        *potentials, output, integral = np.split(flat, ends)
        return State(potentials[: len(self.u_exc)], potentials[len(self.u_exc) :], output, integral)


def softmax(output: Vector) -> Vector:
    """Outputs as class probabilities."""
    return np.exp(output - np.logaddexp.reduce(output))


def soft_targets(label: int, classes: int, confidence: float = 0.99) -> Vector:
    """A target that a softmax can reach. For a one-hot target the controller would never stop.

    >>> soft_targets(1, classes=3).round(3).tolist()
    [0.005, 0.99, 0.005]
    """
    targets = np.full(classes, (1 - confidence) / (classes - 1))
    targets[label] = confidence
    return targets


def output_loss(loss: Loss, output: Vector, targets: Vector) -> float:
    """L = ½‖target − y‖², or −Σ target · log softmax(y)."""
    if loss == "mse":
        return float((targets - output) @ (targets - output) / 2)
    return float(targets @ (np.logaddexp.reduce(output) - output))


def output_error(loss: Loss, output: Vector, targets: Vector) -> Vector:
    """e = −∂L/∂y: the way the output should move."""
    return targets - output if loss == "mse" else targets - softmax(output)


def control_signal(circuit: Circuit, error: Vector, integral: Vector) -> Vector:
    """c = k_p e + k_i c_int: a response to the present error, and to its recent average."""
    return circuit.k_p * error + circuit.k_i * integral


def pair_velocity(
    circuit: Circuit, u_exc: Vector, u_inh: Vector, drive: Vector, current: Vector
) -> tuple[Vector, Vector]:
    """Each cell leaks towards its input.

    τE duᴱ/dt = −uᴱ + a − rᴵ
    τI duᴵ/dt = −uᴵ + rᴱ − q
    """
    du_exc = (-u_exc + drive - circuit.inhibitory.rate(u_inh)) / circuit.tau_exc
    du_inh = (-u_inh + circuit.excitatory.rate(u_exc) - current) / circuit.tau_inh
    return du_exc, du_inh


def vector_field(
    circuit: Circuit, network: Network, inputs: Vector, controller: Controller | None = None
) -> Callable[[State], State]:
    """The time derivative of the whole state. Without a controller the loop is open: e = c = 0.

    Layer by layer the drive is a = W r + b, with r the excitatory rates below. At the top,

        τE dy/dt     = −y + W_out r + c
        τc dc_int/dt = −c_int + e

    The integrator leaks, so control reduces the error and never quite removes it.
    """

    def velocity(state: State) -> State:
        error = control = np.zeros_like(state.output)
        currents = [np.zeros_like(u) for u in state.u_inh]
        if controller is not None:
            error = output_error(circuit.loss, state.output, controller.targets)
            control = control_signal(circuit, error, state.integral)
            currents = controller.currents(control)

        du_exc, du_inh, rate = [], [], inputs
        for i, (u_exc, u_inh) in enumerate(zip(state.u_exc, state.u_inh, strict=True)):
            drive = network.weights[i] @ rate + network.biases[i]
            exc, inh = pair_velocity(circuit, u_exc, u_inh, drive, currents[i])
            du_exc.append(exc)
            du_inh.append(inh)
            rate = circuit.excitatory.rate(u_exc)

        d_output = (-state.output + network.readout @ rate + control) / circuit.tau_exc
        return State(du_exc, du_inh, d_output, (-state.integral + error) / circuit.tau_control)

    return velocity
