import csv
import statistics
from pathlib import Path

import pytest

from eqx_impl import InputError
from eqx_impl.sweeps.grid import read_entries, table1_entries
from eqx_impl.training import train
from tests.support import blobs_file, run_cli

GRID = """
seeds = 2
[settings]
dataset = "blobs.npz"
hidden = 8
rule = "backprop"
epochs = 3
[grid]
learning_rate = [0.02, 1e30]
"""


def grid_file(folder, text=GRID):
    blobs_file(folder)
    (folder / "grid.toml").write_text(text)
    return folder / "grid.toml"


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_table1_has_twenty_settings_and_backprop_has_no_feedback(tmp_path):
    entries = table1_entries(3, {"mnist": str(tmp_path)})
    assert len({entry.name for entry in entries}) == 60
    assert list(entries[0].labels.items()) == [
        ("dataset", "mnist"),
        ("hidden_layers", "1"),
        ("rule", "backprop"),
        ("feedback", ""),
    ]
    assert {entry.settings.dataset for entry in entries} == {str(tmp_path), "fashion-mnist"}
    assert [entry.name for entry in table1_entries(2, {}, epochs=9)] == [
        entry.name for entry in entries[:40]
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid]\nrul = ['exact']", "Did you mean 'rule'"),
        ("seed = 3", "Did you mean 'seeds'"),
        ("seeds = 0", "seeds must be"),
        ("[grid]\nrule = []", "empty"),
        ("grid = 3", "tables"),
    ],
)
def test_a_wrong_sweep_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"grid.toml.*{message}"):
        read_entries(grid_file(tmp_path, text), None, {})


@pytest.mark.slow
def test_a_local_sweep_outlives_failed_runs_and_skips_finished_ones(tmp_path):
    out = tmp_path / "sweep"
    result = run_cli("sweep", grid_file(tmp_path), "--out", out, "--workers=1", status=1)
    assert result.stderr.count("non-finite") == 2
    accuracies = [float(row["test_accuracy"]) for row in table(out / "results.csv")]
    assert (
        f"{statistics.mean(accuracies):.2f} ± {statistics.stdev(accuracies):.2f}" in result.stdout
    )
    assert [row["runs"] for row in table(out / "summary.csv")] == ["2", "0"]
    assert (out / "summary.md").read_text() in result.stdout
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")

    written = {path: path.stat().st_mtime_ns for path in out.glob("*/*.json*")}
    again = run_cli("sweep", grid_file(tmp_path, GRID.replace(", 1e30", "")), "--out", out)
    assert "2 finished, 0 to train" in again.stderr
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_a_results_file_that_cannot_be_replaced_only_draws_a_warning(tmp_path, monkeypatch):
    replace = Path.replace

    def held_open(path, target):
        if target.name == "results.csv":
            raise PermissionError(13, "Permission denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held_open)
    grid = grid_file(tmp_path, GRID.replace(", 1e30", ""))
    result = run_cli("sweep", grid, "--out", tmp_path / "sweep", "--workers=1")
    assert "results.csv: Permission denied" in result.stderr
    assert [row["runs"] for row in table(tmp_path / "sweep" / "summary.csv")] == ["2"]


def test_a_cosine_is_not_stretched_and_another_device_trains_nothing_again(tmp_path):
    text = (
        GRID.replace(", 1e30", "")
        .replace("seeds = 2", "")
        .replace("[grid]", "schedule = 'cosine'\n[grid]")
    )
    (entry,) = read_entries(grid := grid_file(tmp_path, text), None, {})
    train(entry.settings, out=tmp_path / "out" / entry.name)
    refusal = run_cli("sweep", grid, "--epochs=5", "--out", tmp_path / "out", status=2)
    assert "another experiment" in refusal.stderr
    grid_file(tmp_path, text.replace("[grid]", "device = 'cpu'\n[grid]"))
    assert "1 finished, 0 to train" in run_cli("sweep", grid, "--out", tmp_path / "out").stderr
