"""The cost of a convolutional learning step, in steps of plain JAX backprop of the same network.

    python benchmarks/conv_speed.py

The network is CIFAR-10's: channels 32, 64 and 128, kernel 3, stride 2, then 256 dense units. Its
weights are fresh, and the images are random. The variants are timed in turn, round after round.
"""

import statistics
import time
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
import typer

from eqx_impl._support.compiling import Compiled
from eqx_impl._support.tables import markdown_table
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import train_epoch

BATCH, STEPS, ADAM = 100, 5, optax.adam(1e-3)
SETTINGS = Settings(conv=(32, 64, 128), kernel=(3,))


def plain_step(state: Any, inputs: jax.Array, labels: jax.Array) -> Any:
    """Compiled by itself, since inside a loop XLA runs the gradient's convolutions very slowly."""

    def loss(parameters: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        (*kernels, dense), biases, readout = parameters
        x = x.reshape(-1, 32, 32, 3)
        for kernel, bias in zip(kernels, biases, strict=False):
            layout = ("NHWC", "OHWI", "NHWC")
            drive = jax.lax.conv_general_dilated(
                x, kernel, (2, 2), [(1, 1)] * 2, None, None, layout
            )
            x = jax.nn.softplus(drive + bias)
        x = jax.nn.softplus(x.reshape(len(x), -1) @ dense.T + biases[-1])
        return optax.softmax_cross_entropy_with_integer_labels(x @ readout.T, y).mean()

    changes, moments = ADAM.update(jax.grad(loss)(state[0], inputs, labels), state[1])
    return optax.apply_updates(state[0], changes), moments


def plain_epoch(step: Any, state: Any, batches: list[Any]) -> Any:
    for batch in batches:
        state = step(state, *batch)
    return state


def epochs(outputs: int) -> dict[str, Any]:
    images = np.random.default_rng(0).integers(256, size=(800, 32, 32, 3), dtype=np.uint8)
    data = prepare(
        from_arrays(images, np.arange(800) % outputs), SETTINGS.replace(task="classification")
    )
    batches = jax.device_put([array[: BATCH * STEPS] for array in data.train])
    network = start_training(SETTINGS.replace(rule="backprop"), data.encoding)[1].network
    parameters = network.weights, network.biases, network.readout
    each = list(zip(*(jax.numpy.split(array, STEPS) for array in batches), strict=True))
    state = parameters, ADAM.init(parameters)
    found: dict[str, Any] = {"plain": partial(plain_epoch, Compiled(plain_step), state, each)}
    for norm in ("exact", "probe"):
        start = start_training(SETTINGS.replace(feedback_norm=norm), data.encoding)
        found[norm] = partial(Compiled(train_epoch), *start, *batches)
    return found


def milliseconds(epoch: Any) -> float:
    started = time.perf_counter()
    jax.block_until_ready(epoch())
    return 1000 * (time.perf_counter() - started) / STEPS


def main(rounds: int = 5) -> None:
    rows = [["outputs", "plain backprop, ms", "exact norm, ratio", "probe, ratio"]]
    for outputs in (10, 100):
        variants = epochs(outputs).values()
        _warm_up, *timed = (list(map(milliseconds, variants)) for _ in range(rounds + 1))
        ratios = (statistics.median(times[i] / times[0] for times in timed) for i in (1, 2))
        plain = statistics.median(times[0] for times in timed)
        rows.append([str(outputs), f"{plain:.1f}", *(f"{ratio:.1f}" for ratio in ratios)])
    print(markdown_table(rows))


if __name__ == "__main__":
    typer.run(main)
