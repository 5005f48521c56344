"""One epoch as one compiled program, for the local rules and for backprop alike."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._linalg import take
from .._support.runtime import COMPILER_OPTIONS
from ..backprop import backprop_update
from ..dynamics import Circuit, Controller, Inputs, Network, Outputs, soft_targets
from ..equilibrium import Equilibrium, Solver
from ..learning import Learning, Memory, Step, initial_memory, learning_step
from ..stability import growth_rate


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


class Probe(NamedTuple):
    """A few samples of a batch at their controlled equilibrium, kept for the stability check."""

    inputs: Inputs
    equilibrium: Equilibrium
    controller: Controller


class Trainer(eqx.Module):
    """All that stays fixed during training. Without `learning`, it trains by backprop."""

    circuit: Circuit
    learning: Learning | None
    solver: Solver
    optimiser: optax.GradientTransformation
    batch_size: int
    soft_target: float
    feedback_noise: float
    stability_samples: int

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

    def step(
        self, state: TrainState, inputs: Inputs, labels: Array
    ) -> tuple[TrainState, Totals, Probe | None]:
        """Learn from one batch."""
        network, memory, probe = state.network, state.memory, None
        key, noise_key = _split(state.key)
        if self.learning is None:
            update = backprop_update(self.circuit, network, inputs, self.targets(network, labels))
            totals = Totals(jnp.zeros((), inputs.dtype), jnp.zeros((), int))
        else:
            step = self.settle(state, inputs, labels, noise_key)
            update, memory = step.update, step.memory
            totals = Totals(step.control_cost.sum(), jnp.sum(~step.settled))
            if self.stability_samples:
                few = slice(self.stability_samples)
                probe = Probe(inputs[few], take(step.closed_loop, few), step.controller.take(few))
        descent = jax.tree.map(jnp.negative, update)  # Optax expects a gradient.
        changes, optimiser = self.optimiser.update(descent, state.optimiser, network)
        network = optax.apply_updates(network, changes)
        return TrainState(network, optimiser, memory, key), totals, probe


@partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
def run_epoch(
    trainer: Trainer, state: TrainState, inputs: Inputs, labels: Array
) -> tuple[TrainState, Totals, Probe | None]:
    """Visit every sample once, in random order. A last short batch is a step of its own."""
    key, order_key = _split(state.key)
    state = eqx.tree_at(lambda s: s.key, state, key)
    order = jax.random.permutation(order_key, len(inputs))
    size = min(trainer.batch_size, len(inputs))
    batches, rest = jnp.split(order, [len(inputs) - len(inputs) % size])

    @partial(jax.jit, inline=True)  # Traced once for both the probe's shape and the scan.
    def learn(state: TrainState, rows: Array) -> tuple[TrainState, Totals, Probe | None]:
        return trainer.step(state, inputs[rows], labels[rows])

    def step(carry: tuple[TrainState, Probe | None], rows: Array) -> tuple[Any, Totals]:
        state, totals, probe = learn(carry[0], rows)
        return (state, probe), totals

    blank = jax.tree.map(jnp.zeros_like, learn.eval_shape(state, batches[:size])[2])
    (state, probe), totals = jax.lax.scan(step, (state, blank), batches.reshape(-1, size))
    totals = jax.tree.map(jnp.sum, totals)
    if rest.size:
        state, more, _ = learn(state, rest)
        totals = jax.tree.map(jnp.add, totals, more)
    return state, totals, probe


@partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
def probe_stability(circuit: Circuit, network: Network, probe: Probe) -> Float[Array, " samples"]:
    """The growth rate at each probed equilibrium; NaN where that is unknown.

    `network` may be a step or two past the probe. That spares a second compiled solver.
    """
    rates = growth_rate(circuit, network, probe.inputs, probe.equilibrium.state, probe.controller)
    return jnp.where(probe.equilibrium.settled, rates, jnp.nan)


def _split(key: UInt32[Array, " 2"]) -> tuple[UInt32[Array, " 2"], PRNGKeyArray]:
    """The next stored key, and one to use now."""
    kept, used = jax.random.split(jax.random.wrap_key_data(key))
    return jax.random.key_data(kept), used
