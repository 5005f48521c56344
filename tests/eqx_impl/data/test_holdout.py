"""Splits that cannot flatter."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source
from tests.support import metrics_of, run_cli

ROWS = np.arange(600)
TRIALS = ROWS // 10
QUICK = ("--rule=backprop", "--hidden=32", "--epochs=40", "--learning-rate=0.01")


def rows_of(labels, groups=None, **options):
    """The rows in the training, validation and test split."""
    source = from_arrays(np.arange(len(labels))[:, None], labels, groups=groups)
    data = prepare(source, DataOptions(scaling="none", **options))
    return [split.inputs[:, 0].astype(int) for split in data[:3]]


def bins_of_trials(noise=0.2):
    random = np.random.default_rng(0)
    x = random.normal(size=(60, 12))[TRIALS] + noise * random.normal(size=(600, 12))
    return x, random.integers(2, size=60)[TRIALS]


@given(st.integers(0, 99), st.integers(6, 60), st.sampled_from(["random", "blocks"]), st.booleans())
def test_no_group_is_in_two_splits_and_every_class_is_trained(seed, count, split, nested):
    random = np.random.default_rng(seed)
    groups = np.sort(np.append(np.arange(count), random.integers(count, size=300)))
    labels = groups % 2 if nested else random.integers(3, size=len(groups))
    parts = rows_of(labels, groups, seed=seed, split=split)
    assert sorted(np.concatenate(parts)) == list(range(len(groups)))
    assert sum(len(set(groups[rows])) for rows in parts) == count
    assert set(labels[parts[0]]) == set(labels)


@pytest.mark.parametrize("fraction", [0.2, 0.3, 0.6])
def test_groups_keep_the_fraction_and_the_balance(fraction):
    labels = TRIALS % 2
    test, other = (rows_of(labels, TRIALS, test_fraction=fraction, seed=s)[2] for s in (0, 1))
    assert np.bincount(labels[test]).tolist() == [round(300 * fraction)] * 2
    assert set(test) != set(other)


def test_three_animals_are_enough_and_two_are_not():
    assert [len(rows) for rows in rows_of(ROWS % 2, ROWS // 200)] == [200] * 3
    with pytest.raises(InputError, match="2 groups are too few"):
        rows_of(ROWS % 2, ROWS // 300)


def test_blocks_are_the_end_of_the_recording_or_of_each_class():
    _, validation, test = rows_of(TRIALS % 3, split="blocks")
    assert (validation.tolist(), test.tolist()) == ([*range(432, 480)], [*range(480, 600)])
    assert rows_of(ROWS // 300, split="blocks")[2].tolist() == [*range(240, 300), *range(540, 600)]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".npz", "frame", "series"])
def test_the_group_is_never_an_input(tmp_path, suffix):
    x, y = bins_of_trials()
    frame, path = pd.DataFrame(x).add_prefix("n").assign(trial=TRIALS), tmp_path / f"a{suffix}"
    if suffix == ".npz":
        np.savez(path, x=x, y=y, trial=TRIALS[None] * 1.0)
    elif suffix[0] == ".":
        getattr(frame.assign(label=y), f"to_{suffix[1:]}")(path)
    if suffix[0] == ".":
        source = read_source(DataOptions(dataset=path, group="trial"))
    else:
        source = from_arrays(frame, y, groups="trial" if suffix == "frame" else frame.trial)
    assert source.train.inputs.shape == (600, 12)
    assert source.train.groups.tolist() == list(map(str, TRIALS))


def test_a_test_set_that_shares_a_group_is_refused(tmp_path):
    x, y = bins_of_trials()
    np.savez(tmp_path / "a.npz", x=x, y=y, g=TRIALS, x_test=x[:9], y_test=y[:9], g_test=TRIALS[:9])
    options = DataOptions(dataset=tmp_path / "a.npz", group="g")
    with pytest.raises(InputError, match="share the groups '0'"):
        prepare(read_source(options), options)


def test_a_stored_run_keeps_its_groups_whatever_the_splitter_does(monkeypatch):
    source = from_arrays(*bins_of_trials(), groups=TRIALS)
    first = prepare(source, DataOptions())
    monkeypatch.delattr("sklearn.model_selection.StratifiedGroupKFold")
    stored = type(first.encoding).model_validate_json(first.encoding.model_dump_json())
    again = prepare(source, DataOptions(), encoding=stored)
    for old, new in zip(first[:3], again[:3], strict=True):
        np.testing.assert_array_equal(old.inputs, new.inputs)


@pytest.mark.parametrize("noise", [0.2, 0.7])
def test_rows_that_come_in_runs_draw_a_warning(noise, caplog):
    prepare(from_arrays(*bins_of_trials(noise), groups=TRIALS), DataOptions())
    prepare(from_arrays(*bins_of_trials(noise)), DataOptions(split="blocks"))
    assert not caplog.text
    prepare(from_arrays(*bins_of_trials(noise)), DataOptions())
    assert "--group" in caplog.text
    assert "--split blocks" in caplog.text


@pytest.mark.parametrize("name", ["digits", "iris", "wine", "breast_cancer", "mnist"])
def test_ordinary_data_draws_none(name, caplog, request):
    if name == "mnist":
        source = read_source(DataOptions(dataset=request.getfixturevalue("mnist_folder")))
    else:
        source = from_arrays(*getattr(datasets, f"load_{name}")(return_X_y=True))
    prepare(source, DataOptions())
    assert not caplog.text


def test_a_rare_class_in_the_first_rows_is_trained_and_a_missing_one_is_named(caplog):
    labels, x = np.where(ROWS < 25, 0, 1 + ROWS % 3), np.random.default_rng(0).normal(size=(600, 2))
    data = prepare(from_arrays(x, labels, x[25:], labels[25:]), DataOptions())
    assert np.sum(data.train.targets == 0) >= 22
    assert "The test split has no sample of '0'" in caplog.text


def test_unequal_classes_get_their_baseline_and_balanced_accuracy(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.ones((600, 2)), y=ROWS % 10 == 0)
    trained = run_cli("train", *QUICK, "--dataset", tmp_path / "a.npz", "--out", tmp_path / "run")
    for output in (trained.stdout, run_cli("evaluate", tmp_path / "run").stdout):
        assert "commonest scores 90.00%. Balanced accuracy: 50.00%" in output


def test_labels_that_are_unrelated_to_the_signal_score_chance(tmp_path, faults_folder):
    file = faults_folder / "eed315f" / "bins_of_trials.csv"
    run_cli("train", *QUICK, "--dataset", file, "--group=trial", "--out", tmp_path)
    accuracy = metrics_of(tmp_path)[-1]["test_accuracy"]
    assert accuracy < 75
    assert f"{accuracy:.2f}%" in run_cli("evaluate", tmp_path).stdout
