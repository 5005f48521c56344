"""The cost of a learning step on Fashion-MNIST, in steps of plain JAX backprop.

    python benchmarks/speed.py --dataset FOLDER --sweep runs/table1

All variants are timed in turn, round after round, and each is divided by the baseline of its own
round, so that a machine whose speed drifts still gives fair ratios.
"""

import resource
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import optax
import typer

from eqx_impl._support.compiling import Compiled
from eqx_impl._support.tables import markdown_table
from eqx_impl.data.dataset import Dataset, prepare
from eqx_impl.data.sources import read_source
from eqx_impl.runs.checkpoint import read_checkpoint
from eqx_impl.runs.run_folder import CHECKPOINT, RESULT
from eqx_impl.sweeps.grid import Cell, table1_cells
from eqx_impl.training import Settings, train
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import train_epoch

BATCH = 100
STEPS = {"direct": 60, "ode": 2}
ADAM = optax.adam(1e-3)


class Variant(NamedTuple):
    name: str
    steps: int
    runs: dict[str, Callable[[], Any]]  # With fresh and with trained weights.
    compile_seconds: float
    megabytes: float


def plain_epoch(state: Any, inputs: jax.Array, labels: jax.Array) -> Any:
    """The baseline, which uses nothing of this project but the same compiler options."""

    def loss(parameters: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        layers, readout = parameters
        for weights, bias in layers:
            x = jax.nn.softplus(x @ weights + bias)
        return optax.softmax_cross_entropy_with_integer_labels(x @ readout, y).mean()

    def step(state: Any, rows: jax.Array) -> tuple[Any, None]:
        parameters, moments = state
        changes, moments = ADAM.update(
            jax.grad(loss)(parameters, inputs[rows], labels[rows]), moments
        )
        return (optax.apply_updates(parameters, changes), moments), None

    order = jax.random.permutation(jax.random.key(0), len(inputs))
    return jax.lax.scan(step, state, order.reshape(-1, BATCH))[0]


def build(
    name: str, epoch: Any, states: dict[str, Any], data: Dataset, steps: int, *trainer: Any
) -> Variant:
    batches = jax.device_put([array[: steps * BATCH] for array in data.train])
    states = jax.device_put(states)
    started = time.perf_counter()
    program = Compiled(epoch)
    memory = program.wait(*trainer, states["fresh"], *batches).memory_analysis()
    seconds = time.perf_counter() - started
    runs: dict[str, Any] = {
        key: partial(program, *trainer, state, *batches) for key, state in states.items()
    }
    return Variant(name, steps, runs, seconds, memory.temp_size_in_bytes / 1e6)


def variants(cells: list[Cell], sweep: Path, data: Dataset) -> list[Variant]:
    """The baseline first. Each variant's trained state is that of its own run in Table 1."""
    built = []
    for cell in cells:
        settings, folder = cell.settings, sweep / cell.name
        if not (folder / RESULT).exists():
            train(settings, out=folder, resume=True)
        fresh = start_training(settings, data.encoding)[1]
        states = {"fresh": fresh, "trained": read_checkpoint(folder / CHECKPOINT, fresh)[0]}
        if settings.rule == "backprop":
            plain = {key: plain_state(state.network) for key, state in states.items()}
            built.append(build("plain JAX backprop", plain_epoch, plain, data, STEPS["direct"]))
        is_default = (settings.rule, settings.feedback) == ("exact", "per-sample")
        for solver in ("direct", "ode") if is_default else ("direct",):
            trainer = start_training(settings.replace(solver=solver), data.encoding)[0]
            name = f"{solver}, {settings.rule}, {settings.feedback}"
            name = "our backprop" if settings.rule == "backprop" else name
            built.append(build(name, train_epoch, states, data, STEPS[solver], trainer))
    return built


def plain_state(network: Any) -> Any:
    layers = [(w.T, b) for w, b in zip(network.weights, network.biases, strict=True)]
    parameters = (layers, network.readout.T)
    return parameters, ADAM.init(parameters)


def milliseconds(variant: Variant, weights: str) -> float:
    started = time.perf_counter()
    jax.block_until_ready(variant.runs[weights]())
    return 1000 * (time.perf_counter() - started) / variant.steps


def report(built: list[Variant], rounds: int) -> str:
    rows = [[variant.name] for variant in built]
    for weights in ("fresh", "trained"):
        _warm_up, *timed = ([milliseconds(v, weights) for v in built] for _ in range(rounds + 1))
        for index, row in enumerate(rows):
            row.append(f"{statistics.median(times[index] for times in timed):.2f}")
            row.append(f"{statistics.median(times[index] / times[0] for times in timed):.2f}")
    for row, variant in zip(rows, built, strict=True):
        row += [f"{variant.compile_seconds:.1f}", f"{variant.megabytes:.0f}"]
    header = ["", "fresh, ms", "ratio", "trained, ms", "ratio", "compile, s", "scratch, MB"]
    return markdown_table([header, *rows])


def main(
    dataset: Annotated[str, typer.Option(help="Fashion-MNIST, by name or path.")] = "fashion-mnist",
    sweep: Annotated[Path, typer.Option(help="Table 1's runs. Missing ones are trained.")] = Path(
        "runs/table1"
    ),
    rounds: Annotated[int, typer.Option(min=1)] = 21,
) -> None:
    settings = Settings(dataset=dataset)
    data = prepare(read_source(settings), settings)
    cells = [
        c
        for c in table1_cells(1, {"fashion-mnist": dataset})
        if c.labels["dataset"] == "fashion-mnist"
    ]
    for depth in (1, 3):
        built = variants([c for c in cells if len(c.settings.hidden) == depth], sweep, data)
        print(f"Hidden layers: {depth}\n\n{report(built, rounds)}\n", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(
        f"Peak memory of this process, with every variant loaded: {peak:.0f} MB (as Linux counts)"
    )


if __name__ == "__main__":
    typer.run(main)
