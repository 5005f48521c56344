"""One epoch as one compiled program, for the local rules and for backprop alike."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._linalg import take
from ..backprop import backprop_update
from ..direct import DirectSolver
from ..dynamics import Circuit, Inputs, Network, Outputs, soft_targets
from ..equilibrium import Solver
from ..learning import Learning, Memory, Step, initial_memory, learning_step
from ..stability import growth_rate
from .runtime import COMPILER_OPTIONS


class TrainState(eqx.Module):
    """All that changes during training, and so all that a checkpoint must hold."""

    network: Network
    optimiser: optax.OptState
    memory: Memory
    key: UInt32[Array, " 2"]


class Totals(NamedTuple):
    """Sums over samples."""

    control_cost: Array
    unsettled: Array


class Trainer(eqx.Module):
    """All that stays fixed during training. Without `learning`, it trains by backprop."""

    circuit: Circuit
    learning: Learning | None
    solver: Solver
    optimiser: optax.GradientTransformation
    batch_size: int
    soft_target: float
    feedback_noise: float

    def initial_state(self, network: Network, key: PRNGKeyArray, lesion: float) -> TrainState:
        """The state before the first epoch."""
        key, memory_key = jax.random.split(key)
        memory = Memory()
        if self.learning:
            memory = initial_memory(memory_key, network, self.learning, lesion)
        return TrainState(network, self.optimiser.init(network), memory, jax.random.key_data(key))

    def targets(self, network: Network, labels: Array) -> Outputs:
        """Soft targets for class indices; regression targets as they are."""
        if labels.ndim == 2:
            return labels
        targets = soft_targets(labels, len(network.readout), self.soft_target)
        return targets.astype(network.readout.dtype)

    def settle(self, state: TrainState, inputs: Inputs, labels: Array, key: PRNGKeyArray) -> Step:
        """The learning step of a local rule, before the optimiser."""
        assert self.learning is not None
        network, noise = state.network, None
        if self.learning.feedback == "learned":
            keys = jax.random.split(key, len(network.biases))
            # Random signs are white noise too, and far cheaper to draw than Gaussians.
            noise = tuple(
                self.feedback_noise * jax.random.rademacher(k, (len(inputs), b.size), b.dtype)
                for k, b in zip(keys, network.biases, strict=True)
            )
        targets = self.targets(network, labels)
        return learning_step(
            self.circuit, network, inputs, targets, self.learning, self.solver, state.memory, noise
        )

    def step(self, state: TrainState, inputs: Inputs, labels: Array) -> tuple[TrainState, Totals]:
        """Learn from one batch."""
        network, memory = state.network, state.memory
        key, noise_key = _split(state.key)
        if self.learning is None:
            update = backprop_update(self.circuit, network, inputs, self.targets(network, labels))
            totals = Totals(jnp.zeros((), inputs.dtype), jnp.zeros((), int))
        else:
            step = self.settle(state, inputs, labels, noise_key)
            update, memory = step.update, step.memory
            totals = Totals(step.control_cost.sum(), jnp.sum(~step.settled))
        descent = jax.tree.map(jnp.negative, update)  # Optax expects a gradient.
        changes, optimiser = self.optimiser.update(descent, state.optimiser, network)
        return TrainState(optax.apply_updates(network, changes), optimiser, memory, key), totals


@partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
def run_epoch(
    trainer: Trainer, state: TrainState, inputs: Inputs, labels: Array
) -> tuple[TrainState, Totals]:
    """Visit every sample once, in random order. A last short batch is a step of its own."""
    key, order_key = _split(state.key)
    state = eqx.tree_at(lambda s: s.key, state, key)
    order = jax.random.permutation(order_key, len(inputs))
    full = len(inputs) - len(inputs) % trainer.batch_size

    def step(state: TrainState, rows: Array) -> tuple[TrainState, Totals]:
        return trainer.step(state, inputs[rows], labels[rows])

    totals = []
    for batches in (order[:full].reshape(-1, trainer.batch_size), order[None, full:]):
        if batches.size:
            state, per_batch = jax.lax.scan(step, state, batches)
            totals.append(per_batch)
    return state, jax.tree.map(lambda *parts: sum(part.sum() for part in parts), *totals)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def probe_stability(
    trainer: Trainer, count: int, state: TrainState, inputs: Inputs, labels: Array
) -> Float[Array, " count"]:
    """The growth rates at the controlled equilibria of `count` samples from a random batch."""
    key = jax.random.wrap_key_data(state.key)
    rows = jax.random.randint(key, (max(trainer.batch_size, count),), 0, len(inputs))
    direct = dataclasses.replace(trainer, solver=DirectSolver())
    step = direct.settle(state, inputs[rows], labels[rows], key)
    few = jnp.arange(count)
    at_root, controller = take(step.closed_loop.state, few), step.controller.take(few)
    rates = growth_rate(trainer.circuit, state.network, inputs[rows[few]], at_root, controller)
    return jnp.where(step.closed_loop.settled[few], rates, jnp.nan)


def _split(key: UInt32[Array, " 2"]) -> tuple[UInt32[Array, " 2"], PRNGKeyArray]:
    """The next stored key, and one to use now."""
    kept, used = jax.random.split(jax.random.wrap_key_data(key))
    return jax.random.key_data(kept), used
