"""No interruption may lose or change a run."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

from eqx_impl import RunError
from eqx_impl.runs.checkpoint import read_checkpoint, write_checkpoint
from eqx_impl.runs.run_folder import locked
from eqx_impl.training import Settings, load_model, train
from tests.support import COMMAND, SMALL, assert_same_run, blobs, blobs_file, flags, run_cli

# Every slow variable, and the random state, must survive.
SETTINGS = SMALL | {"rule": "linear", "tangent": "running", "feedback": "learned", "epochs": 200}

KILL_DURING_A_WRITE = """
import os, signal, sys, numpy, cli
def half_a_file(file, **arrays):
    file.write(b"PK half of a checkpoint"); file.flush(); os.kill(os.getpid(), signal.SIGKILL)
numpy.savez = half_a_file
cli.app()
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return blobs_file(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, data):
    run = tmp_path_factory.mktemp("unbroken")
    run_cli("train", *flags(**SETTINGS, dataset=data, out=run))
    return run


@pytest.fixture
def copy(tmp_path, unbroken):
    return shutil.copytree(unbroken, tmp_path / "copy")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_real_kills_change_nothing(tmp_path, data, unbroken):
    arguments = ["train", *flags(**SETTINGS, dataset=data, out=tmp_path), "--resume"]
    # A handler, unlike an ignored signal, is not inherited: Ctrl-C then reaches the children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for kill, status in ((signal.SIGINT, 130), (signal.SIGTERM, -15), (signal.SIGKILL, -9)):
        with subprocess.Popen(
            [*COMMAND, *arguments],
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            next(line for line in process.stderr if line.startswith("epoch"))
            process.send_signal(kill)
            assert "Traceback" not in process.stderr.read()
        assert process.returncode == status
    assert subprocess.run([sys.executable, "-c", KILL_DURING_A_WRITE, *arguments]).returncode == -9
    assert list(tmp_path.glob(".*.partial"))
    assert 0 < len(load_model(tmp_path).history) < SETTINGS["epochs"]

    run_cli("train", "--resume", "--out", tmp_path)
    assert_same_run(tmp_path, unbroken)
    assert not list(tmp_path.glob(".*.partial"))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("file", ["checkpoint.npz", "metrics.jsonl"])
def test_a_full_disk_loses_nothing(tmp_path, data, unbroken, file):
    def fill_disk(metrics):
        if metrics["epoch"] == 3:
            (tmp_path / f".{file}.{os.getpid()}.partial").symlink_to("/dev/full")

    with pytest.raises(RunError, match="No space left"):
        train(Settings(**SETTINGS, dataset=data), out=tmp_path, on_epoch=fill_disk)
    run_cli("train", "--resume", "--out", tmp_path)
    assert_same_run(tmp_path, unbroken)


def test_more_epochs_extend_a_run(tmp_path, data, unbroken):
    run_cli("train", *flags(**SETTINGS | {"epochs": 7}, dataset=data, out=tmp_path))
    run_cli("train", "--resume", "--out", tmp_path, "--epochs", SETTINGS["epochs"])
    assert_same_run(tmp_path, unbroken)
    assert load_model(tmp_path).settings.epochs == SETTINGS["epochs"]


def test_a_custom_optimiser_resumes_from_python_only(tmp_path, data):
    settings = Settings(**SMALL, dataset=data, rule="backprop", epochs=4)
    noisy = optax.noisy_sgd(0.1, key=jax.random.key(0))
    train(settings, out=tmp_path / "whole", optimiser=noisy)
    train(settings.replace(epochs=2), out=tmp_path / "parts", optimiser=noisy)
    assert (
        "custom optimiser"
        in run_cli("train", "--resume", "--out", tmp_path / "parts", status=2).stderr
    )
    train(settings, out=tmp_path / "parts", resume=True, optimiser=noisy)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


def test_a_run_s_own_config_repeats_it(tmp_path, unbroken):
    run_cli("train", "--config", unbroken / "config.json", "--out", tmp_path)
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--resume", "--k-p=0.3"], "k_p was 0.2 and is now 0.3"),
        (["--resume", "--epochs=3"], "epochs was 200"),
        (["--resume", "--dataset=digits"], "dataset was"),
        ([], "already holds a run"),
    ],
)
def test_a_changed_or_repeated_command_is_refused(copy, unbroken, arguments, message):
    assert message in run_cli("train", "--out", copy, *arguments, status=2).stderr
    assert (copy / "config.json").read_bytes() == (unbroken / "config.json").read_bytes()
    assert_same_run(copy, unbroken)


def test_data_may_move_but_not_change(tmp_path, copy):
    moved = blobs_file(tmp_path)
    run_cli("train", "--resume", "--out", copy, "--dataset", moved)
    x, y = blobs()
    x[5, 2] += 1e-9
    np.savez(moved, x=x, y=y)
    assert "has changed" in run_cli("train", "--resume", "--out", copy, status=2).stderr
    assert "not what" in run_cli("evaluate", copy, status=2).stderr


def test_two_writers_cannot_share_a_run(copy):
    with locked(copy):
        assert "Another process" in run_cli("train", "--resume", "--out", copy, status=2).stderr


def test_a_damaged_checkpoint_is_reported_and_kept(copy):
    damaged = (copy / "checkpoint.npz").read_bytes()[:500]
    (copy / "checkpoint.npz").write_bytes(damaged)
    assert "damaged" in run_cli("train", "--resume", "--out", copy, status=2).stderr
    assert (copy / "checkpoint.npz").read_bytes() == damaged


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_optimiser_state_of_low_precision_resumes(tmp_path, data, dtype):
    settings = Settings(**SMALL, dataset=data, rule="backprop", epochs=4)
    optimiser = optax.adam(0.01, mu_dtype=dtype)
    train(settings, out=tmp_path / "whole", optimiser=optimiser)
    train(settings.replace(epochs=2), out=tmp_path / "parts", optimiser=optimiser)
    train(settings, out=tmp_path / "parts", resume=True, optimiser=optimiser)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


def test_every_dtype_comes_back(tmp_path):
    names = ("bfloat16", "float8_e5m2", "float8_e4m3fn", "int4", "complex64", "bool", "uint8")
    state = {name: jax.numpy.arange(3).astype(name) for name in names}
    state |= {"scalar": state["bfloat16"][1], "rbg": jax.random.key(1, impl="rbg")}
    write_checkpoint(tmp_path / "c.npz", state, [])
    for name, array in read_checkpoint(tmp_path / "c.npz", state)[0].items():
        assert array.dtype == state[name].dtype
        assert (array == state[name]).all()
