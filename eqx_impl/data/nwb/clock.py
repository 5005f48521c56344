"""Times as a file stores them: how exact they are, and whether they share the trials' clock."""

import bisect
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._support.errors import InputError
from .contents import Container

log = logging.getLogger(__name__)

_BLOCK = 2**20
_FEWEST_REACHED = 0.25  # Of the trials.
_FAR_BEYOND = 200  # Milliseconds put the middle of a recording 500 times as late as its end.
_CLOCK_ADVICE = "NWB counts all times in seconds from the start of the session."


def as_written(times: ArrayLike) -> np.ndarray:
    """In float64. A float32 becomes the shortest decimal that it stands for: 3001.1, not .1001."""
    times = np.asarray(times)
    return (times.astype(str) if times.dtype == np.float32 else times).astype(float)


def rounding(times: ArrayLike) -> float:
    """How far storing may have moved these times."""
    times = np.asarray(times)
    return float(np.spacing(np.abs(times[np.isfinite(times)]).max(initial=0)))


class Bins(NamedTuple):
    """Edges (trials, bins + 1) in seconds. A bin that lacks up to `tolerance` counts as whole."""

    edges: np.ndarray
    tolerance: float

    @property
    def cuts(self) -> np.ndarray:
        """The edges for sorting times. One that only round-off puts before an edge is after it."""
        return self.edges - max(1e-9, 4 * rounding(self.edges))

    def within(self, start: ArrayLike, stop: ArrayLike) -> np.ndarray:
        """Which bins lie wholly between two times."""
        starts, stops = self.edges[:, :-1] + self.tolerance, self.edges[:, 1:] - self.tolerance
        return np.asarray((starts >= start) & (stops <= stop))

    def reached(self, first: float, last: float) -> np.ndarray:
        """Which trials have some time between these two."""
        return np.asarray((self.edges[:, -1] >= first) & (self.edges[:, 0] <= last))

    def is_far_before(self, time: float) -> bool:
        """Whether all trials end so long before this time that it must have another unit."""
        return bool(time > _FAR_BEYOND * np.abs(self.edges).max())

    def other_clock(self, what: str, first: float, last: float) -> str:
        """A message with both ranges."""
        return (
            f"{what} run from {first:g} to {last:g}, and the trials' windows from "
            f"{self.edges.min():g} to {self.edges.max():g} s. {_CLOCK_ADVICE}"
        )


class Regular(NamedTuple):
    """`length` samples at a fixed rate. `error` is the share by which that may be off."""

    first: float
    step: float
    length: int
    error: float

    def times(self, places: np.ndarray) -> np.ndarray:
        """When some samples were taken."""
        return self.first + self.step * places

    def places(self, times: np.ndarray) -> np.ndarray:
        """How many samples come before each of these ascending times."""
        exact = (times - self.first) / self.step
        doubt = np.minimum(np.abs(exact) * self.error, 0.01)
        return np.asarray(np.ceil(exact - doubt).clip(0, self.length).astype(int))

    def rows(self, places: np.ndarray) -> np.ndarray:
        """Where those samples are in the series' data."""
        return places


class Stamped(NamedTuple):
    """Samples with ascending times of their own. With an `order`, the data's rows have another."""

    stamps: Sequence[float] | np.ndarray
    order: np.ndarray | None

    @property
    def length(self) -> int:
        return len(self.stamps)

    @property
    def step(self) -> float:
        return float(np.median(np.diff(as_written(self.stamps[:1000])))) if self.length > 1 else 0

    def times(self, places: np.ndarray) -> np.ndarray:
        if len(places) == places[-1] - places[0] + 1 and (np.diff(places) == 1).all():
            return as_written(self.stamps[places[0] : places[-1] + 1])
        return as_written([self.stamps[place] for place in places])

    def places(self, times: np.ndarray) -> np.ndarray:
        # Bisection reads only a few of the timestamps.
        low, high = (bisect.bisect_left(self.stamps, time) for time in times[[0, -1]])
        low = max(low - 1, 0)
        return low + np.searchsorted(as_written(self.stamps[low : high + 1]), times)

    def rows(self, places: np.ndarray) -> np.ndarray:
        return places if self.order is None else self.order[places]


Clock = Regular | Stamped


def clock_of(origin: str, series: Container, bins: Bins) -> Clock:
    """When a series was sampled. Refuses one whose times cannot be those of the trials."""
    shape = np.shape(series.data)
    if not shape or not shape[0]:
        raise InputError(f"{origin} holds no data in this file.")
    clock = (_regular if series.timestamps is None else _stamped)(origin, series, shape, bins)
    first, middle, last = clock.times(np.array([0, clock.length // 2, clock.length - 1]))
    holds = holds_its_values(series)
    reached = bins.reached(first, np.inf if holds else last + clock.step)
    if not reached.any() or (bins.is_far_before(middle) and not holds):
        raise InputError(f"{bins.other_clock(f'{origin}: its times', first, last)} Check --window.")
    if bins.is_far_before(middle) or (are_events(series) and reached.mean() < _FEWEST_REACHED):
        log.warning("%s", bins.other_clock(f"{origin}: its times", first, last))
    width = np.diff(bins.edges).max()
    if width + min(bins.tolerance, width / 100) < clock.step and _is_sampled(series):
        raise InputError(
            f"{origin} has a sample every {clock.step:g} s, so bins of {width:g} s would be empty. "
            "Raise --bin-width."
        )
    return clock


def time_not_first(origin: str, shape: tuple[int, ...], evidence: str) -> str:
    """A message for a series that was stored as channels × time."""
    return f"{origin} has the shape {shape}, and {evidence}. In NWB, time must be the first axis."


def _regular(origin: str, series: Container, shape: tuple[int, ...], bins: Bins) -> Regular:
    rate, first = float(as_written(series.rate)), float(as_written(series.starting_time or 0.0))
    if not (0 < rate < np.inf and np.isfinite(first)):
        raise InputError(f"{origin} has a rate of {rate:g} Hz from {first:g} s, and no timestamps.")
    is_rounded = rate % 1 and series.rate == np.float32(rate)
    clock = Regular(first, 1 / rate, shape[0], 2**-23 if is_rounded else 0)
    end, other_end = clock.times(np.array([shape[0], max(shape)]))
    covered, otherwise = (bins.reached(first, time).mean() for time in (end, other_end))
    if otherwise > covered and not has_its_channels(series):
        message = time_not_first(
            origin, shape, f"so ends at {end:g} s, where the trials go on to {bins.edges.max():g} s"
        )
        if covered < otherwise / 2 or (otherwise == 1 and other_end < 1.1 * bins.edges.max()):
            raise InputError(message)
        log.warning("%s", message)
    return clock


def _stamped(origin: str, series: Container, shape: tuple[int, ...], bins: Bins) -> Stamped:
    stamps = series.timestamps
    if len(stamps) in shape[1:] and len(stamps) != shape[0]:
        raise InputError(time_not_first(origin, shape, f"{len(stamps)} timestamps"))
    if len(stamps) != shape[0]:
        raise InputError(f"{origin} has {shape[0]} samples and {len(stamps)} times.")
    blocks = (np.asarray(stamps[n : n + _BLOCK + 1]) for n in range(0, len(stamps), _BLOCK))
    if all(np.isfinite(block).all() and (block[1:] >= block[:-1]).all() for block in blocks):
        return Stamped(stamps, None)

    times = as_written(stamps[:])
    known = np.flatnonzero(np.isfinite(times))
    if not known.size:
        raise InputError(f"{origin}: none of its timestamps is a number.")
    if lost := len(times) - len(known):
        log.warning("%s: %d samples have no time, and are left out.", origin, lost)
    if (np.diff(times[known]) < 0).any():
        _check_order(origin, times[known], bins, series)
    order = known[np.argsort(times[known], kind="stable")]
    return Stamped(times[order], order)


def _check_order(origin: str, times: np.ndarray, bins: Bins, series: Container) -> None:
    """Blocks in another order can be sorted. Blocks that cover the same time cannot.

    Sorting those would crowd the samples more closely than they were taken.
    """
    stored, ascending = np.abs(np.diff(times)), np.diff(np.sort(times))
    close = 0.51 * np.median(stored)
    if np.mean(ascending <= close) > np.mean(stored <= close) + 0.02 and _is_sampled(series):
        what = f"{origin}: its timestamps are out of order, and cover some times twice. They"
        raise InputError(bins.other_clock(what, times.min(), times.max()))
    log.warning("%s: its timestamps are out of order, and are sorted.", origin)


def _is_sampled(series: Container) -> bool:
    """Whether its samples come at a pace, and not when something happens."""
    return not (are_events(series) or holds_its_values(series))


def holds_its_values(series: Container) -> bool:
    """Whether each value of a series lasts until the next."""
    return getattr(series, "continuity", None) == "step"


def are_events(series: Container) -> bool:
    """Whether a series lists moments, and has no value between them."""
    kinds = {kind.__name__ for kind in type(series).__mro__}
    is_declared = getattr(series, "continuity", None) == "instantaneous"
    return is_declared or bool(kinds & {"SpikeEventSeries", "AnnotationSeries"})


def channel_rows(series: Container) -> Container | None:
    """The rows of the electrodes or ROIs that a series comes from, if it says."""
    regions = (getattr(series, name, None) for name in ("electrodes", "rois", "source_channels"))
    return next((region for region in regions if hasattr(region, "table")), None)


def has_its_channels(series: Container) -> bool:
    """Whether the second axis has an entry for each of those."""
    region = channel_rows(series)
    return region is not None and len(region) == (*np.shape(series.data), 1)[1]


def check_spike_clock(origin: str, ranges: np.ndarray, bins: Bins, observed: np.ndarray) -> None:
    """Refuse spikes on another clock, given each unit's first, middle and last.

    A trial without spikes reads as silence, so nothing else would show the mistake.
    """
    if not len(ranges):
        return
    first, middle, last = ranges[:, 0].min(), np.median(ranges[:, 1]), ranges[:, 2].max()
    reached = bins.reached(first, last)[observed if observed.any() else ...]
    message = bins.other_clock(f"{origin}: the spike times", first, last)
    if reached.mean() < _FEWEST_REACHED or bins.is_far_before(middle):
        raise InputError(f"{message} Check their unit, where they count from, and --window.")
    if (outside := np.sum(~reached)) > max(2, len(reached) / 20):
        log.warning("%s %d trials lie outside the spikes, and count as silent.", message, outside)
