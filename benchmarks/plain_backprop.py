"""The baseline of speed.py: a softplus network with Adam, in plain JAX."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from eqx_impl import Network
from eqx_impl._support.compiling import Compiled

BATCH, ADAM = 100, optax.adam(1e-3)


def loss(parameters: Any, x: Array, labels: Array) -> Array:
    """Convolutions are those of speed.toml, on CIFAR-10."""
    layers, readout = parameters
    for weights, bias in layers:
        if weights.ndim == 2:
            drive = x.reshape(len(x), -1) @ weights
        else:
            images, layout = (
                x.reshape(-1, 32, 32, 3) if x.ndim == 2 else x,
                ("NHWC", "OHWI", "NHWC"),
            )
            drive = jax.lax.conv_general_dilated(
                images, weights, (2, 2), [(1, 1)] * 2, None, None, layout
            )
        x = jax.nn.softplus(drive + bias)
    return optax.softmax_cross_entropy_with_integer_labels(x @ readout, labels).mean()


def step(state: Any, x: Array, labels: Array) -> Any:
    changes, moments = ADAM.update(jax.grad(loss)(state[0], x, labels), state[1])
    return optax.apply_updates(state[0], changes), moments


def epoch(state: Any, inputs: Array, labels: Array) -> Any:
    order = jax.random.permutation(jax.random.key(0), len(inputs)).reshape(-1, BATCH)
    return jax.lax.scan(lambda s, rows: (step(s, inputs[rows], labels[rows]), None), state, order)[
        0
    ]


def plain_epoch(network: Network, inputs: Array, labels: Array) -> Callable[[], Any]:
    """An epoch from these weights that is ready to run, under the same compiler options as ours."""
    weights = [w.T if w.ndim == 2 else w for w in network.weights]
    parameters = jax.device_put(
        (list(zip(weights, network.biases, strict=True)), network.readout.T)
    )
    start = parameters, ADAM.init(parameters)
    if network.weights[0].ndim == 2:
        return partial(Compiled(epoch), start, inputs, labels)
    # Inside a loop, XLA runs the gradient's convolutions very slowly.
    compiled, steps = Compiled(step), len(inputs) // BATCH
    batches = list(zip(jnp.split(inputs, steps), jnp.split(labels, steps), strict=True))
    return lambda: reduce(lambda state, batch: compiled(state, *batch), batches, start)
