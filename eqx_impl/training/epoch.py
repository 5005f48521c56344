"""One epoch as one compiled program, for the local rules and for backprop alike."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32

from .._linalg import at_full_precision, take
from .._support.compiling import Compiled
from ..backprop import backprop_update
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Layers,
    Network,
    Outputs,
    constrained,
    microcircuits,
    soft_targets,
)
from ..equilibrium import Equilibrium, Solver, Trial, open_loop_state
from ..learning import Learner, Step
from ..runs.checkpoint import Metrics
from ..simulation.schedule import NO_SCHEDULE, Schedule
from ..simulation.system import System
from ..solvers.direct import DirectSolver
from ..solvers.stability import growth_rate
from ..synapses import LearnerState
from .augmentation import Augmentation
from .optimisers import Optimiser
from .scale import PotentialScale

Mask = Bool[Array, " batch"] | None


class TrainState(eqx.Module):
    """All that changes during training, and so all that a checkpoint must hold."""

    network: Network
    optimiser: optax.OptState
    memory: LearnerState
    key: UInt32[Array, " 2"]


class Totals(NamedTuple):
    """Sums over samples."""

    control_cost: Array
    unsettled: Array
    out_of_steps: Array
    feedback_squares: tuple[Array, ...] = ()  # Each layer's mean q².


class Probe(NamedTuple):
    """A few samples of a batch at their controlled equilibrium, kept for the stability check."""

    inputs: Inputs
    equilibrium: Equilibrium
    controller: Controller


class Trainer(eqx.Module):
    """All that stays fixed during training. Without `learning`, it trains by backprop.

    If it `pads` a last short batch, that batch needs no compiled step of its own.
    """

    circuit: Circuit
    learning: Learner | None
    solver: Solver
    optimiser: Optimiser
    batch_size: int
    soft_target: float
    stability_samples: int
    pads: bool
    augmentation: Augmentation | None = None
    scale: PotentialScale | None = None
    schedule: Schedule = NO_SCHEDULE

    def initial_memory(self, key: PRNGKeyArray, network: Network) -> LearnerState:
        """The parts' slow state before the first batch."""
        return self.learning.init(key, self.circuit, network) if self.learning else LearnerState()

    def initial_state(self, network: Network, key: PRNGKeyArray) -> TrainState:
        """The state before the first epoch."""
        key, memory_key = jax.random.split(key)
        memory = self.initial_memory(memory_key, network)
        return TrainState(network, self.optimiser.init(network), memory, jax.random.key_data(key))

    def check(self, state: TrainState, like: np.ndarray) -> None:
        """Refuse what only the untrained network shows to be wrong. In batches, nothing is."""

    def system(
        self, state: TrainState, inputs: Inputs, averaged: Array, parts: Collection[str]
    ) -> System:
        """The circuit as it moves in an experiment on these inputs.

        Q and the tangents are made only if `parts` names them. They stay as they are at the
        open-loop steady state, and their means are over the samples that `averaged` marks.
        """
        learner, network, memory = self.learning, state.network, state.memory
        assert learner is not None
        steady = open_loop_state(self.circuit, network, inputs)
        key = jax.random.key(0)
        trial = Trial(self.circuit, network, inputs, steady, self.solver, averaged, key)
        return System(
            self.circuit,
            network,
            learner.feedback.weights(memory.feedback_traces, trial)
            if "feedback" in parts
            else None,
            learner.rules,
            memory,
            learner.tangent.step(memory.tangent_rates, trial)[0] if "tangent" in parts else (),
            reciprocal=learner.reciprocal,
        )

    def targets(self, network: Network, labels: Array) -> Outputs:
        """Soft targets for class indices; regression targets as they are."""
        return as_targets(network, labels, self.soft_target)

    def epoch(
        self, state: TrainState, inputs: Inputs, labels: Array
    ) -> tuple[TrainState, Totals, Probe | None]:
        """See `train_epoch`."""
        return train_epoch(self, state, inputs, labels)

    def metrics(self, totals: Totals, samples: int) -> Metrics:
        """What an epoch's totals say."""
        cost, unsettled = float(totals.control_cost) / samples, int(totals.unsettled)
        return {"control_cost": cost, "unsettled": unsettled} if self.learning else {}

    def settle(
        self,
        state: TrainState,
        inputs: Inputs,
        labels: Array,
        key: PRNGKeyArray,
        mask: Mask = None,
    ) -> Step:
        """The learning step of a local rule, before the optimiser."""
        assert self.learning is not None
        batch = inputs, self.targets(state.network, labels)
        return self.learning.step(
            self.circuit, state.network, *batch, self.solver, state.memory, key, mask
        )

    @at_full_precision
    def step(
        self, state: TrainState, inputs: Inputs, labels: Array, mask: Mask = None
    ) -> tuple[TrainState, Totals, Probe | None]:
        """Learn from one batch. Samples that `mask` does not mark are padding."""
        network, memory, probe = state.network, state.memory, None
        key, noise_key = split_key(state.key)
        if self.augmentation:
            inputs = self.augmentation(jax.random.fold_in(noise_key, 1), inputs)
        inputs = self.schedule.stimulus(0.0, inputs).shown
        if self.learning is None:
            targets = self.targets(network, labels)
            update = backprop_update(self.circuit, network, inputs, targets, mask)
            totals = Totals(jnp.zeros((), inputs.dtype), jnp.zeros((), int), jnp.zeros((), int))
        else:
            step = self.settle(state, inputs, labels, noise_key, mask)
            update, memory = step.update, step.memory
            out_of_steps = jnp.zeros_like(step.settled)
            for solve in (step.open_loop, step.closed_loop):
                out_of_steps |= False if solve.out_of_steps is None else solve.out_of_steps
            squares = tuple((q**2).mean(-1) for q in self._currents(network, step))
            each = Totals(step.control_cost, ~step.settled, out_of_steps, squares)
            totals = jax.tree.map(lambda x: x.sum(where=mask), each)
            if self.stability_samples:
                few = slice(self.stability_samples)
                probe = Probe(inputs[few], take(step.closed_loop, few), step.controller.take(few))
        descent = jax.tree.map(jnp.negative, update)  # Optax expects a gradient.
        optimise = (
            partial(self.scale.update, self.optimiser) if self.scale else self.optimiser.update
        )
        changes, optimiser = optimise(descent, state.optimiser, network)
        # Some optimisers' state changes its precision in their first update.
        optimiser = jax.tree.map(_with_dtype_of, optimiser, state.optimiser)
        network = constrained(self.circuit, optax.apply_updates(network, changes))
        return TrainState(network, optimiser, memory, key), totals, probe

    def _currents(self, network: Network, step: Step) -> Layers:
        """Each layer's q. Where the potentials show it exactly, that spares a pass through Q."""
        is_exact = all(cells.is_solved for cells in microcircuits(self.circuit, network))
        if is_exact and isinstance(self.solver, DirectSolver):
            return tuple(layer.excitation - layer.u_inh for layer in step.activities)
        return tuple(layer.current for layer in step.activities)


def as_targets(network: Network, labels: Array | np.ndarray, soft_target: float) -> Outputs:
    """Soft targets for class indices; regression targets as they are. The class −1 is NaN."""
    if (labels := jnp.asarray(labels)).dtype.kind == "f":
        return labels
    targets = soft_targets(labels, len(network.readout), soft_target).astype(network.readout.dtype)
    return jnp.where(labels[..., None] < 0, jnp.nan, targets) if labels.ndim > 1 else targets


def train_epoch(
    trainer: Trainer, state: TrainState, inputs: Inputs, labels: Array
) -> tuple[TrainState, Totals, Probe | None]:
    """Visit every sample once, in random order. The probe is from the last full batch."""
    key, order_key = split_key(state.key)
    state = eqx.tree_at(lambda s: s.key, state, key)
    samples, size = len(inputs), min(trainer.batch_size, len(inputs))
    order = jax.random.permutation(order_key, samples)
    steps = -(-samples // size) if trainer.pads else samples // size

    @partial(jax.jit, inline=True)  # Traced once for both the probe's shape and the scan.
    def learn(state: TrainState, places: Array) -> tuple[TrainState, Totals, Probe | None]:
        rows = order[places % samples]
        mask = places < samples if steps * size > samples else None
        return trainer.step(state, inputs[rows], labels[rows], mask)

    def step(carry: tuple[TrainState, Probe | None], places: Array) -> tuple[PyTree, Totals]:
        state, totals, probe = learn(carry[0], places)
        is_last_full = places[0] == (samples // size - 1) * size
        return (state, jax.lax.cond(is_last_full, lambda: probe, lambda: carry[1])), totals

    batches = jnp.arange(steps * size).reshape(steps, size)
    blank = jax.tree.map(jnp.zeros_like, learn.eval_shape(state, batches[0])[2])
    (state, probe), totals = jax.lax.scan(step, (state, blank), batches)
    totals = jax.tree.map(jnp.sum, totals)
    if steps * size < samples:
        state, more, _ = learn(state, jnp.arange(steps * size, samples))
        totals = jax.tree.map(jnp.add, totals, more)
    return state, totals, probe


@Compiled
def run_epoch(
    trainer: PyTree, state: TrainState, inputs: Inputs, labels: Array
) -> tuple[TrainState, Totals, Probe | None]:
    """The state, the `Totals` and any `Probe` after an epoch of any trainer."""
    return trainer.epoch(state, inputs, labels)


@Compiled
def probe_stability(circuit: Circuit, network: Network, probe: Probe) -> Float[Array, " samples"]:
    """The growth rate at each probed equilibrium; NaN where that is unknown.

    `network` may be a step or two past the probe. That spares a second compiled solver.
    """
    rates = growth_rate(circuit, network, probe.inputs, probe.equilibrium.state, probe.controller)
    return jnp.where(probe.equilibrium.settled, rates, jnp.nan)


def split_key(key: UInt32[Array, " 2"]) -> tuple[UInt32[Array, " 2"], PRNGKeyArray]:
    """The next stored key, and one to use now."""
    kept, used = jax.random.split(jax.random.wrap_key_data(key))
    return jax.random.key_data(kept), used


def _with_dtype_of(new: Array, old: Array) -> Array:
    return new if new.dtype == old.dtype else new.astype(old.dtype)
