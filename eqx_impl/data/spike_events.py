"""Spikes as events, in the HDF5 layout of the Spiking Heidelberg Digits (Cramer et al., 2020).

`spikes/times` and `spikes/units` have an array for each trial. Times are in seconds from its start.
"""

import dataclasses
import logging
import math
from pathlib import Path

import numpy as np

from .._support.errors import InputError, reading
from .arrays import INPUT_WORDS, Arrays, source_from_arrays
from .hdf5 import DAMAGED
from .options import DataOptions
from .samples import Binning, Layout, Source, check_size

log = logging.getLogger(__name__)

SPIKES, TIMES, UNITS = "spikes", "spikes/times", "spikes/units"


def has_events(arrays: Arrays, options: DataOptions, like: Layout | None) -> bool:
    """Whether the file's inputs are such events."""
    features = like.features if like else options.features
    is_chosen = features == (SPIKES,) or not (features or arrays.keys() & INPUT_WORDS)
    return is_chosen and {TIMES, UNITS} <= arrays.keys()


def read_events(
    path: Path, arrays: Arrays, options: DataOptions, like: Layout | None, labelled: bool
) -> Source:
    """Inputs are spike counts, as (trials, units, bins)."""
    trials = _trials(path)
    binning = like.binning if like and like.binning else _binning(path, trials, options)
    counts = _counted(path, trials, binning)
    log.info(
        "%s: %d trials, %d units and %d bin(s), from %g to %g s.",
        *(path, *counts.shape, binning.edges[0], binning.edges[-1]),
    )
    inputs = counts if counts.shape[-1] > 1 else counts[..., 0]
    others = {name: read for name, read in arrays.items() if name not in (TIMES, UNITS)}
    named = options.model_copy(update={"features": (SPIKES,)})
    found = source_from_arrays(str(path), others | {SPIKES: lambda: inputs}, named, like, labelled)
    layout = found.train.layout._replace(binning=binning)
    return Source(dataclasses.replace(found.train, layout=layout))


Trials = list[tuple[np.ndarray, np.ndarray]]


def _trials(path: Path) -> Trials:
    """Each trial's times and units."""
    import h5py

    with reading(path, DAMAGED), h5py.File(path) as file:
        nodes = file[TIMES], file[UNITS]
        is_ragged = all(h5py.check_vlen_dtype(node.dtype) for node in nodes)
        if any(node.ndim != (1 if is_ragged else 2) or not len(node) for node in nodes):
            raise InputError(f"{path}: {TIMES} and {UNITS} need an array for each trial.")
        all_times, all_units = (node[()] for node in nodes)
    if len(all_times) != len(all_units):
        raise InputError(
            f"{path} has times for {len(all_times)} trials, units for {len(all_units)}."
        )
    trials = []
    for number, (times, units) in enumerate(zip(all_times, all_units, strict=True), 1):
        times, units, where = np.asarray(times), np.asarray(units), f"{path}, trial {number}"
        if times.shape != units.shape or not {times.dtype.kind, units.dtype.kind} <= {*"iuf"}:
            raise InputError(f"{where}: each spike needs one time and one unit, both numbers.")
        times, units = times[~np.isnan(times)], units[~np.isnan(times)]  # A matrix's padding.
        if not (np.isfinite(times).all() and ((units >= 0) & (units % 1 == 0)).all()):
            raise InputError(f"{where}: times must be finite, and units whole numbers from 0 on.")
        # A time that an edge would be rounded to belongs to the bin that begins there.
        rounding = np.abs(np.spacing(times)).astype(float) / 2 if times.dtype.kind == "f" else 0
        trials.append((times.astype(float) + rounding + 1e-12, units.astype(int)))
    return trials


def _binning(path: Path, trials: Trials, options: DataOptions) -> Binning:
    """By default, from 0 until after the last spike, in bins of one frame."""
    fired = [(times.max(), units.max()) for times, units in trials if len(times)]
    if not fired:
        raise InputError(f"{path} holds no spikes.")
    last, highest = np.max(fired, axis=0)
    if len(window := options.window or (0, last + 1e-9)) != 2 or window[0] >= window[1]:
        raise InputError("--window needs START,STOP in seconds, with the start first.")
    start, stop = window
    width = options.bin_width or options.frame_time or stop - start
    bins = (stop - start) / width
    bins = math.floor(bins + 1e-6) if options.window else math.ceil(bins)
    if not bins:
        raise InputError(f"A bin of {width:g} s is longer than the window.")
    check_size(path, (len(trials), int(highest) + 1, bins))
    edges = (start + width * np.arange(bins + 1)).round(12)
    return Binning("the start", tuple(edges.tolist()), tuple(range(int(highest) + 1)))


def _counted(path: Path, trials: Trials, binning: Binning) -> np.ndarray:
    shape = len(binning.units), len(binning.edges) - 1
    check_size(path, (len(trials), *shape))
    counts, outside, unknown = np.zeros((len(trials), *shape), "uint8"), 0, 0
    for number, (times, units) in enumerate(trials):
        bins = np.searchsorted(binning.edges, times, "right") - 1
        is_inside, is_known = (bins >= 0) & (bins < shape[1]), units < shape[0]
        outside, unknown = outside + int(np.sum(~is_inside)), unknown + int(np.sum(~is_known))
        places = (units * shape[1] + bins)[is_inside & is_known]
        own = np.bincount(places, minlength=math.prod(shape)).reshape(shape)
        counts = counts.astype(np.result_type(counts, np.min_scalar_type(own.max())), copy=False)
        counts[number] = own
    if not counts.any():
        raise InputError(f"{path}: no spike falls in the window. Its times must be in seconds.")
    if outside:
        log.warning("%s: %d spikes fall outside the window, and are left out.", path, outside)
    if unknown:
        log.warning("%s: %d spikes of units that training never saw are left out.", path, unknown)
    return counts
