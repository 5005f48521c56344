"""Other choices of r̃, the inhibitory rate at which the linear rule is exact."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..dynamics import Layers, State
from ..equilibrium import Trial
from ..plasticity import BatchTangent


class FixedTangent(BatchTangent):
    """One rate for every interneuron, for ever."""

    rate: float = 0.5

    def step(self, state: object, trial: Trial) -> tuple[Layers, object]:
        return jax.tree.map(lambda u: jnp.full_like(u[0], self.rate), trial.rest.u_inh), state


class SampleTangent(BatchTangent):
    """The rate for this very stimulus, before control."""

    def step(self, state: object, trial: Trial) -> tuple[Layers, object]:
        return trial.r_inh, state


class RunningTangent(eqx.Module):
    """Starts at `rate`, and moves `decay` of the way to each batch's mean."""

    rate: float = 0.5
    decay: float = 0.1

    def init(self, like: State) -> Layers:
        return jax.tree.map(lambda u: jnp.full_like(u[0], self.rate), like.u_inh)

    def step(self, state: Layers, trial: Trial) -> tuple[Layers, Layers]:
        means = BatchTangent().step((), trial)[0]
        rates = jax.tree.map(lambda old, mean: old + self.decay * (mean - old), state, means)
        return rates, rates
