"""From an NWB file to samples: choose the trials, cut the inputs, and match their channels."""

import dataclasses
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..._support.errors import InputError, reading
from ..columns import find_columns, find_targets, labelled_samples, with_targets
from ..hdf5 import hdf5_arrays
from ..options import DataOptions
from ..samples import Binning, Channels, Layout, Samples, check_size
from ..table import Table
from .binning import bin_edges, series_values, spike_counts
from .clock import Bins, as_written, check_spike_clock, clock_of, rounding
from .contents import UNITS, Contents, opened, trial_table
from .identity import matching_rows, series_channels, unit_channels

log = logging.getLogger(__name__)

_FIRST_TRACES = "disinhibit traces, format 1"


def names_arrays(path: Path, options: DataOptions, like: Layout | None) -> bool:
    """Whether the inputs are plain HDF5 data sets of the file, and not units or time series."""
    if like:
        return like.binning is None
    with reading(path, "is not a readable NWB file"):
        paths = [f"/{name}" for name in hdf5_arrays(path, options)]

    def has(name: str) -> bool:
        return any(path.endswith(f"/{name}") for path in paths)

    are_arrays = [has(name) and not has(f"{name}/data") for name in options.features]
    return not has("session_start_time") or all(are_arrays or [False])


def read_nwb(
    path: Path, table_name: str, options: DataOptions, like: Layout | None, labelled: bool
) -> Samples:
    """Inputs are (trials, units or channels, bins). Only the stretches that are used are read."""
    if options.ignore:
        raise InputError(f"{path} has no columns to --ignore. Name its inputs with --features.")
    features = like.features if like else options.features or (UNITS,)
    stored = like.binning if like else None
    with opened(path) as contents:
        trials = contents.find_trials(table_name, stored.table if stored else "")
        table = trial_table(path, contents.intervals[trials])
        targets = find_targets(table, options, [], True) if labelled else []
        table, no_target = with_targets(table, targets, options.missing_marks)
        (align,) = find_columns(table, [stored.align if stored else options.align])
        table = _with_times(table, align, labelled)
        if stored and (read_as_before := options.earlier_nwb_reader):
            inputs, binning = read_as_before(contents, table, align, features, stored), stored
        else:
            inputs, edges, channels = _read_inputs(
                contents, table, align, features, options, stored
            )
            binning = Binning(align, tuple(edges.tolist()), (), trials, channels)
    log.info(
        "%s: %d trials, %s and %d bin(s), from %g to %g s after %s.",
        *(table.origin, len(inputs), ", ".join(map(_described, binning.channels)) or "its inputs"),
        *(inputs.shape[-1], binning.edges[0], binning.edges[-1], align),
    )
    inputs = inputs if inputs.shape[-1] > 1 else inputs[..., 0]
    samples = labelled_samples(table, inputs, targets, options, "point", like)
    samples = dataclasses.replace(
        samples,
        layout=Layout((), tuple(features), tuple(targets), binning=binning),
        gaps=samples.gaps._replace(first=no_target),
    )
    missing = np.isnan(inputs)
    return samples.with_gaps(missing, "unobserved bins") if missing.any() else samples


def _described(channels: Channels) -> str:
    what = f"{len(channels.ids)} {channels.kind or 'channels'}"
    return what if channels.path == UNITS else f"{what} of {channels.path} (in {channels.unit})"


def _with_times(table: Table, align: str, labelled: bool) -> Table:
    """The trials that have their time 0. Without labels, none may be lost."""
    if (untimed := table.missing(align, ())).all() or (untimed.any() and not labelled):
        raise table.problem(int(untimed.argmax()), align, "the time is missing.")
    if not untimed.any():
        return table
    log.warning("%s: %d trials have no %s, and are dropped.", table.origin, untimed.sum(), align)
    return table.take(~untimed)


def _times(table: Table, name: str) -> np.ndarray:
    """A column of times in its own precision, with NaN where there is none."""
    if not pa.types.is_floating(table.columns[name].type):
        return table.numbers(name, "point", table.missing(name, ())).astype(float)
    times = table.columns[name].to_numpy()
    return np.where(np.isfinite(times), times, np.nan)


def _read_inputs(
    contents: Contents,
    table: Table,
    align: str,
    features: tuple[str, ...],
    options: DataOptions,
    stored: Binning | None,
) -> tuple[np.ndarray, np.ndarray, tuple[Channels, ...]]:
    """The inputs, with NaN where nothing was observed; their bins' edges; their channels."""
    stamps = [_times(table, name) for name in (align, "start_time", "stop_time")]
    (zero, start, stop), doubt = map(as_written, stamps), max(map(rounding, stamps))
    if np.isnan(zero).any():
        raise table.problem(int(np.isnan(zero).argmax()), align, "the time is not finite.")
    if unknown := np.isnan(stop).sum():
        log.warning("%s: %d trials have no stop_time, and are kept.", table.origin, unknown)
    edges = (
        np.array(stored.edges) if stored else bin_edges(options, start - zero, stop - zero, doubt)
    )
    width = edges[1] - edges[0]
    if doubt > width / 2:
        log.warning("%s stores times only to %.2g s, for bins of %g s.", table.origin, doubt, width)
    bins = Bins(zero[:, None] + edges, max(min(doubt, width / 2), min(1e-3, width / 100)))
    if contents.file.notes == _FIRST_TRACES:  # Their last spikes fall on the stop_time itself.
        bins.edges[np.abs(bins.edges[:, -1] - stop) < 1e-8, -1] += 1e-8

    sources, parts, channels = [], [], []
    for place, name in enumerate(features):
        trained = stored.channels[place] if stored and stored.channels else None
        path = contents.find_input(name, trained.path if trained else "")
        sources.append(source := _open_input(contents, path, bins))
        rows = _rows_to_keep(source, trained, stored)
        parts.append(source.values[:, rows].reshape(len(table), -1, len(edges) - 1))
        channels.append(source.channels.take(rows))
    inputs = np.concatenate(parts, axis=1)
    _mask_invalid_times(contents, inputs, bins)
    if np.isnan(inputs).all():
        raise InputError(
            f"{contents.path}: nothing was observed in the window of any trial, between "
            f"{bins.edges.min():g} and {bins.edges.max():g} s. Check --window, and the file's "
            "obs_intervals and invalid_times."
        )
    _check_overrun(contents.path, sources, bins, start, stop)
    return inputs, edges, tuple(channels)


class _Input(NamedTuple):
    """Units or a series in the trials' bins, and a function that cuts it into other bins."""

    origin: str
    channels: Channels
    values: np.ndarray  # (trials, channels, ..., bins)
    cut: Callable[[Bins], np.ndarray]


def _open_input(contents: Contents, path: str, bins: Bins) -> _Input:
    origin = f"{contents.path} ({path})"
    if path in contents.series:
        series = contents.series[path]
        channels = series_channels(origin, path, series)
        cut = partial(series_values, origin, series, clock_of(origin, series, bins))
        return _Input(origin, channels, cut(bins), cut)
    units = contents.units[path]
    check_size(origin, (len(bins.edges), len(units), bins.edges.shape[1] - 1))
    counts, ranges = spike_counts(units, bins)
    check_spike_clock(origin, ranges, bins, ~np.isnan(counts).all(axis=(1, 2)))
    return _Input(origin, unit_channels(path, units), counts, lambda b: spike_counts(units, b)[0])


def _rows_to_keep(source: _Input, trained: Channels | None, stored: Binning | None) -> list[int]:
    """The training data's channels. In training, all but units that no trial observes."""
    origin, found, values, _ = source
    if stored:
        return matching_rows(origin, found, trained or _known_channels(origin, found, stored))
    if found.kind != "units" or np.isnan(values).all():
        return list(range(len(found.ids)))
    if not (seen := ~np.isnan(values).all(axis=(0, 2))).all():
        log.warning("%s: %d units were observed in no trial, and are left out.", origin, sum(~seen))
    return list(np.flatnonzero(seen))


def _mask_invalid_times(contents: Contents, inputs: np.ndarray, bins: Bins) -> None:
    if (invalid := contents.file.invalid_times) is None:
        return
    starts, stops = bins.edges[:, :-1] + bins.tolerance, bins.edges[:, 1:] - bins.tolerance
    for start, stop in zip(invalid.start_time[:], invalid.stop_time[:], strict=True):
        # An interval without an end has none. One within a bin's margin is still in that bin.
        touched = (stops > start) & ~(starts >= stop)
        touched |= (bins.edges[:, :-1] <= start) & (stop <= bins.edges[:, 1:]) & (start < stop)
        np.copyto(inputs, np.nan, where=touched[:, None])


def _check_overrun(
    path: Path, sources: list[_Input], bins: Bins, start: np.ndarray, stop: np.ndarray
) -> None:
    """Where recording stops with the trial, a window that outlasts some trials measures them."""
    known = np.isfinite(start + stop)
    edges, start, stop = bins.edges[known], start[known], stop[known]
    if not known.any() or np.ptp(stop - start) <= bins.tolerance:
        return
    after, before = edges[:, -1] - stop, start - edges[:, 0]
    if np.ptp(before) <= bins.tolerance:  # A baseline is then the same for all.
        before = 0 * before
    if not (over := np.maximum(after, before) > bins.tolerance).any():
        return
    late = (after >= before)[:, None]
    beyond = np.where(late, np.stack([stop, edges[:, -1]], 1), np.stack([edges[:, 0], start], 1))
    what = f"{path}: trials differ in length, and the window outlasts {over.sum()} of them."
    found = (source.cut(Bins(beyond[over], bins.tolerance)) for source in sources)
    if not all(np.nan_to_num(values).any() for values in found):
        raise InputError(
            f"{what} Nothing was recorded there, so their length could give the label away. "
            "Shorten --window, or leave it out."
        )
    log.warning("%s If length goes with the label, so will what follows a trial.", what)


def _known_channels(origin: str, found: Channels, stored: Binning) -> Channels:
    """For a run that stored no channels, but only its units' ids."""
    if found.kind == "units":
        return Channels("", found.unit, found.kind, stored.units, (), "unknown")
    log.warning("%s: the run stored no unit or ids of its channels, so neither is checked.", origin)
    return found
