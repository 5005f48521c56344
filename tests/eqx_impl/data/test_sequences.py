"""Sequences as a lab has them: either axis, any length, targets in time, and spike events."""

import logging

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_more, read_source
from tests.support import run_cli

FRAMES = DataOptions(frame_time=0.01)
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 7, 3)) * [1, 10, 100] + 5 * np.arange(7)[:, None]
Y = np.arange(120) % 2
LENGTHS = RANDOM.integers(3, 8, 120)


def prepared(x, y=Y, **options):
    return prepare(from_arrays(x, y), FRAMES.replace(**options))


def padded(x, lengths):
    return np.where(np.arange(x.shape[1])[:, None] < lengths[:, None, None], x, np.nan)


def test_each_channel_is_standardised_over_all_frames_and_the_axis_is_said(caplog):
    caplog.set_level(logging.INFO)
    inputs = prepared(X).train.inputs
    assert "first axis of a sample: 7 frames of 3 channel(s)" in caplog.text
    np.testing.assert_allclose(inputs.mean(axis=(0, 1)), 0, atol=1e-5)
    np.testing.assert_allclose(inputs.std(axis=(0, 1)), 1, atol=1e-5)
    assert (np.diff(inputs[..., 0].mean(axis=0)) > 0.4).all()  # The ramp in time is still there.


def test_time_may_be_the_last_axis_or_the_only_one():
    expected = prepared(X).train.inputs
    np.testing.assert_array_equal(prepared(X.mT, channels="first").train.inputs, expected)
    for x, channels in ((X[..., 0], "none"), (X.mT[:, :1], "auto")):
        np.testing.assert_allclose(prepared(x, channels=channels).train.inputs, expected[..., :1])


@pytest.mark.parametrize(
    ("names", "is_in_order"),
    [
        ("t8 t9 t10", True),
        ("-0.1s 0s 0.1s", True),
        ("bin-1 bin-2 bin-3", True),
        ("t1 t10 t2", False),
        ("age t1 t2", False),
        ("x1 y2 z3", False),
    ],
)
def test_columns_that_are_not_one_series_in_time_are_noticed(names, is_in_order, caplog):
    table = pd.DataFrame(X[:, :3, 0], columns=names.split())
    assert prepared(table, channels="none").train.inputs.shape[1:] == (3, 1)
    assert ("do not count up" not in caplog.text) == is_in_order
    with pytest.raises(InputError, match="'animal' holds categories"):
        prepared(table.assign(animal=["a", "b", "c"] * 40), channels="none")


def test_a_list_is_the_same_as_padding_and_padding_is_silence(caplog):
    trials = [x[:n] for x, n in zip(X, LENGTHS, strict=True)]
    first, *others = (
        prepared(x).train.inputs
        for x in (trials, padded(X, LENGTHS), [x.T for x in trials], padded(X, LENGTHS).mT)
    )
    for other in others:
        np.testing.assert_array_equal(first, other)
    real = first[first.any(axis=2)]
    assert len(real) < 0.8 * first[..., 0].size
    np.testing.assert_allclose([real.mean(axis=0), real.std(axis=0) - 1], 0, atol=1e-5)
    assert not caplog.text


def test_files_may_hold_unequal_trials_as_matlab_s_cells_or_as_padded_rows(tmp_path):
    cells = np.empty(120, object)
    cells[:] = [x[:n] for x, n in zip(X, LENGTHS, strict=True)]
    scipy.io.savemat(tmp_path / "cells.mat", {"x": cells, "y": Y})
    np.savez(tmp_path / "rows.npz", x=padded(X, LENGTHS)[..., 0], y=Y)
    expected = prepared(padded(X, LENGTHS)).train.inputs
    for name, channels, count in (("cells.mat", "auto", 3), ("rows.npz", "none", 1)):
        options = FRAMES.replace(dataset=tmp_path / name, channels=channels)
        found = prepare(read_source(options), options).train.inputs
        np.testing.assert_allclose(found, expected[..., :count], atol=1e-6)
    np.testing.assert_array_equal(prepared(cells).train.inputs, expected)


@pytest.mark.parametrize("at_start", [False, True])
@pytest.mark.parametrize(
    "fill", [{"constant_values": value} for value in (np.nan, 0, -1)] + [{"mode": "edge"}]
)
def test_a_length_that_gives_the_label_away_is_noticed(fill, at_start, caplog):
    def filled(lengths):
        trials = (x[:n] for x, n in zip(X, lengths, strict=True))
        x = np.array([np.pad(x, ((0, 7 - len(x)), (0, 0)), **fill) for x in trials])
        return x[:, ::-1] if at_start else x

    prepared(filled(LENGTHS))
    assert not caplog.text
    prepared(filled(5 + 2 * Y))
    assert "their length gives the target away: it alone guesses 100% right" in caplog.text


def test_a_gap_within_a_trial_is_missing_and_padding_is_not(caplog):
    x = padded(X, LENGTHS)
    x[4, 1, 2] = np.nan
    assert sum(len(split.inputs) for split in prepared(x, missing="drop")[:3]) == 119
    assert "1 of 120 rows have missing inputs" in caplog.text
    assert all(np.isfinite(split.inputs).all() for split in prepared(x)[:3])
    with pytest.raises(InputError, match="sample 5: an input is missing"):
        prepared(x, missing="refuse")


def test_targets_in_time_may_be_classes_one_hot_or_numbers():
    timed = np.where(np.arange(7) >= 5, 3 + Y[:, None], np.nan)
    data = prepared(X, timed)
    assert data.encoding.classes == ("3", "4")
    assert {tuple(row) for row in data.train.targets} == {(*[-1] * 5, n, n) for n in (0, 1)}
    one_hot = np.stack([4 - timed, timed - 3], axis=2)
    for other in (prepared(X, one_hot), prepared(X.mT, one_hot.mT, channels="first")):
        np.testing.assert_array_equal(other.train.targets, data.train.targets)
    numbers = prepared(X, timed[..., None] * [0.3, 7.1]).train.targets
    assert np.isnan(numbers[:, :5]).all()
    np.testing.assert_allclose(numbers[:, 5:].std(axis=(0, 1)), 1, rtol=1e-5)


def test_targets_that_could_be_read_in_two_ways_are_warned_of(caplog):
    events = np.eye(7)[np.arange(120) % 7]
    assert prepared(X, events[..., None]).encoding.has_timed_targets
    prepared(X, np.where(np.arange(7) >= 5, 2 * Y[:, None] - 1, np.nan))
    assert not caplog.text
    assert len(prepared(X, events).encoding.classes) == 7
    assert "taken to be 7 classes, one-hot" in caplog.text
    prepared(X, np.where(np.arange(7) >= 5, Y[:, None], -100))
    assert "-100 is taken to be a class" in caplog.text


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[..., 0], Y, {}, "needs a time axis"),
        (X, Y, {"channels": "none"}, "so it has channels"),
        (padded(X, LENGTHS), Y, {"frame_time": None}, "Only sequences may be padded"),
        ([x[: 3 + y] for x, y in zip(X, Y, strict=True)], Y, {"frame_time": None}, "differ in"),
        ([x[: 3 + y, y:] for x, y in zip(X, Y, strict=True)], Y, {}, "not in their length alone"),
        (padded(X, LENGTHS * Y), Y, {}, "sample 1: all of it is NaN"),
        (X, np.full((120, 7), np.nan), {}, "no frame has a target"),
        (X, X * [1, 1, np.nan], {}, "only some of the targets"),
        (X, X[:, :3, 0] * [1, 1, np.nan], {}, "one for each of the 7 frames"),
        (X, np.where(np.arange(9) == 8, Y[:, None], np.nan), {}, "pad the inputs with NaN"),
    ],
)
def test_what_is_no_sequence_is_refused(x, y, options, message):
    with pytest.raises(InputError, match=message):
        prepared(x, y, **options)


def events(path, times, units, dtype="float32"):
    with h5py.File(path, "w") as file:
        for name, trials, kind in (("times", times, dtype), ("units", units, "uint16")):
            node = file.create_dataset(f"spikes/{name}", len(trials), h5py.vlen_dtype(kind))
            for number, trial in enumerate(trials):
                node[number] = np.array(trial, kind)
        file["labels"], file["extra/speaker"] = np.arange(len(times)) % 2, np.arange(len(times))
    return path


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_spike_events_are_counted_in_the_bin_that_begins_at_their_time(dtype, tmp_path, caplog):
    times = [[0.0, 0.03, 0.031, 0.07], [], [0.011] * 300]
    path = events(tmp_path / "train.h5", times, [[0, 2, 2, 1], [], [1] * 300], dtype)
    samples = read_source(FRAMES.replace(dataset=path, group="speaker")).train
    expected = np.zeros((3, 3, 8))
    expected[0, 0, 0], expected[0, 2, 3], expected[0, 1, 7], expected[2, 1, 1] = 1, 2, 1, 300
    np.testing.assert_array_equal(samples.inputs.reshape(-1, *samples.image_shape), expected)
    assert samples.groups.tolist() == ["0", "1", "2"]

    later = events(tmp_path / "later.h5", [[0.03, 0.5, 0.0], []], [[0, 0, 9], []], dtype)
    more = read_more(str(later), DataOptions(), samples.layout)
    assert more.image_shape == (3, 8)
    assert np.flatnonzero(more.inputs).tolist() == [3]
    assert "1 spikes fall outside" in caplog.text
    assert "1 spikes of units that training never saw" in caplog.text


@pytest.mark.parametrize(
    ("times", "units", "message"),
    [
        ([[0.1], [0.1, 0.2]], [[1], [1]], "trial 2: each spike needs one time and one unit"),
        ([[0.1], [np.inf]], [[1], [1]], "trial 2: times must be finite"),
        ([[], []], [[], []], "holds no spikes"),
    ],
)
def test_broken_spike_events_are_refused(times, units, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_source(FRAMES.replace(dataset=events(tmp_path / "a.h5", times, units)))


@pytest.mark.slow
def test_the_preview_shows_sequences_as_a_stream_will(tmp_path):
    timed = np.where(np.arange(7) >= 5, Y[:, None], np.nan)
    np.savez(file := tmp_path / "trials.npz", x=padded(X, LENGTHS).mT, y=timed)
    result = run_cli("data", "--dataset", file, "--frame-time=0.01", "--out", tmp_path / "a.npz")
    assert "last axis of a sample" in result.stderr
    assert "120 samples of 7 × 3 values" in result.stdout
    assert "2 classes" in result.stdout
