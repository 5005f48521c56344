"""The cost of a learning step on real data and trained weights, in steps of plain JAX backprop.

    disinhibit sweep benchmarks/speed.toml
    python benchmarks/speed.py runs/speed

Each run goes on from its checkpoint, and the baseline from that of backprop's run.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import typer
from jax import Array
from plain_backprop import BATCH, plain_epoch
from record import in_turns, record

from eqx_impl import Microcircuit
from eqx_impl._support.compiling import Compiled
from eqx_impl.runs.checkpoint import read_checkpoint
from eqx_impl.runs.run_folder import CHECKPOINT, read_config
from eqx_impl.sweeps.grid import read_entries
from eqx_impl.training import Settings, load_model
from eqx_impl.training.building import Blueprint, initial_state, make_trainer
from eqx_impl.training.epoch import probe_stability, train_epoch
from eqx_impl.training.evaluation import original_data
from eqx_impl.training.own_parts import Parts

Cells = dict[str, Array]
Timed = tuple[str, int, Callable[[], Any]]  # What differs from the run, its steps, and its epoch.

_SHOWN = ("rule", "feedback", "alpha", "assembly", "epochs")


class WrittenPair(Microcircuit):
    """The paper's pair, without its closed form."""

    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        return {
            "exc": (drive - r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }


def runs_by_network(sweep: Path) -> dict[str, list[Path]]:
    """The folders of speed.toml by their layers, with backprop's first."""
    groups: dict[str, list[Path]] = {}
    cells = read_entries(Path(__file__).with_name("speed.toml"), 1, {})
    for cell in sorted(cells, key=lambda cell: cell.settings.rule != "backprop"):
        layers = ",".join(map(str, cell.settings.conv + cell.settings.hidden))
        groups.setdefault(layers, []).append(sweep / cell.name)
    return groups


def variants(run: Path, inputs: Array, labels: Array, samples: int) -> Iterator[Timed]:
    """The run itself, and other ways to take its steps."""
    config = read_config(run)
    settings = config.settings

    def timed(name: str, steps: int = 0, parts: Parts = Parts(), **changes: Any) -> Timed:
        own = settings.replace(epochs=2 * settings.epochs, **changes)  # A cosine must not be at 0.
        trainer = make_trainer(own, config.encoding, parts, samples)
        like = initial_state.prepare(trainer, Blueprint.of(own, config.encoding))
        state = jax.device_put(read_checkpoint(run / CHECKPOINT, like)[0])
        rows = slice(steps * BATCH or None)
        epoch = partial(Compiled(train_epoch), trainer, state, inputs[rows], labels[rows])
        return name, len(inputs[rows]) // BATCH, epoch

    yield timed("")
    if settings.feedback_norm == "probe":
        yield timed("exact norm", feedback_norm="exact")
    elif settings.is_layered and not settings.conv:
        yield timed("tolerance 1e-4", tolerance=1e-4)
    elif (settings.rule, settings.feedback) == (Settings().rule, Settings().feedback):
        yield timed("from its equations", 20, Parts(microcircuit=WrittenPair()))
        yield timed("ode solver", 1, solver="ode")
        _, _, epoch = timed("", 1)
        state, _, probe = epoch()
        circuit = make_trainer(settings, config.encoding).circuit
        yield (
            "the stability check, once an epoch",
            1,
            partial(probe_stability, circuit, state.network, probe),
        )


def main(sweep: Path, rounds: int = 11) -> None:
    rows: list[list[object]] = [["layers", *_SHOWN, "variant", "milliseconds", "ratio"]]
    for layers, runs in runs_by_network(sweep).items():
        data, baseline = original_data(runs[0]).train, load_model(runs[0])
        steps = 5 if baseline.settings.conv else 100
        inputs, labels = jax.device_put([array[: steps * BATCH] for array in data])
        plain = "plain JAX", steps, plain_epoch(baseline.network, inputs, labels)
        entries = [(runs[0], plain)]
        entries += [
            (run, v) for run in runs for v in variants(run, inputs, labels, len(data.inputs))
        ]
        times = in_turns([epoch for _, (_, _, epoch) in entries], rounds)
        for (run, (name, own_steps, _)), (seconds, ratio) in zip(entries, times, strict=True):
            shown = map(read_config(run).settings.value, _SHOWN)
            rows.append(
                [layers, *shown, name, 1000 * seconds / own_steps, ratio * steps / own_steps]
            )
    record("speed", rows)


if __name__ == "__main__":
    typer.run(main)
