"""Feedback that never stores a sample's J: Qc is one pass backwards through the network."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import FactoredMatrix, Samples, apply, peak, take
from .._support.errors import InputError
from .._support.names import JacobianKind
from ..dynamics import Circuit, Inputs, Layers, Network, Outputs, State
from ..equilibrium import Trial
from ..feedback import PerSampleFeedback, backward_pass, feedback_weights, jacobians
from ..parts import FeedbackWeights


class Pullback(eqx.Module):
    """Every layer's Jᵀ at a state, as a function."""

    circuit: Circuit
    network: Network
    inputs: Inputs
    steady: State
    kind: JacobianKind = eqx.field(static=True)

    def __call__(self, v: Outputs) -> Layers:
        rows = apply(self.network.readout.T, v)[:, None]
        products = backward_pass(
            self.circuit, self.network, self.inputs, self.steady, rows, self.kind
        )[1]
        return tuple(product.dense()[:, 0] for product in products)

    def row(self, unit: Float[Array, " outputs"]) -> Layers:
        """One output's row of every sample's J."""
        return self(jnp.broadcast_to(unit, self.steady.output.shape))


class ScaledPullback(eqx.Module):
    """Q = scale · Jᵀ for each of the lowest layers, which share one pass."""

    pullback: Pullback
    scale: Layers

    def to_units(self, x: Outputs) -> Layers:
        return tuple(scale * q for scale, q in zip(self.scale, self.pullback(x), strict=False))

    def take(self, samples: Samples) -> "ScaledPullback":
        inputs, steady = take((self.pullback.inputs, self.pullback.steady), samples)
        pullback = dataclasses.replace(self.pullback, inputs=inputs, steady=steady)
        return ScaledPullback(pullback, take(self.scale, samples))


class MatrixFreeFeedback(PerSampleFeedback):
    """The paper's per-sample Q. Its exact ‖J‖ costs a pass for each output."""

    def weights(self, state: object, trial: Trial) -> tuple[FeedbackWeights, ...]:
        pullback = Pullback(trial.circuit, trial.network, trial.inputs, trial.rest, self.jacobian)
        *lower, top = (
            -self.alpha / jnp.where(norm > jnp.finfo(norm.dtype).tiny ** 0.75, norm, jnp.inf)
            for norm in self.norms(pullback, trial)
        )
        # The top layer's J is only the readout with a factor for each unit.
        last = jacobians(trial.circuit, trial.network, trial.rest, self.jacobian, trial.inputs)[-1]
        return ScaledPullback(pullback, tuple(lower)), FactoredMatrix(last.rows, last.scale * top)

    def norms(self, pullback: Pullback, trial: Trial) -> Layers:
        """Each layer's ‖J‖, as (batch, 1)."""
        rows = jax.lax.map(lambda unit: tuple(map(_norm, pullback.row(unit))), _units(trial))
        return tuple(_norm(layer[..., 0].T) for layer in rows)


class ProbedFeedback(MatrixFreeFeedback):
    """Takes ‖Jᵀv‖ for ‖J‖, with one vector v of random signs for each sample."""

    def norms(self, pullback: Pullback, trial: Trial) -> Layers:
        if trial.key is None:
            raise InputError("a probed norm needs random signs: pass a key")
        return tuple(map(_norm, pullback(probe_signs(trial.key, trial.rest.output))))


class MatrixFreeAverageFeedback(PerSampleFeedback):
    """The paper's average Q, from the batch's mean J, one output's row at a time."""

    def weights(self, state: object, trial: Trial) -> tuple[FeedbackWeights, ...]:
        pullback = Pullback(trial.circuit, trial.network, trial.inputs, trial.rest, self.jacobian)
        means = jax.lax.map(lambda unit: tuple(map(trial.mean, pullback.row(unit))), _units(trial))
        scaled = (FactoredMatrix(j / peak(j.ravel()), jnp.ones_like(j[:1])) for j in means)
        return feedback_weights(tuple(scaled), self.alpha)


def probe_signs(key: PRNGKeyArray, like: Outputs) -> Outputs:
    """Each sample's v."""
    return jax.random.rademacher(key, like.shape, like.dtype)


def _units(trial: Trial) -> Float[Array, "outputs outputs"]:
    return jnp.eye(len(trial.network.readout), dtype=trial.rest.output.dtype)


def _norm(x: Float[Array, "batch n"]) -> Float[Array, "batch 1"]:
    size = peak(x)  # The squares of a quiet layer would underflow.
    squares = jnp.sum((x / size) ** 2, axis=-1, keepdims=True)
    return jnp.where(squares > 0, size * jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
