"""The committed results are what their commands write."""

import csv
import re
from pathlib import Path

import pytest

from eqx_impl.sweeps.grid import read_entries, table1_entries

BENCHMARKS = Path(__file__).parent.parent / "benchmarks"
SWEEPS = [
    "table1",
    *sorted(path.stem for path in BENCHMARKS.glob("*.toml") if path.stem != "speed"),
]


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_s_results_have_its_columns_and_its_runs(name):
    is_preset = name == "table1"
    entries = (
        table1_entries(10, {}) if is_preset else read_entries(BENCHMARKS / f"{name}.toml", None, {})
    )
    with (BENCHMARKS / "results" / f"{name}.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    scores = ["test_accuracy", "validation_accuracy", "unsettled", "train_seconds"]
    assert header == [*entries[0].labels, "seed", *scores]
    runs = [[*entry.labels.values(), str(entry.settings.seed)] for entry in entries]
    assert sorted(row[: -len(scores)] for row in rows) == sorted(runs)


def test_every_result_has_its_command():
    named = set(re.findall(r"[\w-]+", (BENCHMARKS / "README.md").read_text("utf-8")))
    assert {path.stem for path in (BENCHMARKS / "results").rglob("*.*")} - {*SWEEPS} <= named
