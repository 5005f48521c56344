"""Which cell or electrode a channel is, and in which unit, so that two files can be matched."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._support.errors import InputError, listed
from ..samples import Channels
from .clock import are_events, channel_rows, has_its_channels, time_not_first
from .contents import Container

log = logging.getLogger(__name__)

_SPELLINGS = {
    **dict.fromkeys(("volt", "volts"), "V"),
    **dict.fromkeys(("ampere", "amperes"), "A"),
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("centimeter", "centimeters", "centimetre", "centimetres"), "cm"),
    **dict.fromkeys(("second", "seconds"), "s"),
    **dict.fromkeys(("hz", "hertz"), "Hz"),
    **dict.fromkeys(("", "a.u.", "au", "n.a.", "n/a", "na", "none", "unitless", "no unit"), "1"),
}


def unit_channels(path: str, units: Container) -> Channels:
    """A table of units, as channels."""
    ids, probes = units.id[:].tolist(), []
    if "electrode_group" in units.colnames:
        probes = [group.name for group in units["electrode_group"][:]]
    return Channels(path, "spikes", "units", tuple(ids), tuple(probes), _counted(units))


def series_channels(origin: str, path: str, series: Container) -> Channels:
    """A series' channels. Those that name no electrode or ROI have only their places."""
    if are_events(series):
        return Channels(path, "events", "", (0,))
    shape, region = np.shape(series.data), channel_rows(series)
    if region is None or not has_its_channels(series):
        if region is not None:
            evidence = f"{len(region)} electrodes or ROIs"
            if len(region) == shape[0] and len(shape) > 1:
                raise InputError(time_not_first(origin, shape, evidence))
            log.warning("%s has the shape %s, which does not fit its %s.", origin, shape, evidence)
        return Channels(path, series.unit, "", tuple(range((*shape, 1)[1])))
    table, rows = region.table, np.asarray(region.data[:])
    ids = tuple(table.id[:][rows].tolist())
    if region.name == "rois":
        return Channels(path, series.unit, "ROIs", ids, (), _counted(table))
    probes = np.asarray(table["group_name"][:])[rows] if "group_name" in table.colnames else ()
    return Channels(path, series.unit, "electrodes", ids, tuple(map(str, probes)))


def matching_rows(origin: str, found: Channels, trained: Channels) -> list[int]:
    """Where each channel of the training data is among those `found`."""
    if _spelled(found.unit) != _spelled(trained.unit):
        raise InputError(
            f"{origin} is in {found.unit!r}, and the training data in {trained.unit!r}. "
            "Give both the same unit; a series' conversion can do that."
        )
    if trained.path and found.path != trained.path:
        log.warning("%s is read in place of the training data's %s.", origin, trained.path)
    if found.kind != trained.kind or not found.kind:
        if len(found.ids) != len(trained.ids):
            raise InputError(
                f"{origin} has {len(found.ids)} channels; the training data has {len(trained.ids)}."
            )
        if kind := found.kind or trained.kind:
            log.warning("%s: only one file names its %s, so they go by position.", origin, kind)
        return list(range(len(found.ids)))
    rows = _rows_by_id(origin, found, trained)
    if found.numbered and trained.numbered and found.numbered != trained.numbered:
        log.warning(
            "%s: both files just number their %s, so they are matched by number alone. They may "
            "not be the same cells, unless they were sorted or segmented together.",
            *(origin, found.kind),
        )
    return rows


def _rows_by_id(origin: str, found: Channels, trained: Channels) -> list[int]:
    """An id that is repeated needs its probe too."""
    ours: Sequence[object] = found.ids
    wanted: Sequence[object] = trained.ids
    if (_repeated(ours) or _repeated(wanted)) and found.probes and trained.probes:
        ours, wanted = (
            [f"{probe}/{id_}" for probe, id_ in zip(side.probes, side.ids, strict=True)]
            for side in (found, trained)
        )
    if repeated := _repeated(ours) or _repeated(wanted):
        problem = f"{origin}: the ids {listed(repeated)} of the {found.kind} are repeated"
        if ours != wanted:
            raise InputError(
                f"{problem}, so they cannot be matched with the training data's. Give each an id "
                "of its own, or its electrode_group."
            )
        log.warning("%s, so they are matched by position and number alone.", problem)
        return list(range(len(ours)))
    places = {key: row for row, key in enumerate(ours)}
    if absent := [key for key in wanted if key not in places]:
        raise InputError(f"{origin} lacks the {found.kind} {listed(absent)} of the training data.")
    return [places[key] for key in wanted]


def _repeated(keys: Sequence[object]) -> list[object]:
    return [key for key, count in Counter(keys).items() if count > 1]


def _counted(table: Container) -> str:
    """What tells a table from others, if its ids merely count from 0 or 1."""
    ids = np.unique(table.id[:])
    return str(table.object_id) if ids[0] <= 1 and ids[-1] - ids[0] < len(ids) else ""


def _spelled(unit: str) -> str:
    """Letter case matters only in a symbol, such as mV."""
    word = unit.strip().casefold()
    return _SPELLINGS.get(word, word if len(word) > 3 else unit.strip())
