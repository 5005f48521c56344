"""What turns a rule's updates into steps. Changing a constant does not recompile."""

import dataclasses
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import Array

from ..dynamics import Network


class Optimiser(Protocol):
    """What training needs of an Optax optimiser."""

    def init(self, network: Network, /) -> optax.OptState: ...

    def update(
        self, gradient: Network, state: optax.OptState, network: Network, /
    ) -> tuple[Network, optax.OptState]: ...


def annealed(count: Array, steps: float | None) -> Array | float:
    """Falls from 1 to 0 along half a cosine of `steps`, and stays at 1 without them."""
    return 1.0 if steps is None else (1 + jnp.cos(jnp.pi * count / steps)) / 2


def decays(network: Network, rate: ArrayLike, backward: bool) -> Network:
    """`rate` for the weights above the first layer and perhaps for B, and 0 for all else."""
    none = jax.tree.map(lambda _: 0.0, network)
    return dataclasses.replace(
        none,
        weights=(0.0, *[rate] * len(network.weights[1:])),
        readout=rate,
        backward=(rate,) * len(network.backward) if backward else none.backward,
    )


def with_slower_inhibition(steps: Network, factor: float) -> Network:
    """Under Dale's law, each cell's g steps `factor` times as far. It moves all its net weights."""

    def slowed(step: Array) -> Array:
        return step * jnp.where(jnp.arange(step.shape[1]) == step.shape[1] - 1, factor, 1)

    backward = (*map(slowed, steps.backward[:-1]), *steps.backward[-1:])
    return dataclasses.replace(steps, weights=tuple(map(slowed, steps.weights)), backward=backward)


class NamedOptimiser(eqx.Module):
    """An Optax optimiser that is made while tracing. With `steps`, its rate is `annealed`."""

    name: str = eqx.field(static=True)
    learning_rate: float
    steps: float | None = None

    def init(self, network: Network) -> optax.OptState:
        return self._made().init(network)

    def update(self, *arguments: optax.OptState) -> tuple[Network, optax.OptState]:
        return self._made().update(*arguments)

    def _made(self) -> optax.GradientTransformation:
        make, rate, steps = getattr(optax, self.name), self.learning_rate, self.steps
        return make(rate if steps is None else lambda count: rate * annealed(count, steps))


class SlowInhibition(eqx.Module):
    """Another optimiser's steps, `with_slower_inhibition`."""

    inner: Optimiser
    factor: float

    def init(self, network: Network) -> optax.OptState:
        return self.inner.init(network)

    def update(self, *arguments: optax.OptState) -> tuple[Network, optax.OptState]:
        steps, state = self.inner.update(*arguments)
        return with_slower_inhibition(steps, self.factor), state


class Decaying(eqx.Module):
    """Another optimiser's steps, less an `annealed` share of the weights that `decays` names."""

    inner: Optimiser
    rate: float
    steps: float | None
    backward: bool = eqx.field(static=True)

    def init(self, network: Network) -> optax.OptState:
        return self.inner.init(network), jnp.zeros((), "int32")

    def update(
        self, gradient: Network, state: optax.OptState, network: Network
    ) -> tuple[Network, optax.OptState]:
        changes, inner = self.inner.update(gradient, state[0], network)
        rate = jnp.asarray(self.rate * annealed(state[1], self.steps), network.readout.dtype)
        shares = decays(network, rate, self.backward)
        changes = jax.tree.map(lambda dw, share, w: dw - share * w, changes, shares, network)
        return changes, (inner, state[1] + 1)
