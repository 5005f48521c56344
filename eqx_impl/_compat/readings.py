"""Data as earlier releases read it, for the runs that they stored.

The first took a pandas index for an input and `NA` for a class, chose other splits, and kept a data
frame's dtype. A run's fingerprint tells which of the readings it was trained on.
"""

import dataclasses
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress

from .._support.errors import InputError
from ..data.arrow import parquet_files
from ..data.hub import read_dataset_folder
from ..data.options import NAMED_SETS, DataOptions, path_and_part
from ..data.samples import Layout, Samples, Source
from ..data.sources import read_more, read_source, source_from_tables
from .nwb_readings import read_inputs

log = logging.getLogger(__name__)


class Unchecked(DataOptions):
    """Before format 4, NWB went by position, netCDF was plain HDF5, and a fourth channel alpha."""

    before_format_4 = True
    earlier_nwb_reader = staticmethod(read_inputs)


class RawUnits(Unchecked):
    """Before format 3, packed HDF5 stayed packed, and 16-bit colour was cut to 8 bits."""

    raw_units = True


class Uncorrected(RawUnits):
    """Hidden sheets were read too, merged cells were not, and class codes were never matched."""

    uncorrected = True


def as_read_before(
    settings: DataOptions, like: Layout, fingerprint: str, first: bool, given: Source | None = None
) -> Source:
    """The reading with that fingerprint or, if the data has changed, some other."""
    values = settings.model_dump(include=set(DataOptions.model_fields))
    options = Uncorrected(**values).replace(missing_marks=() if first else settings.missing_marks)
    source = given or read_source(options, like)
    readings = _readings(source, options, like) if given is None else _with_other_dtypes(source)
    return next((old for old in readings if first and old.fingerprint() == fingerprint), source)


def as_read_in_format_3(settings: DataOptions, like: Layout, fingerprint: str) -> Source:
    """The earlier reading if it has that fingerprint, and else today's."""
    if _could_differ(settings.dataset, like):
        options = Unchecked(**settings.model_dump(include=set(DataOptions.model_fields)))
        earlier = _quietly(lambda: read_source(options, like if like.binning else None))
        if earlier and earlier.fingerprint() == fingerprint:
            if is_misread(settings, earlier):
                warn_of_misreading(settings.dataset)
            return earlier
    return read_source(settings)


def more_as_read_before(
    name: str, options: DataOptions, like: Layout, labelled: bool, data_format: int
) -> Samples:
    """Further samples for an earlier run: read as its training data was, where that is possible."""
    values = options.model_dump()
    if data_format < 3:
        return read_more(name, RawUnits(**values), like, labelled)
    today = read_more(name, options, like, labelled)
    if _could_differ(name, like):
        before = _quietly(lambda: Source(read_more(name, Unchecked(**values), like, labelled)))
        if before and before.fingerprint() != Source(today).fingerprint():
            warn_of_misreading(name)
            return before.train
    return today


def is_misread(options: DataOptions, before: Source) -> bool:
    """Whether today's reading differs, or refuses the data for what it holds."""
    today = _quietly(lambda: read_source(options))
    if today is None:
        return before.train.layout.binning is not None
    return today.fingerprint() != before.fingerprint()


def warn_of_misreading(name: str) -> None:
    """Say that a run goes on with a wrong reading."""
    log.warning(
        "An earlier release misread %s, and this run keeps that reading. Train a new run.", name
    )


def _could_differ(name: str, like: Layout) -> bool:
    return name not in NAMED_SETS and bool(like.pixels or not like.columns)


def _quietly(read: Callable[[], Source]) -> Source | None:
    """A reading for comparison, whose notes are not about this run. None if it fails."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        return read()
    except InputError:
        return None
    finally:
        logging.disable(level)


def _readings(source: Source, options: DataOptions, like: Layout) -> Iterator[Source]:
    yield from _with_other_splits(source, options)
    with suppress(InputError):
        if options.test_data is not None and (
            own := read_source(options.replace(test_data=None), like).test
        ):
            yield Source(own, source.test)
        found = path_and_part(options.dataset)
        if found and found[0].is_dir() and parquet_files(found[0]):
            pooled = source_from_tables(read_dataset_folder(found[0]), options, like, True)
            yield from _with_other_splits(
                dataclasses.replace(pooled, test=source.test) if options.test_data else pooled,
                options,
            )


def _with_other_splits(source: Source, options: DataOptions) -> Iterator[Source]:
    yield Source(source.train, source.test)
    if source.test and options.test_data is None:
        yield from (Source(source.train), Source(source.test))


def _with_other_dtypes(source: Source) -> Iterator[Source]:
    def cast(samples: Samples, dtype: str) -> Samples:
        return dataclasses.replace(samples, inputs=samples.inputs.astype(dtype))

    yield source
    if source.train.layout.columns and not source.train.gaps.first:
        for dtype in ("f4", "f2", "i8", "i4", "i2", "i1", "u2", "u1", "bool"):
            yield Source(cast(source.train, dtype), source.test and cast(source.test, dtype))
