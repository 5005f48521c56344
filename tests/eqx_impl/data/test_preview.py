"""`disinhibit data`, and the right values of the inputs that release c3b7409 misread."""

import numpy as np
import pytest

from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.picture import draw_samples
from tests.support import blobs, blobs_file, flags, run_cli

DFF = {"features": "dff"}


def written(tmp_path, status=0, **options):
    result = run_cli("data", *flags(**options), "--out", tmp_path / "read.npz", status=status)
    assert (tmp_path / "read.png").exists() == (tmp_path / "read.npz").exists() == (not status)
    return result.stderr if status else dict(np.load(tmp_path / "read.npz"))


def test_a_table_is_written_unscaled_and_matched(tmp_path):
    rows = "".join(f"{n},{'' if n == 3 else 100 * n},{'ab'[n % 2]}\n" for n in range(30))
    (tmp_path / "a.csv").write_text(f"size,weight,label\n{rows}")
    (tmp_path / "b.csv").write_text("label,weight,size\nb,7,1\na,8,2\n")
    read = written(tmp_path, dataset=tmp_path / "a.csv", test_data=tmp_path / "b.csv")
    np.testing.assert_array_equal(read["x"][2:5], [[2, 200], [3, np.nan], [4, 400]])
    assert read["y"].tolist() == list("ab" * 15)
    assert (read["x_test"].tolist(), read["y_test"].tolist()) == ([[1, 7], [2, 8]], ["b", "a"])
    assert read["input_names"].tolist() == ["size", "weight"]
    (tmp_path / "other").mkdir()
    assert len(written(tmp_path / "other", dataset=tmp_path / "a.csv", missing="drop")["x"]) == 29


def test_the_report_says_what_was_taken_and_nothing_is_overwritten(tmp_path):
    command = "data", "--dataset", blobs_file(tmp_path), "--out"
    report = run_cli(*command, tmp_path / "read.npz").stdout
    assert "x: 90 samples of 4 values" in report
    assert "classification, with 65 training, 7 validation and 18 test samples" in report
    assert "already exists" in run_cli(*command, tmp_path / "blobs.npz", status=2).stderr
    assert ".npz" in run_cli(*command, tmp_path / "read.csv", status=2).stderr


def test_data_that_cannot_be_trained_on_is_still_shown(tmp_path):
    np.savez(tmp_path / "a.npz", x=blobs()[0], y=np.zeros(90))
    result = run_cli(
        "data", *flags(dataset=tmp_path / "a.npz", bin_width=1, out=tmp_path / "read.npz")
    )
    assert "no effect: bin_width" in result.stderr
    assert "`train` would stop here" in result.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "read.npz")["x"], blobs()[0])


@pytest.mark.parametrize(
    ("shape", "title"),
    [
        ((3,), "Each input"),
        ((2, 40), "Mean time"),
        ((40, 1), "Mean time"),
        ((8, 8, 3), "The first"),
    ],
)
@pytest.mark.parametrize("are_classes", [True, False])
def test_the_picture_fits_the_data(shape, title, are_classes):
    x, y = np.random.default_rng(0).normal(size=(30, *shape)), np.arange(30) % 3
    figure = draw_samples(from_arrays(x, y).train, [], are_classes, "auto")
    assert figure.get_suptitle().startswith(title)
    if shape == (2, 40) and are_classes:
        np.testing.assert_allclose(figure.axes[2].images[0].get_array(), x[y == 1].mean(axis=0))


@pytest.mark.parametrize(("x", "word"), [(np.zeros(4), "all zero"), (np.arange(4), "constant")])
def test_inputs_that_never_vary_are_named(caplog, x, word):
    prepare(from_arrays(np.tile(x, (90, 1)), blobs()[1]), DataOptions())
    assert f"the inputs are {word}" in caplog.text


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("order.nwb", {"features": "response", "test_data": "order_other.nwb"}),
        ("float32_rate.nwb", DFF | {"window": "0,0.03", "bin_width": 0.01}),
        ("same_name.nwb", {"features": "cleaned/dff"}),
        ("no_stop.nwb", {"window": "0,1"}),
        *((f"{name}.nwb", DFF) for name in ("steps", "times_nan", "times_nan_end", "times_order")),
        *((f"{name}.nwb", {}) for name in ("ids", "float32", "processed_units", "intervals")),
        *((f"{name}.nc", {}) for name in ("unsigned", "default_fill", "valid_range", "classic")),
    ],
)
def test_a_fault_file_gives_the_right_values(faults_folder, tmp_path, monkeypatch, name, options):
    monkeypatch.chdir(folder := faults_folder / "c3b7409")
    target = {"target": "stimulus"} if name.endswith(".nwb") else {}
    read = written(tmp_path, dataset=name, **target, **options)
    for key, file in {"x": name, "x_test": options.get("test_data")}.items():
        if file:
            right = np.load((folder / file).with_suffix(".right.npy"))
            np.testing.assert_allclose(read[key], right, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ids", {"test_data": "ids_more.nwb"}, "ids 0, 1, 2 of the units are repeated"),
        ("unit", DFF | {"test_data": "unit_other.nwb"}, "'cm', and the training data in 'meters'"),
        ("transposed", DFF, "time must be the first axis"),
        ("clock", {}, "from 1015.75 to 119948, and the trials' windows from 1 to 120 s"),
        ("trialised", {}, "to 0.989518, and the trials' windows from 1 to 120 s"),
    ],
)
def test_a_fault_file_is_refused(faults_folder, tmp_path, monkeypatch, name, options, message):
    monkeypatch.chdir(faults_folder / "c3b7409")
    assert message in written(tmp_path, 2, dataset=f"{name}.nwb", target="stimulus", **options)
