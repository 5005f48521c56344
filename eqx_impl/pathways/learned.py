"""Feedback weights that use no Jacobian: learned from noise, or left as they were drawn."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import einsum
from .._support.errors import InputError
from ..dynamics import Controller, Layers, State
from ..equilibrium import Trial
from ..feedback import Matrices, shared_feedback
from ..parts import FeedbackWeights

Traces = tuple[Float[Array, "_units outputs"], ...]


class RandomFeedback(eqx.Module):
    """Q is a random trace, scaled to norm α."""

    alpha: float = 1.0

    def init(self, key: PRNGKeyArray, like: State) -> Traces:
        keys = jax.random.split(key, len(like.like_currents))
        return tuple(
            1e-3 * jax.random.normal(key, (u.shape[1], like.output.shape[1]), u.dtype)
            for key, u in zip(keys, like.like_currents, strict=True)
        )

    def weights(self, state: Traces, trial: Trial) -> Matrices:
        return tuple(q.with_norm(self.alpha) for q in shared_feedback(state))

    def update(
        self, state: Traces, trial: Trial, weights: tuple[FeedbackWeights, ...]
    ) -> tuple[Traces, Array | bool]:
        return state, True


class LearnedFeedback(RandomFeedback):
    """Each batch moves the trace towards ξcᵀ, while the controller holds y against noise ξ.

    `noise` is the size of ξ, or ξ itself: one (batch, interneurons) array for each layer.
    The first trace is random, and must not outweigh J: `start` is smaller where J is.
    """

    decay: float = 0.005
    noise: float | Layers = 0.1
    start: float = 1.0

    def init(self, key: PRNGKeyArray, like: State) -> Traces:
        # ‖J‖ does not grow with a layer's width, so neither may the trace's norm.
        return tuple(self.start * min(1, 16 / len(q) ** 0.5) * q for q in super().init(key, like))

    def update(
        self, state: Traces, trial: Trial, weights: tuple[FeedbackWeights, ...]
    ) -> tuple[Traces, Array | bool]:
        noise = self.noise if isinstance(self.noise, tuple) else self._draw(trial)
        holding = dataclasses.replace(trial.circuit, loss="mse")
        hold = Controller(trial.rest.output, weights, noise)
        probe = trial.solver.closed_loop(holding, trial.network, trial.inputs, hold, trial.rest)
        control = jnp.where(trial.counts[:, None], probe.control, 0)

        def learn(trace: Array, xi: Array) -> Array:
            power = trial.counts.sum(dtype=xi.dtype) * trial.mean(xi**2).mean()
            return (1 - self.decay) * trace + self.decay * einsum("bu,bo->uo", xi, control) / power

        return tuple(map(learn, state, noise)), probe.settled

    def _draw(self, trial: Trial) -> Layers:
        if trial.key is None:
            raise InputError(
                "learned feedback needs noise: pass a key, or one (batch, units) array per layer"
            )
        keys = jax.random.split(trial.key, len(trial.rest.like_currents))
        # Random signs are white noise too, and far cheaper to draw than Gaussians.
        return tuple(
            jnp.asarray(self.noise) * jax.random.rademacher(key, u.shape, u.dtype)
            for key, u in zip(keys, trial.rest.like_currents, strict=True)
        )
