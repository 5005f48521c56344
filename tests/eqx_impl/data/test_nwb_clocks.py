"""When each sample and spike of an NWB file was taken."""

import numpy as np
import pytest

from eqx_impl import InputError
from tests.eqx_impl.data.nwb_files import STARTS, TIMES, read, save, series, session, spikes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # pynwb's, on these very faults.

MIDDLES = STARTS[:, None] + 0.5


def means(tmp_path, one, change=None, **options):
    path = save(tmp_path / "a.nwb", session(), one, change=change)
    return read(path, features="dff", **options).train.inputs


def counts(tmp_path, times, file=None, observed=None, **options):
    file = file or session()
    file.add_unit(spike_times=times, **({} if observed is None else {"obs_intervals": observed}))
    return read(save(tmp_path / "a.nwb", file), **options).train.inputs


@pytest.mark.parametrize("rate", [100, 30, 100 / 3, 1000 / 7])
def test_a_rate_in_single_precision_moves_no_sample(tmp_path, rate):
    def single(hdf5):
        hdf5["acquisition/dff/starting_time"].attrs["rate"] = np.float32(rate)

    ramp = series(np.arange(7000), rate=float(rate))
    found = means(tmp_path, ramp, single, window=(0, 3 / rate), bin_width=1 / rate)
    np.testing.assert_array_equal(found, np.ceil(STARTS * rate - 1e-6)[:, None] + [0, 1, 2])


def test_a_step_holds_until_the_next(tmp_path):
    steps = series([4.0, 8.0, 2.0], timestamps=[2.0, 3.25, 5.5], continuity="step")
    found = means(tmp_path, steps, bin_width=0.5)
    np.testing.assert_allclose(found[:3], [[np.nan, np.nan], [6, 8], [8, 2]])
    assert (found[3:] == 2).all()


def test_instantaneous_events_are_counted(tmp_path):
    times = [1.1, 1.2, 1.7, 2.5, 5.6]
    licks = series([7, 0, 7, 7, 7], timestamps=times, continuity="instantaneous")
    found = means(tmp_path, licks, bin_width=0.5)
    assert found.tolist() == [[2, 1], [0, 0], [0, 1]] + [[0, 0]] * 17


@pytest.mark.parametrize("lost", [[0, 1], [200], [419]])
def test_samples_without_a_time_are_left_out(tmp_path, caplog, lost):
    times = TIMES.copy()
    times[lost] = np.nan
    np.testing.assert_allclose(means(tmp_path, series(TIMES, timestamps=times)), MIDDLES)
    assert f"{len(lost)} samples have no time" in caplog.text


def test_blocks_out_of_order_are_sorted_unless_they_overlap(tmp_path):
    times = np.concatenate([TIMES[:55], TIMES[215:300], TIMES[55:215], TIMES[300:]])
    np.testing.assert_allclose(means(tmp_path, series(times, timestamps=times)), MIDDLES)
    twice = np.concatenate([TIMES, TIMES + 0.01])
    with pytest.raises(InputError, match="out of order, and cover some times twice"):
        means(tmp_path, series(twice, timestamps=twice))


@pytest.mark.parametrize("channels", [3, 300])
@pytest.mark.parametrize("stamped", [False, True])
def test_time_must_be_the_first_axis(tmp_path, channels, stamped):
    def transpose(hdf5):
        attributes = dict(hdf5["acquisition/dff/data"].attrs)
        del hdf5["acquisition/dff/data"]
        hdf5["acquisition/dff/data"] = np.ones((channels, 420))
        hdf5["acquisition/dff/data"].attrs.update(attributes)

    one = series(np.ones((420, channels)), **({"timestamps": TIMES} if stamped else {}))
    with pytest.raises(InputError, match="time must be the first axis"):
        means(tmp_path, one, transpose)


def test_more_channels_than_samples_are_no_mistake(tmp_path, caplog):
    assert means(tmp_path, series(np.ones((420, 500)))).shape == (20, 500)
    assert not caplog.text


@pytest.mark.parametrize(
    "wrong",
    [
        lambda t: 1000 * t,
        lambda t: 30_000 * t,
        lambda t: t / 1000,
        lambda t: t % 2,
        lambda t: t + 1.7e9,
    ],
)
@pytest.mark.parametrize("first", [0, 1])
def test_spikes_on_another_clock_are_refused_with_both_ranges(tmp_path, wrong, first):
    starts = STARTS - 1 + first
    times = np.sort(wrong(np.append(spikes(4, starts), 0.0005)))
    with pytest.raises(InputError) as error:
        counts(tmp_path, times, session(starts))
    assert f"from {times[0]:g} to {times[-1]:g}" in str(error.value)
    assert f"from {first} to {first + 39} s" in str(error.value)


def test_a_series_in_milliseconds_is_refused(tmp_path):
    with pytest.raises(InputError, match="its times run from 50 to 41950"):
        means(tmp_path, series(TIMES, timestamps=1000 * TIMES))


def test_spikes_that_end_early_draw_a_warning(tmp_path, caplog):
    assert counts(tmp_path, spikes(2, STARTS[:12])).sum() == 24
    assert "8 trials lie outside the spikes" in caplog.text


@pytest.mark.parametrize("window", ["0,1", ""])
def test_a_trial_without_an_end_is_kept(tmp_path, window):
    file = session(stops=np.where(STARTS == 5, np.nan, STARTS + 1))
    assert counts(tmp_path, spikes(3), file, window=window).tolist() == [[3]] * 20


@pytest.mark.parametrize("stored", [np.float32, lambda t: t.round(3)])
@pytest.mark.parametrize("offset", [3000.1, 9000 + 1 / 3])
def test_rounded_trial_times_are_still_observed(tmp_path, stored, offset):
    starts = offset + STARTS * 1.0123
    file, observed = session(stored(starts), stored(starts + 1)), starts[:, None] + [0, 1]
    found = counts(tmp_path, spikes(4, starts), file, observed, bin_width=0.5)
    assert found.tolist() == [[2, 2]] * 20
