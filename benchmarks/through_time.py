"""What the circuit on sequences is compared with: networks that are trained backwards in time.

They learn in batches with Adam, and start each trial from rest. None of that is biological.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from disinhibit import Settings
from eqx_impl.data.dataset import Dataset, Split
from eqx_impl.dynamics import Network
from eqx_impl.training.building import start_training
from eqx_impl.training.streaming import StreamState, StreamTrainer

BATCH = 50
_READOUT_UNIT = 30


class Learner(NamedTuple):
    """Weights, and the function from them and one trial to its logits."""

    weights: PyTree
    logits: Callable[[PyTree, Array], Array]


def circuit(settings: Settings, data: Dataset) -> Learner:
    """The stream's own circuit and first weights, in open loop until its answer is complete."""
    until = round(settings.target_delay + (settings.target_time or 0), 9)
    own = settings.replace(stimulus_time=until, **{"eligibility.tau": 0})
    trainer, state = start_training(own, data.encoding)
    assert isinstance(trainer, StreamTrainer)
    # Adam steps every number alike, so each array is counted in a unit that suits it. A bias must
    # be able to match its cell's drive, and a readout that averages over time must grow large.
    sizes = jax.tree.map(jnp.std, state.network)
    drives = tuple(jnp.linalg.norm(w, axis=1).mean() for w in state.network.weights)
    sizes = dataclasses.replace(sizes, biases=drives, readout=_READOUT_UNIT * sizes.readout)
    rest = cast(StreamState, state.memory).state

    def logits(weights: Network, x: Array) -> Array:
        network = jax.tree.map(jnp.multiply, weights, sizes)
        system = dataclasses.replace(trainer.template, network=network)
        return trainer.stream.show(system, rest, x[None], None, jax.random.key(0))[2].summary.answer

    return Learner(jax.tree.map(jnp.divide, state.network, sizes), logits)


def gru(key: PRNGKeyArray, data: Dataset, cells: int) -> Learner:
    """One layer, whose state after the last frame is read out."""
    keys = jax.random.split(key)
    cell = eqx.nn.GRUCell(data.encoding.inputs, cells, key=keys[0])
    readout = eqx.nn.Linear(cells, data.encoding.outputs, key=keys[1])

    def logits(weights: tuple[eqx.nn.GRUCell, eqx.nn.Linear], x: Array) -> Array:
        end, _ = jax.lax.scan(lambda h, frame: (weights[0](frame, h), None), jnp.zeros(cells), x)
        return weights[1](end)

    return Learner((cell, readout), logits)


def loss(learner: Learner, weights: PyTree, x: Array, y: Array) -> Array:
    logits = jax.vmap(learner.logits, (None, 0))(weights, x)
    return optax.softmax_cross_entropy_with_integer_labels(logits, y).mean()


def trained(
    learner: Learner, train: Split, seed: int, epochs: int, rate: float, decay: float
) -> Learner:
    """By AdamW with a cosine schedule and clipped gradients."""
    batches = len(train.inputs) // BATCH
    schedule = optax.cosine_decay_schedule(rate, epochs * batches)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=decay))

    @jax.jit
    def update(weights: PyTree, state: PyTree, x: Array, y: Array) -> tuple[PyTree, PyTree]:
        change, state = adam.update(jax.grad(loss, 1)(learner, weights, x, y), state, weights)
        return optax.apply_updates(weights, change), state

    weights, state, random = (
        learner.weights,
        adam.init(learner.weights),
        np.random.default_rng(seed),
    )
    for _ in range(epochs):
        for rows in random.permutation(len(train.inputs))[: batches * BATCH].reshape(batches, -1):
            weights, state = update(weights, state, train.inputs[rows], train.targets[rows])
    return learner._replace(weights=weights)


def scores(learner: Learner, split: Split) -> tuple[float, float]:
    """The accuracy in percent, and the loss."""
    answer = jax.jit(jax.vmap(learner.logits, (None, 0)))
    chunks = np.array_split(split.inputs, math.ceil(len(split.inputs) / 100))
    logits = np.concatenate([answer(learner.weights, x) for x in chunks])
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, split.targets)
    return 100 * float(np.mean(logits.argmax(axis=1) == split.targets)), float(losses.mean())
