import csv
import io
import json

import numpy as np
import pytest

from eqx_impl.training import load_model
from tests.support import SMALL, blobs, flags, metrics_of, run_cli

NAMES = np.array(["=1+1", "@x;=2", "$a_$"])


def write_table(path, header, *columns):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *zip(*columns, strict=True)])
    return path


def rows_of(text):
    return list(csv.reader(io.StringIO(text)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, (x, y) = tmp_path_factory.mktemp("labelled"), blobs()
    table = write_table(folder / "train.csv", [*"abcd", "Label"], *(100 * x.T + 500), NAMES[y])
    run_cli("train", *flags(**SMALL, dataset=table, epochs=15, out=folder / "run"))
    return folder / "run"


def test_evaluate_repeats_the_last_epoch_s_score(run):
    assert (
        f"accuracy {metrics_of(run)[-1]['test_accuracy']:.2f}%" in run_cli("evaluate", run).stdout
    )
    assert (run / "confusion.png").read_bytes().startswith(b"\x89PNG")


def test_new_data_gets_the_stored_scaling_and_class_names(run, tmp_path):
    x, y = 100 * 4 * np.eye(4)[[2, 2, 1]] + 500, np.array([2, 2, 0])
    table = write_table(tmp_path / "new.csv", ["label", *"dcba"], NAMES[y], *x.T[::-1])
    assert load_model(run).predict(x).tolist() == NAMES[[2, 2, 1]].tolist()
    assert "66.67% on 3" in run_cli("evaluate", run, "--test-data", table).stdout


def test_predictions_cannot_act_as_formulas_or_replace_a_file(run, tmp_path):
    table = write_table(tmp_path / "new.csv", "abcd", *(100 * 4 * np.eye(4)[:3] + 500).T)
    header, *rows = rows_of(run_cli("predict", run, table).stdout)
    assert header == ["prediction", "probability"]
    assert [row[0] for row in rows] == ["'=1+1", "'@x;'=2", "$a_$"]
    assert all(0.5 < float(row[1]) <= 1 for row in rows)
    assert "already exists" in run_cli("predict", run, table, "--out", table, status=2).stderr


def test_regression_on_two_targets_from_end_to_end(tmp_path):
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = np.column_stack([100 * x[:, 0] - 5000, 50 * x.sum(axis=1)])
    table = write_table(tmp_path / "t.csv", ["a", "b", "depth", "flow"], *x.T, *y.T)
    run = tmp_path / "run"
    run_cli("train", *flags(**SMALL, dataset=table, target="depth,flow", epochs=40, out=run))
    mse = json.loads((run / "result.json").read_text())["test_mse"]
    assert 0 < mse < 0.02 * y.var(axis=0).mean()
    assert f"MSE {mse:.5g}" in run_cli("evaluate", run).stdout
    header, *rows = rows_of(run_cli("predict", run, table).stdout)
    assert header == ["depth", "flow"]
    assert np.mean((np.array(rows, float) - y) ** 2) < 0.02 * y.var(axis=0).mean()


def test_inspect_measures_the_trained_circuit(run, tmp_path):
    assert "0 unstable" in run_cli("inspect", run, "--out", tmp_path).stdout
    numbers = json.loads((tmp_path / "inspect.json").read_text())
    (layer,) = numbers["layers"]
    assert 0 < layer["angle_exact"] < 60
    assert layer["linear_error"] > 0
    assert numbers["spectral_abscissa"] == pytest.approx([-10] * 7, abs=0.5)
    assert np.abs(numbers["traces"]["control"][-1]).max() > 0


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    assert "not a run folder" in run_cli("evaluate", tmp_path, status=2).stderr
