"""The stream of examples/lif.toml beside C and Brian 2: speed, and agreement on the same noise.

    taskset -c 0 python benchmarks/lif_speed.py build/brian/bin/python --dataset mnist

stream_speed.py says how to set Brian 2 up, and how the networks are trained first.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import typer
from record import in_turns, record
from stream_speed import (
    STIMULI,
    Row,
    built,
    differing_spikes,
    distance,
    example,
    in_brian,
    ours,
    timed,
)

from disinhibit import CalibratingRule, IntegrateAndFire, Settings
from eqx_impl._support.compiling import Compiled
from eqx_impl.data.dataset import Dataset, prepare
from eqx_impl.data.sources import read_source
from eqx_impl.simulation.noise import GENERATOR, normals, random_numbers
from eqx_impl.training.epoch import run_epoch
from eqx_impl.training.streaming import NOISE, StreamTrainer

RULE = dataclasses.asdict(CalibratingRule())
GENERATORS = ("threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg")
ROUNDS = 7


def in_c(problem: dict[str, Any], given: np.ndarray | None = None) -> Callable[[], dict[str, Any]]:
    (cells, inputs), outputs = problem["weights"].shape, len(problem["readout"])
    sizes = {"N": cells, "INPUTS": inputs, "OUTPUTS": outputs}
    sizes |= {name.upper(): int(problem[name]) for name in ("waiting", "taught")}
    numbers = {name: problem[name] for name in ("alpha", "rate", "readout_rate", "decay")}
    numbers |= RULE | {"sigma": IntegrateAndFire().sigma}
    loop = built("lif.c", sizes | {name.upper(): f"{x:e}f" for name, x in numbers.items()})
    noise = None if given is None else np.array(given, "float32", order="C")

    def run() -> dict[str, Any]:
        names = "inputs", "targets", "weights", "biases", "readout", "backward"
        arrays = {name: np.array(problem[name], "float32", order="C") for name in names}
        inputs, targets, *weights = (x.ctypes for x in arrays.values())
        loop(
            len(arrays["inputs"]),
            inputs,
            targets,
            None if noise is None else noise.ctypes,
            *weights,
        )
        return arrays

    return run


def speeds(brian: Path, data: Dataset) -> Iterator[Row]:
    _, (trainer, state, _), problem = ours(example("lif"), data, STIMULI)
    batch = jax.device_put([x[:STIMULI] for x in data.train])
    c, own = in_turns([in_c(problem), partial(run_epoch, trainer, state, *batch)], ROUNDS)
    times = own[0], c[0], float(in_brian(brian, "lif", problem | RULE)["seconds"])
    yield ["milliseconds for a stimulus", *(1000 * x / STIMULI for x in times)]

    larger = example("lif", hidden=2560, readout_rate=1e-4)
    _, (*wide, _), wide_problem = ours(larger, data, STIMULI)
    passes = [partial(run_epoch, *one, *batch) for one in ((trainer, state), wide)]
    loops = [in_c(problem), in_c(wide_problem)]
    ratios = (in_turns(pair, ROUNDS)[1][1] for pair in (passes, loops))
    yield ["time for ten times the cells", *ratios, ""]
    for stimuli in (STIMULI, 10 * STIMULI):
        program = run_epoch.wait(trainer, state, *(x[:stimuli] for x in data.train))
        megabytes = program.memory_analysis().temp_size_in_bytes / 1e6  # type: ignore[union-attr]
        yield [f"working memory for {stimuli} stimuli (MB)", megabytes, "", ""]


def generators() -> Iterator[Row]:
    """The normal numbers of one stimulus alone, by each of JAX's generators and in our way."""

    def milliseconds(draw: Callable[..., jax.Array], generator: str) -> float:
        def many(key: jax.Array) -> jax.Array:
            def one(n: jax.Array, before: jax.Array) -> jax.Array:
                return before + draw(jax.random.fold_in(key, n), before.shape, before.dtype)

            return jax.lax.fori_loop(0, 200, one, jnp.zeros((200, 512)))

        return 5 * timed(partial(Compiled(many), jax.random.key(0, impl=generator)))[0]

    for name in GENERATORS:
        yield [
            f"noise by jax.random.normal, {name} (ms)",
            milliseconds(jax.random.normal, name),
            "",
            "",
        ]
    yield [f"noise by Box and Muller, {GENERATOR} (ms)", milliseconds(normals, GENERATOR), "", ""]


def agreement(brian: Path, data: Dataset, stimuli: int = 20) -> Iterator[Row]:
    """A small network in float64. C has float32, in which a spike can fall a step apart."""
    with jax.enable_x64(True):
        settings = example("lif", hidden=16, dtype="float64")
        _, (trainer, state, _), problem = ours(settings, data, stimuli)
        system = dataclasses.replace(trainer.template, network=state.network)
        learn, steps, seen = Compiled(StreamTrainer.learn), len(trainer.stream.onsets), []
        lessons = zip(problem["inputs"][:, None], problem["targets"][:, None], strict=True)
        for number, (x, target) in enumerate(lessons):
            key = jax.random.key(number)
            state, history = learn(trainer, state, x, target, key)
            drawn = random_numbers(system, jax.random.fold_in(key, NOISE), steps, x, ())
            seen.append((history.spikes, drawn))
        spikes, noise = jax.tree.map(lambda *parts: np.concatenate(parts), *seen)
        given = {"normal_exc": noise["exc_1"], "normal_inh": noise["inh_1"], "record": True}
        peers = (
            in_c(problem, np.hstack([noise["exc_1"], noise["inh_1"]]))(),
            in_brian(brian, "lif", problem | RULE | given),
        )
        apart = [distance(problem, state.network, peer) for peer in peers]
    yield ["relative difference of the weight change", "", *apart]
    for name in ("exc", "inh"):
        yield differing_spikes(name, spikes[f"{name}_1"] > 0, peers[1][name])


def main(brian: Path, dataset: str = "mnist") -> None:
    settings = Settings(dataset=dataset)
    data = prepare(read_source(settings), settings)
    rows = [*speeds(brian, data), *generators(), *agreement(brian, data)]
    record("lif_speed", [["measure", "ours", "c", "brian2"], *rows])


if __name__ == "__main__":
    typer.run(main)
