import csv
import json
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from eqx_impl import InputError
from eqx_impl.sweeps.grid import read_cells, table1_cells
from eqx_impl.sweeps.sweep import run_sweep
from tests.support import assert_same_run, blobs_file, flags, metrics_of, run_cli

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


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def test_table1_has_twenty_settings_and_backprop_has_no_feedback(tmp_path):
    cells = table1_cells(3, {"mnist": str(tmp_path)})
    assert len({cell.name for cell in cells}) == 60
    assert list(cells[0].labels.items()) == [
        ("dataset", "mnist"),
        ("hidden_layers", "1"),
        ("rule", "backprop"),
        ("feedback", ""),
    ]
    assert {cell.settings.dataset for cell in cells} == {str(tmp_path), "fashion-mnist"}
    assert [cell.name for cell in table1_cells(2, {}, epochs=9)] == [
        cell.name for cell in cells[:40]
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
        read_cells(grid_file(tmp_path, text), None, {})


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


def test_a_real_cluster_loses_a_worker_and_no_result(tmp_path):
    text = GRID.replace(", 1e30", "").replace("epochs = 3", "epochs = 300")
    cells, out = read_cells(grid_file(tmp_path, text), 3, {}), tmp_path / "sweep"
    contact = tmp_path / "scheduler.json"
    local = [
        "--host=127.0.0.1",
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
        f"--scheduler-file={contact}",
    ]

    with ThreadPoolExecutor(1) as pool, ExitStack() as cluster:

        def start(*arguments):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *arguments, *local], cwd=tmp_path
            )
            cluster.callback(process.wait)
            cluster.callback(process.kill)
            return process

        start("scheduler", "--port=0")
        workers = [start("worker", "--nthreads=1", "--no-nanny") for _ in range(2)]
        address = json.loads(wait_for(lambda: contact.exists() and contact.read_text()))["address"]
        sweep = pool.submit(run_sweep, cells, out, address)

        def run_in_progress():
            locks = [
                f.path
                for f in psutil.Process(workers[0].pid).open_files()
                if f.path.endswith(".lock")
            ]
            folders = [
                out / cell.name for cell in cells if any(cell.name in lock for lock in locks)
            ]
            return [
                f
                for f in folders
                if (f / "metrics.jsonl").exists() and 0 < len(metrics_of(f)) < 200
            ]

        (interrupted,) = wait_for(run_in_progress)
        workers[0].kill()
        assert not (interrupted / "result.json").exists()
        _, failures = sweep.result(timeout=300)

    assert not failures
    assert [row["seed"] for row in table(out / "results.csv")] == ["0", "1", "2"]
    run_cli("train", *flags(config=interrupted / "config.json", out=tmp_path / "alone"))
    assert_same_run(interrupted, tmp_path / "alone")
