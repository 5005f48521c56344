"""Measures of how well a rule does its job."""

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit, Network, output_error
from ..equilibrium import open_loop
from ..plasticity import Threshold, linear_error


def steepest_descent(
    circuit: Circuit, network: Network, inputs: Vector, targets: Vector
) -> Network:
    """−∂L/∂W for the open-loop loss: what backprop through the resting circuit would ask for."""
    state = open_loop(circuit, network, inputs).state
    rates = [inputs, *(circuit.excitatory.rate(u) for u in state.u_exc)]
    error = output_error(circuit.loss, state.output, targets)
    weights, biases, wanted_rate = [], [], network.readout.T @ error
    for i in reversed(range(len(network.weights))):
        exc = circuit.excitatory.slope(state.u_exc[i])
        wanted_drive = wanted_rate * exc / (1 + exc * circuit.inhibitory.slope(state.u_inh[i]))
        weights.append(np.outer(wanted_drive, rates[i]))
        biases.append(wanted_drive)
        wanted_rate = network.weights[i].T @ wanted_drive
    return Network(weights[::-1], biases[::-1], np.outer(error, rates[-1]))


def angle(update: Matrix, other: Matrix) -> float:
    """The angle between two updates in degrees. Within 90° of steepest descent, the loss falls.

    >>> round(angle(np.array([[1.0, 0.0]]), np.array([[2.0, 2.0]])))
    45
    """
    cosine = np.sum(update * other) / (np.linalg.norm(update) * np.linalg.norm(other))
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def relative_error(update: Matrix, exact: Matrix) -> float:
    """‖update − exact‖ / ‖exact‖."""
    return float(np.linalg.norm(update - exact) / np.linalg.norm(exact))


def depression_only(r_exc: Matrix, r_inh: Matrix, threshold: Threshold) -> float:
    """The share of neurons that the linear rule depresses for every sample of a batch."""
    return float(np.mean(np.max(linear_error(r_exc, r_inh, threshold), axis=0) < 0))
