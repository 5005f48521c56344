"""Feedback weights Q: from the Jacobian, or learned from noise."""

from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._linalg import FactoredMatrix, einsum, peak
from .dynamics import Circuit, Layers, Network, Outputs, State

JacobianKind = Literal["feedforward", "equilibrium"]
Matrices = tuple[FactoredMatrix, ...]
Traces = tuple[Float[Array, "_units outputs"], ...]


def jacobians(
    circuit: Circuit, network: Network, state: State, kind: JacobianKind = "feedforward"
) -> Matrices:
    """Each hidden layer's J = ∂y/∂uᴵ at `state`."""
    result: list[FactoredMatrix] = []
    rows, magnitude = network.readout, jnp.ones_like(state.output[:, :1])
    for layer in reversed(range(len(network.weights))):
        gain = circuit.excitatory.slope(state.u_exc[layer])
        slope_inh = circuit.inhibitory.slope(state.u_inh[layer])
        if kind == "equilibrium":
            gain = gain / (1 + gain * slope_inh)
        result.insert(0, FactoredMatrix(rows, -magnitude * gain * slope_inh))
        if layer > 0:
            # The size of the gains travels in the scale, so that the rows stay safe to square.
            magnitude = magnitude * peak(gain)
            scaled = FactoredMatrix(rows, gain / peak(gain)).dense()
            rows = einsum("bou,uv->bov", scaled, network.weights[layer])
    return tuple(result)


def average_jacobians(jacobians: Matrices) -> Matrices:
    """Each layer's mean J over the batch."""
    return tuple(jacobian.mean() for jacobian in jacobians)


def feedback_weights(jacobians: Matrices, alpha: float) -> Matrices:
    """Q = −α Jᵀ / ‖J‖. A silent layer gets Q = 0."""
    return tuple(jacobian.with_norm(-alpha) for jacobian in jacobians)


def shared_feedback(matrices: Sequence[Float[Array, "_units outputs"]]) -> Matrices:
    """Plain (units, outputs) matrices as the feedback weights of every sample."""
    return tuple(FactoredMatrix(q.T, jnp.ones_like(q.T[:1])) for q in matrices)


def trace_feedback(traces: Traces, alpha: float) -> Matrices:
    """Feedback weights along stored traces, scaled to norm α."""
    return tuple(q.with_norm(alpha) for q in shared_feedback(traces))


def learn_feedback(traces: Traces, noise: Layers, control: Outputs, decay: float) -> Traces:
    """Move each trace towards the correlation ξcᵀ, per unit of noise power."""
    return tuple(
        (1 - decay) * trace + decay * einsum("bu,bo->uo", xi, control) / (len(xi) * jnp.mean(xi**2))
        for trace, xi in zip(traces, noise, strict=True)
    )


def lesioned(feedback: Matrices, silenced: Sequence[Bool[Array, " _units"]]) -> Matrices:
    """Cut the feedback to the interneurons that are marked as silenced."""
    return tuple(
        FactoredMatrix(q.rows, q.scale * ~cut) for q, cut in zip(feedback, silenced, strict=True)
    )
