"""Run folders, sweeps and studies, as each format's release wrote them. Never regenerate these."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from eqx_impl import simulate
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source
from eqx_impl.sweeps.grid import table1_entries
from eqx_impl.training import load_model
from tests.support import metrics_of, run_cli

STORED = Path(__file__).parents[2] / "stored" / "format-1"


def test_a_stored_run_is_scored_as_it_was_and_can_be_extended(tmp_path):
    run = shutil.copytree(STORED / "digits", tmp_path / "run")
    stored = metrics_of(run, timed=True)
    assert list(load_model(run).history) == stored
    assert f"accuracy {stored[-1]['test_accuracy']:.2f}%" in run_cli("evaluate", run).stdout

    run_cli("train", "--resume", "--out", run, "--epochs=4")
    *old, new = metrics_of(run, timed=True)
    assert old == stored
    # What the first release reached in its fourth epoch. It takes every slow variable to get there.
    assert new["validation_loss"] == pytest.approx(1.34817, rel=1e-3)


def test_a_stored_regression_predicts_in_its_own_units():
    prediction = load_model(STORED / "regression").predict([[10.0, 200.0]])
    assert prediction[0] == pytest.approx([212.3013, 5.0334], rel=1e-4)


def test_a_checkpoint_needs_only_numpy():
    with np.load(STORED / "digits" / "checkpoint.npz", allow_pickle=False) as arrays:
        assert (arrays["format"], arrays["epoch"]) == (1, 3)
        assert arrays["network.weights.0"].shape == (12, 64)
        assert len(json.loads(arrays["history"].tobytes())) == 3


def test_a_stored_sweep_s_folders_keep_their_names():
    assert table1_entries(1, {})[1].name == "mnist_256_exact_seed0_0dc558e9"


def test_a_run_from_a_later_release_is_refused(tmp_path):
    run = shutil.copytree(STORED / "digits", tmp_path / "run")
    config = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(config | {"format": 99}))
    assert "Upgrade" in run_cli("evaluate", run, status=2).stderr


def test_a_stored_sweep_is_not_trained_again(tmp_path):
    out = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    result = run_cli("sweep", STORED / "data" / "grid.toml", "--out", out)
    assert "2 finished, 0 to train" in result.stderr
    assert (out / "results.csv").read_text() == (STORED / "sweep" / "results.csv").read_text()


@pytest.mark.slow
def test_a_stored_study_keeps_its_trials_and_goes_on(tmp_path):
    out = shutil.copytree(STORED / "study", tmp_path / "study")
    run_cli("tune", "--hidden=6", "--epochs=2", "--trials=3", "--out", out)
    before, after = (json.loads((f / "tune.json").read_text()) for f in (STORED / "study", out))
    assert after["trials"][:-1] == before["trials"]


# The losses are those of the first release's own third epoch.
@pytest.mark.parametrize(
    ("file", "loss"),
    [
        ("counts.npz", 1.0737752),
        ("x_and_x_test.npz", 1.0183860),
        ("table.csv", 1.1073604),
        ("indexed.parquet", 1.1509939),
    ],
)
def test_a_stored_run_reads_and_scales_its_data_as_it_did(tmp_path, file, loss):
    run = shutil.copytree(STORED / Path(file).stem, tmp_path / "run")
    moved = ("--dataset", STORED / "data" / file)
    accuracy = metrics_of(run)[-1]["test_accuracy"]
    assert f"accuracy {accuracy:.2f}%" in run_cli("evaluate", run, *moved).stdout
    run_cli("train", "--resume", "--out", run, "--epochs=3", *moved)
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(loss, rel=1e-5)
    run_cli("evaluate", run)


def test_a_stored_run_of_format_2_predicts_and_goes_on(tmp_path):
    stored = STORED.with_name("format-2")
    run = shutil.copytree(stored / "cells", tmp_path / "run")
    assert (
        f"{metrics_of(run)[-1]['test_accuracy']:.2f}%"
        in run_cli("evaluate", run, "--dataset", stored / "cells.csv").stdout
    )
    assert load_model(run).encoding.layout.categories == (("layer", ("L4", "L5")),)
    run_cli("train", "--resume", "--out", run, "--epochs=3", "--dataset", stored / "cells.csv")
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(1.1192936, rel=1e-5)


def test_a_stored_run_keeps_its_misreading_and_says_so(tmp_path):
    stored = STORED.with_name("format-2")
    run = shutil.copytree(stored / "packed", tmp_path / "run")
    moved = ("--dataset", stored / "packed.h5")
    assert "misread" in run_cli("train", "--resume", "--out", run, "--epochs=2", *moved).stderr
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(0.9140069, rel=1e-5)


# The spiking run has float64, since in float32 another processor's rounding moves spikes.
@pytest.mark.parametrize(("name", "loss"), [("grouped", 0.7043874), ("spiking", 0.3216059)])
def test_a_stored_run_of_format_3_keeps_its_groups_and_goes_on(tmp_path, name, loss):
    stored = STORED.with_name("format-3")
    run = shutil.copytree(stored / name, tmp_path / "run")
    run_cli("train", "--resume", "--out", run, "--epochs=3", "--dataset", stored / "bins.csv")
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(loss, rel=1e-5)


@pytest.mark.parametrize(
    ("file", "first", "loss"),
    [("steps.nwb", "b,0.876", 0.5275550), ("unsigned.nc", "1,0.954", 1.0311329)],
)
def test_a_run_of_format_3_keeps_its_misreading_and_says_so(tmp_path, file, first, loss):
    file = STORED.with_name("format-3") / file
    run = shutil.copytree(file.with_suffix(""), tmp_path / "run")
    predicted = run_cli("predict", run, file)
    assert predicted.stdout.split()[1].startswith(first)
    resumed = run_cli("train", "--resume", "--out", run, "--epochs=3", "--dataset", file)
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(loss, rel=1e-5)
    assert all("misread" in r.stderr for r in (predicted, resumed, run_cli("evaluate", run)))


def test_a_stored_run_of_format_4_knows_its_channels_and_neighbours(tmp_path):
    stored = STORED.with_name("format-4")
    run = shutil.copytree(stored / "session", tmp_path / "run")
    units, electrodes = load_model(run).encoding.layout.binning.channels
    assert (units.ids, electrodes.ids, electrodes.unit) == ((7, 8), (2, 0), "volts")
    moved = "--dataset", f"{stored}/session.nwb:gratings", "--code", stored / "optimiser.py"
    run_cli("train", "--resume", "--out", run, "--epochs=3", *moved)
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(0.6661826, rel=1e-5)


@pytest.mark.parametrize("file", ["format-1/traces/traces.nwb", "format-2/traces.nwb"])
def test_stored_traces_give_all_their_spikes(file):
    with np.load(STORED / "traces" / "traces.npz") as traces:
        trial, _, time = np.concatenate([traces["spikes_exc_1"], traces["spikes_inh_1"]]).T
    assert (time == 0.02).any()
    read = read_source(DataOptions(dataset=STORED.parent / file, target="target")).train
    assert read.inputs.sum(axis=1).tolist() == np.bincount(trial.astype(int)).tolist()


def test_what_the_data_command_stored_is_a_data_set():
    assert read_source(DataOptions(dataset=STORED / "read.npz")).train.inputs.shape == (20, 2)


@pytest.mark.parametrize(
    "name",
    [
        "all_spiking",
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in ("stream", "deep_stream", "every_step", "deep", "deep_sliding")
        ),
    ],
)
def test_a_stored_stream_or_deep_run_answers_simulates_and_resumes_as_it_did(tmp_path, name):
    stored = STORED.with_name("format-3") / "in_time"
    run = shutil.copytree(stored / name, tmp_path / "run")
    data, code = str(stored / "blobs.npz"), stored / "sliding_threshold.py"
    model = load_model(run, code=code)
    found = {"outputs": model.respond(np.eye(4)).outputs}
    traces = simulate(model, stored / "protocol.toml", data)
    found |= {f"simulated.{key}": x for key, x in traces.items() if key != "targets"}
    run_cli("train", "--resume", "--out", run, "--epochs=3", "--dataset", data, "--code", code)
    found["resumed_loss"] = metrics_of(run)[-1]["validation_loss"]
    with np.load(run / "checkpoint.npz") as arrays:
        found |= {f"resumed.{key}": arrays[key] for key in arrays if key.startswith("network")}
    with np.load(run / "expected.npz") as expected:
        assert set(found) == set(expected)
        for key, x in expected.items():
            allowed = 1e-3 * np.abs(x).max(initial=0)
            np.testing.assert_allclose(found[key], x, rtol=0, atol=allowed, err_msg=key)


def test_a_stored_run_of_format_5_goes_on_under_its_protocol(tmp_path):
    run = shutil.copytree(STORED.with_name("format-5") / "silenced", tmp_path / "run")
    data = STORED.with_name("format-3") / "in_time" / "blobs.npz"
    run_cli("train", "--resume", "--out", run, "--epochs=3", "--dataset", data)
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(0.1103018, rel=1e-5)


def test_a_stored_run_of_format_6_goes_on_with_its_delays_and_traces(tmp_path):
    folder = shutil.copytree(STORED.with_name("format-6"), tmp_path / "stored")
    run, data = folder / "sequence", folder / "trials.npz"
    run_cli("train", "--resume", "--out", run, "--epochs=3", "--dataset", data)
    assert metrics_of(run)[-1]["validation_loss"] == pytest.approx(0.6944406, rel=1e-5)
