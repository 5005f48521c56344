"""The cost of a step with layered feedback, in steps of plain JAX backprop of the same network.

    python benchmarks/layered_speed.py

The circuits are tonic pairs with the linear rule. Weights are fresh, and the inputs are random.
The variants are timed in turn, round after round.
"""

import statistics
import time
from functools import partial
from typing import Any

import jax
import numpy as np
import typer
from conv_speed import ADAM, BATCH, SETTINGS, plain_step
from conv_speed import plain_epoch as plain_batches
from speed import plain_epoch, plain_state

from eqx_impl._support.compiling import Compiled
from eqx_impl._support.tables import markdown_table
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import train_epoch

LAYERED: dict[str, Any] = {
    "task": "classification",
    "rule": "linear",
    "gamma_exc": -12,
    "gamma_inh": -12,
    "feedback": "layered",
    "alpha": 0.3,
    "weight_decay": 1e-3,
}
NETWORKS = {
    "3 dense layers": Settings(hidden=(256,) * 3),
    "30 dense layers": Settings(hidden=(256,) * 30),
    "3 convolutions": SETTINGS,
}


def epochs(settings: Settings, outputs: int, steps: int) -> list[Any]:
    """Plain backprop's, and ours."""
    shape, samples = (32, 32, 3) if settings.conv else (28, 28), 2 * BATCH * steps
    images = np.random.default_rng(0).integers(256, size=(samples, *shape), dtype=np.uint8)
    data = prepare(from_arrays(images, np.arange(samples) % outputs), settings)
    batches = jax.device_put([array[: BATCH * steps] for array in data.train])
    network = start_training(settings.replace(rule="backprop"), data.encoding)[1].network
    plain = partial(Compiled(plain_epoch), plain_state(network), *batches)
    if settings.conv:
        parameters = network.weights, network.biases, network.readout
        each = list(zip(*(jax.numpy.split(array, steps) for array in batches), strict=True))
        state = parameters, ADAM.init(parameters)
        plain = partial(plain_batches, Compiled(plain_step), state, each)
    start = start_training(settings, data.encoding)
    return [plain, partial(Compiled(train_epoch), *start, *batches)]


def seconds(epoch: Any) -> float:
    started = time.perf_counter()
    jax.block_until_ready(epoch())
    return time.perf_counter() - started


def main(rounds: int = 7, only: str = "") -> None:
    rows = [["network", "outputs", "plain backprop, ms", "layered, ms", "ratio"]]
    for name, settings in NETWORKS.items():
        steps = 40 if len(settings.hidden) == 3 else 5
        for outputs in (10, 100)[: 2 - (len(settings.hidden) > 3)] * (only in name):
            variants = epochs(settings.replace(**LAYERED), outputs, steps)
            _warm_up, *timed = (list(map(seconds, variants)) for _ in range(rounds + 1))
            times = (1000 * statistics.median(x) / steps for x in zip(*timed, strict=True))
            ratio = statistics.median(ours / plain for plain, ours in timed)
            rows.append([name, str(outputs), *(f"{x:.2f}" for x in (*times, ratio))])
    print(markdown_table(rows))


if __name__ == "__main__":
    typer.run(main)
