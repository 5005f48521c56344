import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqx_impl
from eqx_impl import Circuit, InputError, Learning, initial_memory, learning_step, random_network


@pytest.fixture(scope="module")
def task():
    keys = jax.random.split(jax.random.key(0), 2)
    inputs = jax.random.uniform(keys[0], (100, 8))
    targets = eqx_impl.soft_targets(jnp.arange(100) % 3, 3)
    return Circuit(), random_network(keys[1], (8, 12, 10, 3)), inputs, targets


def test_learned_feedback_finds_the_average_equilibrium_jacobian(task):
    learning = Learning(feedback="learned")

    def step(memory, key):
        noise = tuple(
            0.1 * jax.random.normal(k, (100, n))
            for k, n in zip(jax.random.split(key), (12, 10), strict=True)
        )
        result = learning_step(*task, learning, memory=memory, noise=noise)
        return result.memory, [q.dense()[0] for q in result.controller.feedback]

    memory = initial_memory(jax.random.key(1), task[1], learning)
    _, history = jax.lax.scan(step, memory, jax.random.split(jax.random.key(2), 100))
    ideal = jax.jit(
        lambda: (
            learning_step(*task, Learning(feedback="average", jacobian="equilibrium")).controller
        )
    )()
    for learned, q in zip(history, ideal.feedback, strict=True):
        cosine = np.sum(learned * q.dense(), axis=(1, 2))
        assert cosine[0] < 0.6
        assert cosine[-1] > 0.9


def test_a_full_lesion_stops_the_exact_rule_in_hidden_layers_only(task):
    memory = initial_memory(jax.random.key(0), task[1], Learning(), lesion=1.0)
    update = jax.jit(lambda: learning_step(*task, memory=memory).update)()
    assert max(np.abs(dw).max() for dw in update.weights) < 1e-7
    assert np.abs(update.readout).max() > 1e-3


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"feedback": "random"}, "initial_memory"),
        ({"feedback": "avg"}, "must be one of"),
        ({"rule": lambda circuit, layer: layer.r_exc}, "must return"),
    ],
)
def test_a_wrong_call_is_explained(task, choices, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda: learning_step(*task, dataclasses.replace(Learning(), **choices)))
