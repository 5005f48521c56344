"""Where the time of a learning step goes on a CPU, with a run's trained weights.

    python benchmarks/step_profile.py RUN [--solver ode]

Each compiled operation counts with its median duration. Operations are grouped by their kind, the
shape of their result, and how many loops they lie in below the loop over batches.
"""

import gzip
import json
import re
import statistics
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import jax
import typer

from eqx_impl._support.tables import markdown_table
from eqx_impl.runs.checkpoint import read_checkpoint
from eqx_impl.runs.run_folder import CHECKPOINT, read_config
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import run_epoch
from eqx_impl.training.evaluation import original_data


def main(run: Path, solver: str = "direct", lines: int = 12) -> None:
    config, steps = read_config(run), 1 if solver == "ode" else 30
    trainer, fresh = start_training(config.settings.replace(solver=solver), config.encoding)
    batches = [array[: steps * config.settings.batch_size] for array in original_data(run).train]
    arguments = jax.device_put((read_checkpoint(run / CHECKPOINT, fresh)[0], *batches))
    program = run_epoch.wait(trainer, *arguments)
    jax.block_until_ready(run_epoch(trainer, *arguments))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            jax.block_until_ready(run_epoch(trainer, *arguments))
        trace = gzip.decompress(next(Path(folder).rglob("perfetto_trace.json.gz")).read_bytes())

    durations = defaultdict(list)
    for event in json.loads(trace)["traceEvents"]:
        if "hlo_op" in event.get("args", {}) and not event["name"].startswith(("while", "cond")):
            durations[event["name"]].append(event["dur"])
    definitions = dict(re.findall(r"%(\S+) = (.*)", program.as_text() or ""))
    time: defaultdict[tuple[str, ...], float] = defaultdict(float)
    calls: Counter[tuple[str, ...]] = Counter()
    for name, values in durations.items():
        source = definitions[name].partition("op_name=")[2]
        kind = "product" if "dot_general" in source or name.startswith("dot") else "other"
        loops = max(0, source.count("while/body") - (steps > 1))
        group = (kind, re.split("[{ ]", definitions[name])[0], str(loops))
        time[group] += statistics.median(values) * len(values)
        calls[group] += len(values)

    total = sum(time.values())
    rows = [
        [*group, f"{calls[group] / steps:.1f}", f"{100 * time[group] / total:.0f}"]
        for group in sorted(time, key=lambda group: -time[group])[:lines]
    ]
    print(markdown_table([["kind", "result", "loops", "calls per step", "% of time"], *rows]))
    print(f"{total / steps / 1000:.1f} ms per step")


if __name__ == "__main__":
    typer.run(main)
