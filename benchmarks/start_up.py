"""How long `disinhibit train` takes on the digits, beside a plain JAX script that does the same.

    python benchmarks/start_up.py

The commands are timed in turn, round after round. Each round starts with an empty cache.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import typer
from record import record

HERE = Path(__file__).resolve().parent
CLI = ["-m", "disinhibit"]
COMMANDS = {
    "plain JAX script": [str(HERE / "plain_digits.py")],
    "train, cold": [*CLI, "train"],
    "train, cached": [*CLI, "train"],
    "train, another --k-p": [*CLI, "train", "--k-p=0.3"],
    "verify, cold": [*CLI, "verify"],
    "train one epoch of a recurrent microcircuit, cold": [
        *CLI,
        "train",
        "--epochs=1",
        "--hidden=64",
        f"--microcircuit={HERE}/recurrent_cells.py:Recurrent",
    ],
}


def one_round() -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"DISINHIBIT_CACHE": folder}
        for command in COMMANDS.values():
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *command],
                cwd=folder,
                env=environment,
                check=True,
                capture_output=True,
            )
            seconds.append(time.perf_counter() - started)
    return seconds


def main(rounds: int = 3) -> None:
    timed = [one_round() for _ in range(rounds)]
    rows = [
        [
            name,
            statistics.median(times[i] for times in timed),
            statistics.median(times[i] / times[0] for times in timed),
        ]
        for i, name in enumerate(COMMANDS)
    ]
    record("start_up", [["command", "seconds", "ratio"], *rows])


if __name__ == "__main__":
    typer.run(main)
