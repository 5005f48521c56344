"""A real scheduler and real workers, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from eqx_impl import InputError
from eqx_impl.runs.run_folder import locked
from eqx_impl.sweeps import sweep as sweeping
from eqx_impl.sweeps.grid import read_entries
from eqx_impl.sweeps.sweep import run_sweep
from tests.eqx_impl.sweeps.test_sweep import GRID, grid_file, table
from tests.support import COMMAND, assert_same_run, flags, metrics_of, run_cli

ONE_RATE = GRID.replace(", 1e30", "")


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and a function that starts a worker."""
    contact = tmp_path / "scheduler.json"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    # By default Dask gives up on a task at its fourth death. At the first, the tests are quicker.
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with ExitStack() as processes:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, f"--scheduler-file={contact}"]
            process = subprocess.Popen([*command, *local], cwd=tmp_path, env=environment)
            processes.callback(process.wait)
            processes.callback(process.kill)
            return process

        start("scheduler", "--port=0")
        address = json.loads(wait_for(lambda: contact.exists() and contact.read_text()))["address"]
        yield address, lambda: start("worker", "--nthreads=1", "--no-nanny")


def epochs_of(run):
    return len(metrics_of(run)) if (run / "metrics.jsonl").exists() else 0


@pytest.mark.slow
def test_runs_outlive_preempted_workers(tmp_path, cluster):
    address, start_worker = cluster
    entries = read_entries(grid_file(tmp_path, ONE_RATE), 2, {}, epochs=300)
    out = tmp_path / "sweep"
    run = out / entries[0].name
    with ThreadPoolExecutor(1) as pool:
        sweep = pool.submit(run_sweep, entries, out, address)
        for _ in range(2):
            before, worker = sum(epochs_of(out / entry.name) for entry in entries), start_worker()
            wait_for(lambda n=before: sum(epochs_of(out / entry.name) for entry in entries) > n + 1)
            worker.kill()
        assert not (run / "result.json").exists()
        start_worker()
        assert not sweep.result(timeout=300)[1]
    assert [row["seed"] for row in table(out / "results.csv")] == ["0", "1"]
    run_cli("train", *flags(config=run / "config.json", out=tmp_path / "alone"))
    assert_same_run(run, tmp_path / "alone")


@pytest.mark.slow
def test_a_run_that_never_finishes_an_epoch_is_given_up(tmp_path, cluster, monkeypatch):
    monkeypatch.setattr(sweeping, "_MOST_FRUITLESS_STARTS", 1)
    address, start_worker = cluster
    entries, out = read_entries(grid_file(tmp_path, ONE_RATE), 1, {}), tmp_path / "sweep"
    with ThreadPoolExecutor(1) as pool, locked(out / entries[0].name):
        sweep, worker = pool.submit(run_sweep, entries, out, address), start_worker()
        wait_for(lambda: sweeping.fruitless_starts(out / entries[0].name))
        worker.kill()
        assert "died before" in sweep.result(timeout=300)[1][entries[0].name]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_the_worker_and_frees_the_run(tmp_path, cluster):
    address, start_worker = cluster
    start_worker()
    grid, out = grid_file(tmp_path, ONE_RATE), tmp_path / "sweep"
    run = out / read_entries(grid, 1, {})[0].name
    command = ["sweep", grid, *flags(seeds=1, epochs=10**6, out=out, scheduler=address)]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for _ in range(2):  # The rerun is accepted, and goes on.
        before = epochs_of(run)
        with subprocess.Popen([*COMMAND, *command]) as sweep:
            wait_for(lambda n=before: epochs_of(run) > n + 1 or sweep.poll() is not None)
            sweep.send_signal(signal.SIGINT)
        assert sweep.returncode == 130

        def is_free():
            try:
                with locked(run):
                    return True
            except InputError:
                return False

        wait_for(is_free)
