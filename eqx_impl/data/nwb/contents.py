"""What an NWB file holds, by path: tables of trials, tables of units and time series."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import pyarrow as pa

from ..._support.errors import InputError, listed, reading, require_extra
from ..arrow import table_from_arrow
from ..table import Table

log = logging.getLogger(__name__)

UNITS, TRIALS = "units", "intervals/trials"

Container = Any  # One of pynwb's objects. It is an extra, and declares no types.

_MOST_VALUES_IN_A_CELL = 1000


class Contents(NamedTuple):
    """An open file, with its objects by their paths in it."""

    path: Path
    file: Container
    intervals: dict[str, Container]
    units: dict[str, Container]
    series: dict[str, Container]

    def find_trials(self, name: str, in_training: str = "") -> str:
        """The path of the table of that name; or of the training data's, `trials` or the only."""
        found = _ending_in(name, self.intervals) if name else list(self.intervals)
        usual = [path for path in (in_training, TRIALS) if path in found and not name]
        if usual or len(found) == 1:
            return (usual or found)[0]
        if not found:
            raise InputError(
                f"{self.path} has no {f'table {name!r}' if name else 'trials'}. {self}"
            )
        raise InputError(
            f"{self.path} has several tables that could be the trials: {listed(found)}. "
            f"Choose one, as in {self.path}:{found[0]}"
        )

    def find_input(self, name: str, in_training: str = "") -> str:
        """The path of the units or the time series that `--features` names."""
        inputs = self.units | self.series
        found = _ending_in(name, inputs)
        if name == UNITS and UNITS not in inputs:
            found = list(self.units) or found
        if in_training in found:
            return in_training
        if len(found) > 1 and (acquired := f"acquisition/{name}") in found:
            log.warning(
                "%s has several series %r: %s. The acquired one is read. Give a path for another.",
                *(self.path, name, listed(found)),
            )
            return acquired
        if len(found) > 1:
            raise InputError(
                f"{self.path} has several {name!r}: {listed(found)}. Give a path to --features."
            )
        if not found:
            wanted = "sorted units" if name == UNITS else f"time series {name!r}"
            advice = " Name a time series with --features." * bool(self.series)
            raise InputError(f"{self.path} has no {wanted}. {self}{advice}")
        return found[0]

    def __str__(self) -> str:
        units = sum(map(len, self.units.values()))
        return (
            f"It holds {units} units and {len(self.intervals.get(TRIALS, ()))} trials. "
            f"Its interval tables: {listed(self.intervals)}. "
            f"Its time series: {listed(self.series)}."
        )


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """The file's contents. Arrays stay on disk until they are used."""
    require_extra("pynwb", "nwb", f"Reading {path}")
    import pynwb

    with (
        reading(path, "is not a readable NWB file"),
        catch_warnings(action="ignore"),
        pynwb.NWBHDF5IO(path, "r") as io,
    ):
        file = io.read()
        paths = {io.manager.get_builder(x).path.partition("/")[2]: x for x in file.objects.values()}

        def of_kind(kind: type) -> dict[str, Container]:
            return {path: paths[path] for path in sorted(paths) if isinstance(paths[path], kind)}

        intervals, units = of_kind(pynwb.epoch.TimeIntervals), of_kind(pynwb.misc.Units)
        yield Contents(
            path,
            file,
            {p: t for p, t in intervals.items() if len(t) and t is not file.invalid_times},
            {p: t for p, t in units.items() if len(t) and "spike_times" in t.colnames},
            of_kind(pynwb.TimeSeries),
        )


def trial_table(path: Path, trials: Container) -> Table:
    """The columns with a number or a word for each trial, and then those with a list."""
    plain, lists = {"id": pa.array(trials.id[:])}, {}
    for name in trials.colnames:
        column = trials[name]
        is_ragged = hasattr(column, "target")
        if is_ragged and not np.array_equal(column.data[:], np.arange(1, len(trials) + 1)):
            continue
        column = column.target if is_ragged else column
        shape = getattr(column.data, "shape", (len(trials),))
        if hasattr(column, "target") or np.prod(shape[1:]) > _MOST_VALUES_IN_A_CELL:
            continue
        values = np.asarray(column[:] if hasattr(column, "elements") else column.data[:])
        if len(shape) > 1:
            if values.dtype.kind in "biuf" and values.size:
                flat = values.ravel()
                lists[name] = pa.FixedSizeListArray.from_arrays(flat, len(flat) // len(values))
        elif values.dtype.kind in "biufSU" or all(isinstance(v, str | bytes) for v in values):
            (lists if is_ragged else plain)[name] = pa.array(values)
    return table_from_arrow(f"{path} ({trials.name})", pa.table(plain | lists))


def _ending_in(name: str, objects: Mapping[str, Container]) -> list[str]:
    """The one with exactly this path, or all whose paths end in it."""
    name = name.strip("/")
    return [name] if name in objects else [path for path in objects if path.endswith(f"/{name}")]
