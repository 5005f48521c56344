"""Data as the first release read it, for the runs that it stored.

It took a pandas index for an input and `NA` for a class, chose other splits, and kept a data
frame's dtype. A run's fingerprint tells which of those readings it was trained on.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress

from .._support.errors import InputError
from .arrow import parquet_files
from .hub import read_dataset_folder
from .options import DataOptions, path_and_part
from .samples import Layout, Samples, Source
from .sources import read_source, source_from_tables


def as_first_read(
    options: DataOptions, like: Layout, fingerprint: str, given: Source | None = None
) -> Source:
    """The reading with that fingerprint or, if the data has changed, some other."""
    options = options.replace(missing_marks=())
    source = given or read_source(options, like)
    readings = _readings(source, options, like) if given is None else _with_other_dtypes(source)
    return next((old for old in readings if old.fingerprint() == fingerprint), source)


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
        for dtype in (
            "float32",
            "float16",
            "int64",
            "int32",
            "int16",
            "int8",
            "uint16",
            "uint8",
            "bool",
        ):
            yield Source(cast(source.train, dtype), source.test and cast(source.test, dtype))
