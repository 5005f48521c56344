"""Training and testing as a stream: one pass is one compiled program."""

import dataclasses
from collections.abc import Collection
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._linalg import at_full_precision
from .._support.compiling import Compiled
from ..dynamics import Circuit, Inputs, Network, State
from ..runs.checkpoint import Metrics
from ..simulation.stepping import check_step, longest_step
from ..simulation.stream import History, Plasticity, Stream
from ..simulation.system import System
from ..synapses import LearnerState, initial_rule_states
from .augmentation import Augmentation
from .epoch import Totals, TrainState, as_targets, split_key
from .optimisers import annealed
from .scale import PotentialScale

NOISE = 2**31  # Sets a stimulus's noise apart from its augmentation.

_longest_step = Compiled(longest_step)


class StreamState(LearnerState):
    """All that one stimulus leaves to the next, but for the weights."""

    state: State = eqx.field(kw_only=True)


class StreamTrainer(eqx.Module):
    """Its state's `memory` is a `StreamState`, and its `optimiser` counts the stimuli.

    The `template` is the system without its weights and its rules' slow state.
    """

    template: System
    stream: Stream
    plasticity: Plasticity
    steps: float | None
    soft_target: float
    augmentation: Augmentation | None
    scale: PotentialScale | None
    sample_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def circuit(self) -> Circuit:
        return self.template.circuit

    def initial_memory(self, key: PRNGKeyArray, network: Network) -> LearnerState:
        """The rules' slow state before the first stimulus."""
        system = self.template
        return initial_rule_states(system.circuit, network, system.rules, system.reciprocal)

    def initial_state(self, network: Network, key: PRNGKeyArray) -> TrainState:
        """The state before the first stimulus."""
        system = dataclasses.replace(self.template, network=network)
        state = self.stream.start(system, jnp.zeros((1, *self.sample_shape), network.readout.dtype))
        memory = StreamState(**vars(self.initial_memory(key, network)), state=state)
        return TrainState(network, jnp.zeros((), "uint32"), memory, jax.random.key_data(key))

    def check(self, state: TrainState, like: np.ndarray) -> None:
        """Refuse a step that is too long for the cells or for the rules' traces."""
        system = dataclasses.replace(self.template, network=state.network)
        check_step(
            "time_step",
            self.stream.dt,
            _longest_step(system, self.stream.before(jnp.asarray(like))),
        )

    def system(
        self, state: TrainState, inputs: Inputs, averaged: Array, parts: Collection[str]
    ) -> System:
        """The circuit as it moves in an experiment. It is the same for all inputs."""
        return dataclasses.replace(self.template, network=state.network, memory=state.memory)

    @at_full_precision
    def epoch(
        self, state: TrainState, inputs: Inputs, labels: Array
    ) -> tuple[TrainState, Totals, None]:
        """Show every sample once, in random order."""
        key, order_key = split_key(state.key)
        Carry = tuple[TrainState, tuple[Array, ...]]

        def show(carry: Carry, row: Array) -> tuple[Carry, None]:
            before, squares = carry
            own_key = jax.random.fold_in(order_key, before.optimiser)
            x = self.augmentation(own_key, inputs[row]) if self.augmentation else inputs[row]
            after, history = self.learn(before, x, labels[row], own_key)
            sizes = tuple(jnp.mean(post**2) for post in history.summary.posts)
            return (after, jax.tree.map(jnp.add, squares, sizes)), None

        zero = jnp.zeros((), inputs.dtype)
        order = jax.random.permutation(order_key, len(inputs))[:, None]
        end, squares = jax.lax.scan(show, (state, (zero,) * len(state.network.weights)), order)[0]
        return dataclasses.replace(end, key=key), Totals(zero, zero, zero, squares), None

    def learn(
        self, before: TrainState, inputs: Inputs, labels: Array, key: PRNGKeyArray
    ) -> tuple[TrainState, History]:
        """Learn from one stimulus, which is a batch of one."""
        memory = cast(StreamState, before.memory)
        system, state, history = self.stream.show(
            dataclasses.replace(self.template, network=before.network, memory=memory),
            memory.state,
            inputs,
            as_targets(before.network, labels, self.soft_target),
            jax.random.fold_in(key, NOISE),
            self.plasticity,
            jnp.asarray(annealed(before.optimiser, self.steps), inputs.dtype),
        )
        memory = dataclasses.replace(cast(StreamState, system.memory), state=state)
        return TrainState(system.network, before.optimiser + 1, memory, before.key), history

    def metrics(self, totals: Totals, samples: int) -> Metrics:
        """A stream has no equilibria to report on."""
        return {}


@Compiled
def watch(
    system: System, stream: Stream, state: State, inputs: Inputs, first: Array, seed: Array
) -> tuple[State, tuple[Array, list[dict[str, Array]]]]:
    """Show the inputs in turn, without targets. Each one's answer, and its mean rates.

    The noise follows from the seed and each stimulus's number, which counts from `first`.
    """

    def show(state: State, numbered: tuple[Array, Array]) -> tuple[State, PyTree]:
        key = jax.random.fold_in(jax.random.key(seed), numbered[0])
        _, state, history = stream.show(system, state, numbered[1][None], None, key)
        return state, (history.summary.answer, history.summary.rates)

    return jax.lax.scan(show, state, (first + jnp.arange(len(inputs)), inputs))
