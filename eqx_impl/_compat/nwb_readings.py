"""NWB as runs of format 3 read it, faults and all: by position, by short name and unchecked."""

import bisect
import warnings

import numpy as np

from .._support.errors import InputError
from ..data.nwb.binning import covered
from ..data.nwb.clock import Bins
from ..data.nwb.contents import UNITS, Container, Contents
from ..data.samples import Binning
from ..data.table import Table

_SLACK = 1e-9


def read_inputs(
    contents: Contents, table: Table, align: str, features: tuple[str, ...], stored: Binning
) -> np.ndarray:
    """(trials, units or channels, bins)."""
    file = contents.file
    bins = Bins(table.numbers(align, "point")[:, None] + np.array(stored.edges), _SLACK)
    parts = [
        _counts(file.units, bins, stored)
        if name == UNITS and UNITS in contents.units
        else _means(_series(contents, name), bins)
        for name in features
    ]
    inputs = np.concatenate(parts, axis=1)
    if (invalid := file.invalid_times) is not None:
        for start, stop in zip(invalid.start_time[:], invalid.stop_time[:], strict=True):
            touched = (bins.edges[:, 1:] > start) & (bins.edges[:, :-1] < stop)
            np.copyto(inputs, np.nan, where=touched[:, None])
    return inputs


def _counts(units: Container, bins: Bins, stored: Binning) -> np.ndarray:
    counts = np.empty((len(bins.edges), len(units), bins.edges.shape[1] - 1), np.float32)
    for row in range(len(units)):
        times = np.sort(units["spike_times"][row])
        counts[:, row] = np.diff(np.searchsorted(times, bins.edges - _SLACK))
        if "obs_intervals" in units.colnames and len(observed := units["obs_intervals"][row]):
            counts[:, row][~covered(bins, np.asarray(observed, float))] = np.nan
    ids = units.id[:]
    for kept in (np.ones(len(ids), bool), ~np.isnan(counts).all(axis=(0, 2))):
        if tuple(ids[kept].tolist()) == stored.units:
            return counts[:, kept]
    return counts[:, list(map(ids.tolist().index, stored.units))]


def _series(contents: Contents, name: str) -> Container:
    def short_path(container: Container) -> str:
        is_top = container.parent.parent is None
        return str(container.name if is_top else f"{short_path(container.parent)}/{container.name}")

    objects = contents.file.objects.values()
    series = {short_path(x): x for x in objects if any(x is s for s in contents.series.values())}
    found = [key for key in series if f"/{name}".endswith(f"/{key}")]
    found = found or [key for key in series if key.endswith(f"/{name}")]
    if len(found) != 1:
        raise InputError(f"{contents.path} has no single time series {name!r}. {contents}")
    return series[found[0]]


def _means(series: Container, bins: Bins) -> np.ndarray:
    data, times, count = series.data, series.timestamps, len(series.data)
    if times is None:
        first, step = series.starting_time or 0.0, 1 / series.rate
        last = first + (count - 1) * step
    else:
        first, last, step = times[0], times[count - 1], np.median(np.diff(times[:1000]))
    means = np.empty((len(bins.edges), int(np.prod(data.shape[1:])), bins.edges.shape[1] - 1))
    for trial, own in enumerate(bins.edges - _SLACK):
        if times is None:
            places = np.ceil((own - first) / step).clip(0, count).astype(int)
        else:
            low, high = (bisect.bisect_left(times, edge) for edge in own[[0, -1]])
            places = low + np.searchsorted(times[low:high], own)
        stretch = np.reshape(data[places[0] : places[-1]], (-1, means.shape[1]))
        with warnings.catch_warnings(action="ignore"):
            for column, part in enumerate(np.split(stretch, places[1:-1] - places[0])):
                means[trial, :, column] = np.nanmean(part, axis=0, dtype=float)
    np.copyto(means, np.nan, where=~bins.within(first - step, last + step)[:, None])
    each = getattr(series, "channel_conversion", None)
    factor = series.conversion * (1 if each is None else np.asarray(each[:])[:, None])
    return np.asarray(means * factor + series.offset)
