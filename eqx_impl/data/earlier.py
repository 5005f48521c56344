"""Data as earlier releases read it, for the runs that they stored.

The first took a pandas index for an input and `NA` for a class, chose other splits, and kept a data
frame's dtype. A run's fingerprint tells which of the readings it was trained on.
"""

import dataclasses
import logging
from collections.abc import Iterator
from contextlib import suppress

from .._support.errors import InputError
from .arrow import parquet_files
from .hub import read_dataset_folder
from .options import DataOptions, path_and_part
from .samples import Layout, Samples, Source
from .sources import read_source, source_from_tables


class RawUnits(DataOptions):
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


def is_misread(options: DataOptions, before: Source) -> bool:
    """Whether today's reading differs."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)  # Its notes are not about this run.
    try:
        return read_source(options).fingerprint() != before.fingerprint()
    except InputError:
        return False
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
