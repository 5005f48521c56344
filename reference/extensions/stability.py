"""Whether the circuit would stay at a fixed point.

Near one, a small perturbation δs obeys d(δs)/dt = A δs. It dies away if every eigenvalue of A has a
negative real part. In open loop that always holds. In closed loop each layer delays the
controller's effect, and strong control can overshoot into an oscillation that never ends.
"""

import numpy as np
from numpy.typing import NDArray

from ..activation import Matrix, Vector
from ..dynamics import Circuit, Controller, Network, State, softmax


def linearised_dynamics(
    circuit: Circuit,
    network: Network,
    inputs: Vector,
    state: State,
    controller: Controller | None = None,
) -> Matrix:
    """The matrix A: each equation of `vector_field`, differentiated at `state`."""
    error_slope = np.zeros((len(state.output),) * 2)  # ∂e/∂y
    feedback = [np.zeros((len(u), len(state.output))) for u in state.u_inh]
    if controller is not None:
        p, feedback = softmax(state.output), controller.feedback
        error_slope = -np.eye(len(p)) if circuit.loss == "mse" else np.outer(p, p) - np.diag(p)

    def response(change: State) -> Vector:
        """How the velocity changes when the state changes a little."""
        error = error_slope @ change.output
        control = (circuit.k_p * error + circuit.k_i * change.integral) * (controller is not None)
        du_exc, du_inh, r_exc = [], [], np.zeros_like(inputs)
        for i, weights in enumerate(network.weights):
            r_inh = circuit.inhibitory.slope(state.u_inh[i]) * change.u_inh[i]
            du_exc.append((-change.u_exc[i] + weights @ r_exc - r_inh) / circuit.tau_exc)
            r_exc = circuit.excitatory.slope(state.u_exc[i]) * change.u_exc[i]
            du_inh.append((-change.u_inh[i] + r_exc - feedback[i] @ control) / circuit.tau_inh)
        d_output = (-change.output + network.readout @ r_exc + control) / circuit.tau_exc
        d_integral = (-change.integral + error) / circuit.tau_control
        return State(du_exc, du_inh, d_output, d_integral).flatten()

    return np.column_stack([response(state.like(unit)) for unit in np.eye(len(state.flatten()))])


def eigenvalues(matrix: Matrix) -> NDArray[np.complex128]:
    """Each mode's growth rate (real part) and angular frequency (imaginary part), in 1/s."""
    return np.linalg.eigvals(matrix).astype(np.complex128)


def spectral_abscissa(matrix: Matrix) -> float:
    """The growth rate of the least damped mode. Negative means stable.

    >>> spectral_abscissa(np.array([[-50.0, 0.0], [7.0, -10.0]]))
    -10.0
    """
    return float(eigenvalues(matrix).real.max())
