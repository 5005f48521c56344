"""Spike times and sampled signals, in bins of equal length around each trial."""

import warnings

import numpy as np

from ..._support.errors import InputError
from ..options import DataOptions
from ..samples import check_size
from .clock import Bins, Clock, are_events, as_written, holds_its_values, rounding
from .contents import Container


def bin_edges(
    options: DataOptions, starts: np.ndarray, stops: np.ndarray, doubt: float
) -> np.ndarray:
    """The same edges for all trials, so that no count depends on its trial's length.

    The trials' ends count from their time 0, are NaN if unknown, and are off by up to `doubt`.
    """
    if not options.window and np.isnan(stops).all():
        raise InputError("No trial has a stop_time. Give --window START,STOP.")
    window = options.window or (np.fmax.reduce(starts, initial=0.0), round(np.nanmin(stops), 9))
    if len(window) != 2 or not window[0] < window[1]:
        if options.window:
            raise InputError("--window needs START,STOP in seconds, with START before STOP.")
        raise InputError(f"Some trials end at their {options.align}. Give --window START,STOP.")
    length = window[1] - window[0]
    width = options.bin_width or length
    bins = int(length / width + 1e-6 + (0 if options.window else min(doubt / width, 0.1)))
    if not bins or (options.window and abs(bins * width - length) > 1e-6 * length):
        raise InputError(f"--bin-width {width:g} does not divide a window of {length:g} s.")
    check_size("--bin-width", (len(starts), bins))
    return window[0] + width * np.arange(bins + 1)


def spike_counts(units: Container, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """(trials, units, bins), with NaN where a unit was not observed throughout.

    Also the first, middle and last spike of each unit that has one.
    """
    cuts, ranges = bins.cuts, []
    counts = np.empty((len(cuts), len(units), cuts.shape[1] - 1), np.float32)
    for row in range(len(units)):
        times = as_written(units["spike_times"][row])
        times = np.sort(times[np.isfinite(times)])
        counts[:, row] = np.diff(np.searchsorted(times, cuts))
        if len(times):
            ranges.append(times[[0, len(times) // 2, -1]])
        if "obs_intervals" in units.colnames and len(observed := units["obs_intervals"][row]):
            counts[:, row][~covered(bins, np.asarray(observed))] = np.nan
    return counts, np.array(ranges)


def covered(bins: Bins, intervals: np.ndarray) -> np.ndarray:
    """Which bins lie within the intervals. Those that touch or overlap count as one."""
    if intervals.dtype == np.float32:
        bins = bins._replace(tolerance=max(bins.tolerance, rounding(intervals)))
    starts, stops = intervals[np.argsort(intervals[:, 0])].astype(float).T
    stops = np.fmax.accumulate(stops)
    begins = np.append(True, starts[1:] > stops[:-1] + bins.tolerance)
    starts, stops = starts[begins], stops[np.append(begins[1:], True)]
    latest = np.maximum(np.searchsorted(starts, bins.edges[:, :-1] + bins.tolerance) - 1, 0)
    return bins.within(starts[latest], stops[latest])


def series_values(origin: str, series: Container, clock: Clock, bins: Bins) -> np.ndarray:
    """(trials, channels, ..., bins): a count of events, or the mean in the series' own unit."""
    if are_events(series):
        return np.diff([clock.places(cuts) for cuts in bins.cuts])[:, None].astype(float)
    if series.neurodata_type == "IntervalSeries" or series.data.dtype.kind not in "biuf":
        raise InputError(f"{origin} holds text or marks of intervals, which have no mean.")
    shape = (len(bins.edges), *(series.data.shape[1:] or (1,)), bins.edges.shape[1] - 1)
    check_size(origin, shape)
    average = _held_means if holds_its_values(series) else _sample_means
    means = average(origin, series.data, clock, bins)
    factor = series.conversion
    if (each := getattr(series, "channel_conversion", None)) is not None:
        if len(each) != shape[1]:
            raise InputError(f"{origin} has {shape[1]} channels and {len(each)} conversions.")
        factor = factor * np.reshape(each[:], (-1, *[1] * len(shape[2:])))
    return np.asarray(means.reshape(shape) * factor + series.offset)


def _sample_means(origin: str, data: Container, clock: Clock, bins: Bins) -> np.ndarray:
    """The mean of a bin's samples. NaN in a bin that the series does not cover."""
    means = np.empty((len(bins.edges), int(np.prod(data.shape[1:])), bins.edges.shape[1] - 1))
    for trial, cuts in enumerate(bins.cuts):
        places = clock.places(cuts)
        stretch = _read(origin, data, clock.rows(np.arange(places[0], places[-1])))
        with warnings.catch_warnings(action="ignore"):  # The mean of no samples is NaN.
            for column, part in enumerate(np.split(stretch, places[1:-1] - places[0])):
                means[trial, :, column] = np.nanmean(part, axis=0, dtype=float)
    first, last = clock.times(np.array([0, clock.length - 1]))
    np.copyto(means, np.nan, where=~bins.within(first - clock.step, last + clock.step)[:, None])
    return means


def _held_means(origin: str, data: Container, clock: Clock, bins: Bins) -> np.ndarray:
    """The mean over time of values that each hold until the next. NaN before the first."""
    means = np.empty((len(bins.edges), int(np.prod(data.shape[1:])), bins.edges.shape[1] - 1))
    for trial, edges in enumerate(bins.edges):
        low, high = clock.places(edges[[0, -1]])
        places = np.arange(max(low - 1, 0), max(high, 1))
        values, starts = _read(origin, data, clock.rows(places)), clock.times(places)
        changes = np.append(starts, np.inf)
        for column in range(len(edges) - 1):
            seconds = np.diff(changes.clip(edges[column], edges[column + 1]))
            known = np.where(seconds > 1e-9, seconds, 0) @ ~np.isnan(values)
            means[trial, :, column] = (
                seconds @ np.nan_to_num(values) / np.where(known, known, np.nan)
            )
    first = clock.times(np.zeros(1, int))[0]
    np.copyto(means, np.nan, where=~bins.within(first, np.inf)[:, None])
    return means


def _read(origin: str, data: Container, rows: np.ndarray) -> np.ndarray:
    """(rows, values), read in unbroken stretches."""
    shape = len(rows), int(np.prod(data.shape[1:]))
    check_size(origin, shape)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    stretches = [data[run[0] : run[-1] + 1] for run in runs if len(run)]
    return np.concatenate(stretches).reshape(shape) if stretches else np.empty(shape)
