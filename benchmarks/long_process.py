"""Memory and memory mappings of one process that trains again and again. Needs Linux.

    python benchmarks/long_process.py constants|optimisers|study

`constants` changes the gains in each call, `optimisers` passes a new Optax optimiser, which is
compiled each time, and `study` is `tune`. Each run is 8 pairs for an epoch of the digits.
"""

import gc
import logging
import tempfile
import time
from itertools import count
from pathlib import Path
from typing import Literal

import optax
import psutil
import typer

from eqx_impl.sweeps.tune import tune
from eqx_impl.training import Settings, train


def main(kind: Literal["constants", "optimisers", "study"], calls: int = 300) -> None:
    logging.disable(logging.WARNING)
    settings, finished, started = Settings(hidden=(8,), epochs=1), count(1), time.perf_counter()

    def report(_: object = None) -> None:
        if (done := next(finished)) in (1, 10) or done % 50 == 0:
            gc.collect()
            mappings = len(Path("/proc/self/maps").read_bytes().splitlines())
            megabytes, seconds = (
                psutil.Process().memory_info().rss / 1e6,
                time.perf_counter() - started,
            )
            print(f"{done}: {mappings} mappings, {megabytes:.0f} MB, {seconds:.0f} s", flush=True)

    if kind == "study":
        with tempfile.TemporaryDirectory() as folder:
            tune(settings, Path(folder), calls, on_trial=report)
        return
    for call in range(calls):
        if kind == "constants":
            report(train(settings.replace(k_p=0.2 + call / calls)))
        else:  # Backprop, since its epoch is the quickest to compile 300 times.
            optimiser = optax.adam(1e-3 * (1 + call / calls))
            report(train(settings.replace(rule="backprop"), optimiser=optimiser))


if __name__ == "__main__":
    typer.run(main)
