"""Feedback weights Q from the Jacobian J, for each sample or for the batch."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ._linalg import FactoredMatrix, finite_samples, kept, peak
from ._support.names import JacobianKind
from .dynamics import Circuit, Network, State
from .equilibrium import Trial
from .parts import FeedbackWeights

Matrices = tuple[FactoredMatrix, ...]


def jacobians(
    circuit: Circuit, network: Network, state: State, kind: JacobianKind = "feedforward"
) -> Matrices:
    """Each hidden layer's J = ∂y/∂uᴵ at `state`."""
    state = kept(finite_samples(state), state, 0)
    return backward_pass(circuit, network, state, network.readout, kind)[1]


def backward_pass(
    circuit: Circuit, network: Network, state: State, rows: Array, kind: JacobianKind
) -> tuple[Matrices, Matrices]:
    """The effects G of each layer's drive and J of its interneurons on `rows` · rᴱ_last.

    With the readout as `rows` that is y. With one row vᵀW_out for each sample, it gives Jᵀv without
    forming J.
    """
    effect, gains = FactoredMatrix(rows, jnp.ones_like(state.output[:, :1])), []
    for layer in reversed(range(len(network.weights))):
        u_exc, u_inh = state.u_exc[layer], state.u_inh[layer]
        gains.append(circuit.microcircuit.gain(circuit, u_exc, u_inh, effect, kind))
        if layer > 0:
            # The size of the gains travels in the scale, so that the rows stay safe to square.
            of_drive = gains[-1][0]
            size = peak(of_drive.scale)
            scaled = FactoredMatrix(of_drive.rows, of_drive.scale / size).dense()
            rows = circuit.connection(layer).transpose(network.weights[layer], scaled)
            effect = FactoredMatrix(rows, size)
    of_drives, of_interneurons = zip(*reversed(gains), strict=True)
    return of_drives, of_interneurons


def feedback_weights(jacobians: Matrices, alpha: float) -> Matrices:
    """Q = −α Jᵀ / ‖J‖. A silent layer gets Q = 0."""
    return tuple(jacobian.with_norm(-alpha) for jacobian in jacobians)


def shared_feedback(matrices: Sequence[Float[Array, "_units outputs"]]) -> Matrices:
    """Plain (units, outputs) matrices as the feedback weights of every sample."""
    return tuple(FactoredMatrix(q.T, jnp.ones_like(q.T[:1])) for q in matrices)


class PerSampleFeedback(eqx.Module):
    """A `Feedback` that gives each sample the Q of its own Jacobian. It has no slow state."""

    alpha: float = 1.0
    jacobian: JacobianKind = eqx.field(default="feedforward", static=True)

    def init(self, key: PRNGKeyArray, like: State) -> tuple[()]:
        return ()

    def weights(self, state: object, trial: Trial) -> tuple[FeedbackWeights, ...]:
        each = jacobians(trial.circuit, trial.network, trial.rest, self.jacobian)
        return feedback_weights(each, self.alpha)

    def update(self, state: object, trial: Trial, weights: object) -> tuple[object, bool]:
        return state, True


class AverageFeedback(PerSampleFeedback):
    """A `Feedback` that gives all samples the Q of the batch's mean Jacobian."""

    def weights(self, state: object, trial: Trial) -> tuple[FeedbackWeights, ...]:
        each = jacobians(trial.circuit, trial.network, trial.rest, self.jacobian)
        return feedback_weights(tuple(j.mean(trial.counts) for j in each), self.alpha)
