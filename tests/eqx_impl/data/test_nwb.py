from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest

from eqx_impl import InputError
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_more, read_source
from tests.support import SMALL, flags, run_cli

STARTS = 3.0 * np.arange(30)
LONG = np.arange(30) % 2 == 1
REGULAR = np.arange(0.05, 90, 0.1)  # Ten spikes a second, whatever the stimulus.


def write(path, units=(REGULAR,), observed=None, series=(), trials=True, invalid=()):
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    for name in ("stimulus", "cue_time", "block") * trials:
        file.add_trial_column(name, name)
    for n, start in enumerate(STARTS[: 30 * trials]):
        cue = np.nan if n == 4 else start + 0.5
        stop, stimulus = start + 1.0 + LONG[n], "ab"[n % 2]
        file.add_trial(start, stop, stimulus=stimulus, cue_time=cue, block=n // 3, tags=["x"])
    for n, spikes in enumerate(units):
        file.add_unit(spike_times=spikes, **({"obs_intervals": observed[n]} if observed else {}))
    for one in series:
        file.add_acquisition(one)
    for start, stop in invalid:
        file.add_invalid_time_interval(start, stop)
    with pynwb.NWBHDF5IO(path / "a.nwb", "w") as io:
        io.write(file)
    return path / "a.nwb"


def read(path, **options):
    return read_source(DataOptions(dataset=path, target="stimulus", **options)).train


def test_counts_do_not_give_away_a_trial_s_length(tmp_path, caplog):
    caplog.set_level("INFO")
    samples = read(write(tmp_path), group="block")
    assert samples.inputs.tolist() == [[10]] * 30
    assert (samples.targets[:2, 0].tolist(), samples.groups[3]) == (["a", "b"], "1")
    assert "30 trials, 1 units and 1 bin(s), from 0 to 1 s" in caplog.text


def test_a_window_past_the_short_trials_is_refused_if_recording_stops_there(tmp_path, caplog):
    read(write(tmp_path), window="0,2", bin_width=0.5)
    assert "outlasts 15" in caplog.text
    during = REGULAR[1 + LONG[(REGULAR // 3).astype(int)] > REGULAR % 3]
    for bins in ({"bin_width": 0.5}, {}):
        with pytest.raises(InputError, match="give the label away"):
            read(write(tmp_path, [during]), window="0,2", **bins)


def test_window_bins_and_alignment(tmp_path):
    path = write(tmp_path, [STARTS[::-1] + 0.45, np.concatenate([STARTS + 0.5, STARTS + 0.65])])
    samples = read(path, window="-0.1,0.2", bin_width=0.1, align="cue_time")
    assert samples.image_shape == (2, 3)
    assert samples.inputs.tolist() == [[1, 0, 0, 0, 1, 1]] * 29
    again = read_more(str(path), DataOptions(target="stimulus"), samples.layout)
    np.testing.assert_array_equal(again.inputs, samples.inputs)


def test_time_that_was_not_observed_is_missing_and_not_silence(tmp_path):
    observed = [[[0.0, 0.3], [0.3, 44.0]], [[0.0, 90.0]], [[200.0, 300.0]]]
    path = write(tmp_path, [REGULAR[:440], REGULAR, [250.0]], observed, invalid=[(3.5, 3.6)])
    expected = np.full((30, 2), 10.0)
    expected[15:, 0] = expected[1] = np.nan
    np.testing.assert_array_equal(read(path).inputs, expected)


@pytest.mark.parametrize("clock", [{"rate": 10.0, "starting_time": 0.05}, {"timestamps": REGULAR}])
def test_a_time_series_is_averaged_in_its_own_unit(tmp_path, clock):
    data = np.arange(900, dtype="i2")[:, None] * np.array([1, -1], "i2")
    series = pynwb.TimeSeries(name="dff", data=data, unit="1", conversion=0.5, offset=3.0, **clock)
    path = write(tmp_path, (), series=[series])
    means = (10 * STARTS[:, None, None] + [2, 7]) * [[1], [-1]]
    found = read(path, features="dff", bin_width=0.5).inputs
    np.testing.assert_allclose(found, (0.5 * means + 3).reshape(30, 4))
    with pytest.raises(
        InputError, match=r"no sorted units.*30 trials.*'acquisition/dff'.*--features"
    ):
        read(path)
    with pytest.raises(InputError, match=r"a sample every 0\.1 s"):
        read(path, features="dff", bin_width=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": "1,0"}, "START before STOP"),
        ({"window": "1"}, "START,STOP"),
        ({"window": "0,1", "bin_width": 0.3}, "does not divide"),
        ({"bin_width": 1e-12}, "the limit is"),
        ({"align": "cue"}, "no column 'cue'"),
        ({"features": "lfp"}, "no time series 'lfp'"),
    ],
)
def test_a_wrong_option_is_explained(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path), **options)


def test_a_file_without_trials_lists_what_it_holds(tmp_path):
    with pytest.raises(InputError, match=r"no trials\. It holds 1 units"):
        read(write(tmp_path, trials=False))


def test_columns_of_the_file_can_still_be_named_as_arrays(tmp_path):
    assert read(write(tmp_path), features="trials/start_time").inputs[:, 0].tolist() == [*STARTS]


def test_a_run_is_scored_and_predicts_with_its_own_bins(tmp_path):
    path = write(tmp_path, [STARTS[LONG] + 0.1, REGULAR[:440]], [[[0.0, 90.0]], [[0.0, 44.0]]])
    settings = flags(**SMALL, rule="backprop", dataset=path, target="stimulus", bin_width=0.25)
    run_cli("train", *settings, "--out", tmp_path / "run")
    assert "accuracy 100.00%" in run_cli("evaluate", tmp_path / "run").stdout
    lines = run_cli("predict", tmp_path / "run", path).stdout.splitlines()
    assert [line[0] for line in lines[1:]] == list("ab" * 15)
