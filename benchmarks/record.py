"""What the scripts share: timing in turns, and the file that holds their results."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from eqx_impl._support.files import write_text
from eqx_impl._support.tables import csv_text, markdown_table

RESULTS = Path(__file__).parent / "results"


def record(name: str, rows: Sequence[Sequence[object]]) -> None:
    """Print rows, the header first, and write them to `results/NAME.csv`."""
    texts = [[f"{x:.4g}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    write_text(RESULTS / f"{name}.csv", csv_text(texts))
    print(markdown_table(texts), end="\n\n", flush=True)


def in_turns(functions: Sequence[Callable[[], object]], rounds: int) -> list[tuple[float, float]]:
    """Each function's median seconds, and its median ratio to the first of its own round.

    So a machine whose speed drifts still gives fair ratios. A first round warms up.
    """
    seconds = np.empty((rounds + 1, len(functions)))
    for turn, place in np.ndindex(seconds.shape):
        started = time.perf_counter()
        jax.block_until_ready(functions[place]())
        seconds[turn, place] = time.perf_counter() - started
    times, ratios = np.median([seconds[1:], seconds[1:] / seconds[1:, :1]], axis=1).tolist()
    return list(zip(times, ratios, strict=True))
