"""Run folders of format 1, as the first release wrote them. Never regenerate these."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from eqx_impl.training import load_model
from eqx_impl.training.grid import table1_cells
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
    assert table1_cells(1, {})[1].name == "mnist_256_exact_seed0_0dc558e9"


def test_a_run_from_a_later_release_is_refused(tmp_path):
    run = shutil.copytree(STORED / "digits", tmp_path / "run")
    config = json.loads((run / "config.json").read_text())
    (run / "config.json").write_text(json.dumps(config | {"format": 2}))
    assert "Upgrade" in run_cli("evaluate", run, status=2).stderr
