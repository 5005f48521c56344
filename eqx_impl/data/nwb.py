"""Neurodata Without Borders: a sample for each row of the trials table."""

import dataclasses
import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .._support.errors import InputError, listed, reading, require_extra
from .arrow import table_from_arrow
from .binning import bin_edges, series_means, spike_counts
from .columns import find_columns, find_targets, labelled_samples, with_targets
from .hdf5 import hdf5_arrays
from .options import DataOptions
from .samples import Binning, Layout, Samples, check_size
from .table import Table

log = logging.getLogger(__name__)

UNITS = "units"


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


def read_nwb(path: Path, options: DataOptions, like: Layout | None, labelled: bool) -> Samples:
    """Inputs are (trials, units or channels, bins). Only the stretches that are used are read."""
    require_extra("pynwb", "nwb", f"Reading {path}")
    import pynwb

    if options.ignore:
        raise InputError(f"{path} has no columns to --ignore. Name its inputs with --features.")
    with (
        reading(path, "is not a readable NWB file"),
        warnings.catch_warnings(action="ignore"),
        pynwb.NWBHDF5IO(path, "r") as io,
    ):
        file = io.read()
        series = {_path_of(o): o for o in file.objects.values() if isinstance(o, pynwb.TimeSeries)}
        features = like.features if like else options.features or (UNITS,)
        sources = [_find(path, file, series, name) for name in features]
        if file.trials is None or not len(file.trials):
            raise InputError(f"{path} has no trials. {_contents(file, series)}")
        table = _trials(path, file.trials)
        targets = find_targets(table, options, [], True) if labelled else []
        table, no_target = with_targets(table, targets, options.missing_marks)
        stored = like.binning if like else None
        (align,) = find_columns(table, [stored.align if stored else options.align])
        if (untimed := table.missing(align, ())).all() or (untimed.any() and not labelled):
            raise table.problem(int(untimed.argmax()), align, "the time is missing.")
        if untimed.any():
            log.warning("%s: %d trials have no %s, and are dropped.", path, untimed.sum(), align)
            table = table.take(~untimed)
        zero, start, stop = (table.numbers(n, "point") for n in (align, "start_time", "stop_time"))
        edges = np.array(stored.edges) if stored else bin_edges(options, start - zero, stop - zero)
        inputs, units = _inputs(path, file, sources, zero[:, None] + edges, stored)
        if np.ptp(stop - start) > 1e-6 * np.max(stop - start):
            _check_overrun(path, file, sources, zero[:, None] + edges, start, stop)

    trials, rows, bins = inputs.shape
    parts = [f"{len(units)} units"] * bool(units) + [f"{rows - len(units)} channels"] * (
        rows > len(units)
    )
    log.info(
        "%s: %d trials, %s and %d bin(s), from %g to %g s after %s.",
        *(path, trials, ", ".join(parts), bins, edges[0], edges[-1], align),
    )
    samples = labelled_samples(
        table, inputs if bins > 1 else inputs[..., 0], targets, options, "point", like
    )
    binning = Binning(align, tuple(edges.tolist()), units)
    layout = Layout((), tuple(features), tuple(targets), binning=binning)
    samples = dataclasses.replace(
        samples, layout=layout, gaps=samples.gaps._replace(first=no_target)
    )
    return (
        samples.with_gaps(np.isnan(inputs), "unobserved bins")
        if np.isnan(inputs).any()
        else samples
    )


def _inputs(
    path: Path, file: Any, sources: list[Any], edges: np.ndarray, stored: Binning | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """NaN where nothing was observed, and the ids of the units."""
    parts, units = [], ()
    for source in sources:
        rows = len(source) if source is file.units else int(np.prod(source.data.shape[1:]))
        check_size(path, (len(edges), rows, edges.shape[1] - 1))
        if source is not file.units:
            parts.append(series_means(path, source, edges))
            continue
        counts, ids = spike_counts(source, edges), source.id[:].tolist()
        seen = ~np.isnan(counts).all(axis=(0, 2))
        if stored and (absent := sorted(set(stored.units) - set(ids))):
            raise InputError(f"{path} lacks the units {listed(absent)} of the training data.")
        if not (stored or seen.all()):
            log.warning(
                "%s: %d units were observed in no trial, and are left out.", path, sum(~seen)
            )
        kept = np.flatnonzero(seen | bool(stored)).tolist()
        if stored and list(stored.units) != ids:  # Ids need not be unique, so only when it helps.
            kept = list(map(ids.index, stored.units))
        parts.append(counts[:, kept])
        units = tuple(ids[row] for row in kept)
    inputs = np.concatenate(parts, axis=1)
    if (invalid := file.invalid_times) is not None:
        for start, stop in zip(invalid.start_time[:], invalid.stop_time[:], strict=True):
            np.copyto(
                inputs, np.nan, where=((edges[:, 1:] > start) & (edges[:, :-1] < stop))[:, None]
            )
    if np.isnan(inputs).all():
        raise InputError(
            f"{path}: nothing was recorded in the window of any trial. Check --window."
        )
    return inputs, units


def _check_overrun(
    path: Path,
    file: Any,
    sources: list[Any],
    edges: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Where recording stops with the trial, a window that outlasts some trials measures them."""
    after, before = edges[:, -1] - stop, start - edges[:, 0]
    if np.ptp(before) < 1e-6:  # A baseline is then the same for all.
        before = 0 * before
    if not (over := np.maximum(after, before) > 1e-6).any():
        return
    late = (after >= before)[:, None]
    beyond = np.where(late, np.stack([stop, edges[:, -1]], 1), np.stack([edges[:, 0], start], 1))
    what = f"{path}: trials differ in length, and the window outlasts {over.sum()} of them."
    found = (
        spike_counts(s, beyond[over]) if s is file.units else series_means(path, s, beyond[over])
        for s in sources
    )
    if not all(np.nan_to_num(values).any() for values in found):
        raise InputError(
            f"{what} Nothing was recorded there, so their length could give the label away. "
            "Shorten --window, or leave it out."
        )
    log.warning("%s If length goes with the label, so will what follows a trial.", what)


def _trials(path: Path, trials: Any) -> Table:
    """The columns that have one number or word for each trial."""
    columns = {"id": pa.array(trials.id[:])}
    for name in trials.colnames:
        column = trials[name]
        if not hasattr(column, "target") and len(getattr(column.data, "shape", (0,))) == 1:
            values = np.asarray(column[:] if hasattr(column, "elements") else column.data[:])
            if values.dtype.kind in "biufSU" or all(isinstance(v, str | bytes) for v in values):
                columns[name] = pa.array(values)
    return table_from_arrow(f"{path} (trials)", pa.table(columns))


def _find(path: Path, file: Any, series: dict[str, Any], name: str) -> Any:
    """The units, or the time series whose path ends in that name."""
    if name == UNITS and file.units and "spike_times" in file.units.colnames:
        return file.units
    found = [key for key in series if f"/{name}".endswith(f"/{key}")]
    found = found or [key for key in series if key.endswith(f"/{name}")]
    if len(found) == 1:
        return series[found[0]]
    problem = (
        "no sorted units"
        if name == UNITS
        else f"{'several' if found else 'no'} time series {name!r}"
    )
    advice = " Name a time series with --features." * bool(series)
    raise InputError(f"{path} has {problem}. {_contents(file, series)}{advice}")


def _contents(file: Any, series: dict[str, Any]) -> str:
    return (
        f"It holds {len(file.units or ())} units and {len(file.trials or ())} trials. "
        f"Its interval tables: {listed(file.intervals)}. Its time series: {listed(sorted(series))}."
    )


def _path_of(container: Any) -> str:
    is_top = container.parent.parent is None
    return str(container.name if is_top else f"{_path_of(container.parent)}/{container.name}")
