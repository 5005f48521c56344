"""Spike times and sampled signals, in bins of equal length around each trial."""

import bisect
import warnings
from typing import Any

import numpy as np

from .._support.errors import InputError
from .options import DataOptions
from .samples import check_size

_SLACK = 1e-9  # Seconds. A time that only round-off puts before an edge belongs after it.


def bin_edges(options: DataOptions, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The same edges for all trials, so that no count depends on its trial's length."""
    window = options.window or (max(0.0, starts.max()), round(float(stops.min()), 9))
    if len(window) != 2 or not window[0] < window[1]:
        if options.window:
            raise InputError("--window needs START,STOP in seconds, with START before STOP.")
        raise InputError(f"Some trials end at their {options.align}. Give --window START,STOP.")
    length = window[1] - window[0]
    width = options.bin_width or length
    bins = int(length / width + 1e-6)
    if not bins or (options.window and abs(bins * width - length) > 1e-6 * length):
        raise InputError(f"--bin-width {width:g} does not divide a window of {length:g} s.")
    check_size("--bin-width", (len(starts), bins))
    return window[0] + width * np.arange(bins + 1)


def within(edges: np.ndarray, start: Any, stop: Any) -> np.ndarray:
    """Which bins lie wholly between two times."""
    return np.asarray((edges[:, :-1] >= start - _SLACK) & (edges[:, 1:] <= stop + _SLACK))


def spike_counts(units: Any, edges: np.ndarray) -> np.ndarray:
    """(trials, units, bins), one unit at a time. NaN where a unit was not observed throughout."""
    counts = np.empty((len(edges), len(units), edges.shape[1] - 1), np.float32)
    for row in range(len(units)):
        counts[:, row] = np.diff(
            np.searchsorted(np.sort(units["spike_times"][row]), edges - _SLACK)
        )
        if "obs_intervals" in units.colnames and len(observed := units["obs_intervals"][row]):
            counts[:, row][~_covered(edges, np.asarray(observed))] = np.nan
    return counts


def _covered(edges: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Intervals that touch or overlap count as one."""
    starts, stops = intervals[np.argsort(intervals[:, 0])].T
    stops = np.maximum.accumulate(stops)
    begins = np.append(True, starts[1:] > stops[:-1] + _SLACK)
    starts, stops = starts[begins], stops[np.append(begins[1:], True)]
    latest = np.maximum(np.searchsorted(starts, edges[:, :-1] + _SLACK) - 1, 0)
    return within(edges, starts[latest], stops[latest])


def series_means(origin: object, series: Any, edges: np.ndarray) -> np.ndarray:
    """(trials, channels, bins) in the series' own unit. NaN in a bin that it does not cover."""
    data, times, count = series.data, series.timestamps, len(series.data)
    if times is None:
        first, step = series.starting_time or 0.0, 1 / series.rate
        last = first + (count - 1) * step
    elif len(times) != count:
        raise InputError(f"{origin}: {series.name} has {count} samples and {len(times)} times.")
    else:
        first, last, step = times[0], times[count - 1], np.median(np.diff(times[:1000]))
    if (width := np.diff(edges).max()) < step * (1 - 1e-6):
        raise InputError(
            f"{origin}: {series.name} has a sample every {step:g} s, so bins of {width:g} s would "
            "be empty. Raise --bin-width."
        )
    means = np.full((len(edges), int(np.prod(data.shape[1:])), edges.shape[1] - 1), np.nan)
    for trial, own in enumerate(edges - _SLACK):
        if times is None:
            places = np.ceil((own - first) / step).clip(0, count).astype(int)
        else:  # Bisection reads only a few of the timestamps.
            low, high = (bisect.bisect_left(times, edge) for edge in own[[0, -1]])
            places = low + np.searchsorted(times[low:high], own)
        check_size(origin, (places[-1] - places[0], means.shape[1]))
        stretch = np.reshape(data[places[0] : places[-1]], (-1, means.shape[1]))
        with warnings.catch_warnings(action="ignore"):  # The mean of no samples is NaN.
            for column, part in enumerate(np.split(stretch, places[1:-1] - places[0])):
                means[trial, :, column] = np.nanmean(part, axis=0, dtype=float)
    np.copyto(means, np.nan, where=~within(edges, first - step, last + step)[:, None])
    each = getattr(series, "channel_conversion", None)
    factor = series.conversion * (1 if each is None else np.asarray(each[:])[:, None])
    return np.asarray(means * factor + series.offset)
