"""Feedback weights Q from the Jacobian J, for each sample or for the batch."""

from collections.abc import Sequence
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ._linalg import FactoredMatrix, at_full_precision, finite_samples, kept, peak
from ._support.names import JacobianKind
from .dynamics import Circuit, Inputs, Network, State, drive, layer_signals, microcircuits
from .equilibrium import Trial
from .parts import FeedbackWeights

Matrices = tuple[FactoredMatrix, ...]


class Feedback(Protocol):
    """Where Q comes from. Its slow `state` is any tree of arrays, and is checkpointed."""

    def init(self, key: PRNGKeyArray, like: State) -> PyTree:
        """The state before the first batch. `like` is one sample's, for shapes and dtypes."""

    def weights(self, state: PyTree, trial: Trial) -> tuple[FeedbackWeights, ...]:
        """Each layer's Q for this batch."""

    def update(
        self, state: PyTree, trial: Trial, weights: tuple[FeedbackWeights, ...]
    ) -> tuple[PyTree, Array | bool]:
        """The state for the next batch, and which samples settled in any solve of its own."""


def jacobians(
    circuit: Circuit,
    network: Network,
    state: State,
    kind: JacobianKind = "feedforward",
    inputs: Inputs | None = None,
) -> Matrices:
    """How the output answers each layer's interneurons: J = ∂y/∂uᴵ.

    Args:
        circuit: The cells.
        network: The weights.
        state: Where J is taken. The paper takes the open-loop steady state.
        kind: "feedforward" ignores each cell's own inhibitory loop. "equilibrium" allows for it.
        inputs: Only a first layer whose drive is not simply added needs them, and is NaN without.

    Returns:
        Each hidden layer's J, whose `dense()` is (batch, outputs, units).
    """
    state, inputs = kept(finite_samples(state), (state, inputs), 0)
    return backward_pass(circuit, network, inputs, state, network.readout, kind)[1]


@at_full_precision
def backward_pass(
    circuit: Circuit,
    network: Network,
    inputs: Inputs | None,
    state: State,
    rows: Array,
    kind: JacobianKind,
) -> tuple[Matrices, Matrices]:
    """The effects G of each layer's drive and J of its interneurons on `rows` · rᴱ_last.

    With the readout as `rows` that is y. With one row vᵀW_out for each sample, it gives Jᵀv without
    forming J.
    """
    unknown = jnp.full_like(state.u_exc[0], jnp.nan)
    first = unknown if inputs is None else drive(circuit, network, 0, inputs)
    a = [layer.drive for layer in layer_signals(circuit, network, state, inputs, first)]
    effect, gains = FactoredMatrix(rows, jnp.ones_like(state.output[:, :1])), []
    for layer, cells in reversed(list(enumerate(microcircuits(circuit, network)))):
        gains.append(cells.gain(state.layers[layer], a[layer], effect, kind))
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
    """The paper's feedback weights, Q = −α Jᵀ / ‖J‖.

    Args:
        jacobians: Each layer's J.
        alpha: The Frobenius norm of each Q.

    Returns:
        Each layer's Q, whose `dense()` is Qᵀ. It is zero for a silent layer.
    """
    return tuple(jacobian.with_norm(-alpha) for jacobian in jacobians)


def shared_feedback(matrices: Sequence[Float[Array, "_units outputs"]]) -> Matrices:
    """Feedback weights that are the same for every sample.

    Args:
        matrices: Each layer's Q, as (units, outputs).

    Returns:
        Them in the form that a `Controller` or a `System` takes.
    """
    return tuple(FactoredMatrix(q.T, jnp.ones_like(q.T[:1])) for q in matrices)


class PerSampleFeedback(eqx.Module):
    """A `Feedback` that gives each sample the Q of its own Jacobian. It has no slow state."""

    alpha: float = 1.0
    jacobian: JacobianKind = eqx.field(default="feedforward", static=True)

    def init(self, key: PRNGKeyArray, like: State) -> tuple[()]:
        return ()

    def weights(self, state: object, trial: Trial) -> tuple[FeedbackWeights, ...]:
        each = jacobians(trial.circuit, trial.network, trial.rest, self.jacobian, trial.inputs)
        return feedback_weights(each, self.alpha)

    def update(self, state: object, trial: Trial, weights: object) -> tuple[object, bool]:
        return state, True


class AverageFeedback(PerSampleFeedback):
    """A `Feedback` that gives all samples the Q of the batch's mean Jacobian."""

    def weights(self, state: object, trial: Trial) -> tuple[FeedbackWeights, ...]:
        each = jacobians(trial.circuit, trial.network, trial.rest, self.jacobian, trial.inputs)
        return feedback_weights(tuple(j.mean(trial.counts) for j in each), self.alpha)
