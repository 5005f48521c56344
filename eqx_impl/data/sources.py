"""From a name or a path to samples: the choice of reader."""

import dataclasses
import logging
import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import InputError, did_you_mean
from .arrow import read_parquet
from .columns import samples_from_table
from .delimited import read_delimited
from .hub import is_saved_dataset, read_dataset_folder, read_hub
from .idx import is_idx, read_idx, read_idx_folder
from .images import IMAGE_SUFFIXES, read_images, visible
from .npz import read_npy, read_npz
from .options import HUB_IDS, NAMED_SETS, DataOptions
from .samples import Layout, Samples, Source, samples_from_arrays
from .table import Table

log = logging.getLogger(__name__)

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".data", ".dat")
_PARQUET_SUFFIXES = (".parquet", ".pq")
_HUB_ID = re.compile(r"\w[\w.-]*/[\w.-]+(:[\w.-]+)?")


def from_arrays(
    x: ArrayLike, y: ArrayLike, x_test: ArrayLike | None = None, y_test: ArrayLike | None = None
) -> Source:
    """Data for `train` from arrays with the sample first. Labels may be numbers or strings."""

    def samples(origin: str, x: ArrayLike, y: ArrayLike) -> Samples:
        targets = np.asarray(y)
        if targets.dtype == object and all(isinstance(label, str) for label in targets.flat):
            targets = targets.astype(str)  # As pandas hands out text.
        return samples_from_arrays(origin, np.asarray(x), targets)

    if x_test is None and y_test is None:
        return Source(samples("x, y", x, y))
    if x_test is None or y_test is None:
        raise InputError("Give both x_test and y_test, or neither.")
    return Source(samples("x, y", x, y), samples("x_test, y_test", x_test, y_test))


def read_source(options: DataOptions) -> Source:
    """The samples of `options.dataset`, with `options.test_data` as the test set if given."""
    source = _read(options.dataset, options, None, labelled=True)
    if not source.train.layout.columns and (options.target or options.features or options.ignore):
        raise InputError(f"{options.dataset} has no columns for --target, --features or --ignore.")
    if options.test_data is None:
        return source
    return Source(source.train, read_more(options.test_data, options, source.train.layout))


def read_more(name: str, options: DataOptions, like: Layout, labelled: bool = True) -> Samples:
    """Samples laid out like the training data. Of a set with two parts, the test part."""
    source = _read(name, options, like, labelled)
    if source.test:
        log.info("%s has a training and a test part; the test part is used.", name)
    return source.test or source.train


def _read(name: str, options: DataOptions, like: Layout | None, labelled: bool) -> Source:
    def convert(tables: list[Table]) -> Source:
        first = samples_from_table(tables[0], options, like, labelled)
        rest = [samples_from_table(table, options, first.layout, labelled) for table in tables[1:]]
        return Source(first, *rest)

    path = Path(name).expanduser()
    if name == "digits":
        return _digits()
    if name in HUB_IDS or (not os.path.exists(path) and _may_be_hub_id(name)):
        choices = (options.target, options.features, options.ignore, options.task, options.decimal)
        return read_hub(name, convert, (choices, like, labelled))
    if not os.path.exists(path):
        raise InputError(
            f"{name} is not a file, a folder, a Hugging Face id (owner/name) or one of "
            f"{', '.join(NAMED_SETS)}.{did_you_mean(name.lower(), NAMED_SETS)}"
        )
    try:
        if not path.is_dir():
            found = _read_file(path, options, labelled)
            return convert([found]) if isinstance(found, Table) else found
        if any(map(is_idx, path.iterdir())):
            return read_idx_folder(path)
        if is_saved_dataset(path) or any(path.rglob("*.parquet")):
            return convert(read_dataset_folder(path))
        return _read_image_folder(path, labelled)
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}.") from error


def _may_be_hub_id(name: str) -> bool:
    """A mistyped file name must not be sent to the Hub."""
    suffixes = (*_TEXT_SUFFIXES, *_PARQUET_SUFFIXES, *IMAGE_SUFFIXES, ".npz", ".npy", ".gz")
    return (
        bool(_HUB_ID.fullmatch(name))
        and not name.lower().endswith(suffixes)
        and not Path(name).parent.is_dir()
    )


def _read_file(path: Path, options: DataOptions, labelled: bool) -> Table | Source:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _TEXT_SUFFIXES:
        return read_delimited(path, options)
    if suffix in _PARQUET_SUFFIXES:
        return read_parquet(path)
    if suffix == ".npz":
        return read_npz(path, labelled)
    if not (suffix in (".npy", *IMAGE_SUFFIXES) or is_idx(path)):
        raise InputError(f"{path}: this kind of file is not read. Use CSV, TSV, Parquet or .npz.")
    if labelled:
        raise InputError(f"{path} holds no labels. Give the folder with all the data, or an .npz.")
    if is_idx(path):
        return Source(samples_from_arrays(str(path), read_idx(path), None))
    return Source(read_npy(path) if suffix == ".npy" else read_images(path, labelled))


def _read_image_folder(folder: Path, labelled: bool) -> Source:
    parts = {path.name.lower(): path for path in visible(folder) if path.is_dir()}
    if not any(path.is_dir() for path in (visible(parts["train"]) if "train" in parts else ())):
        return Source(read_images(folder, labelled))  # "train" may be a class, beside "car".
    used = [
        "train",
        *[name for name in ("test", "val", "valid", "validation") if name in parts][:1],
    ]
    log.info("%s: using the subfolders %s of %s.", folder, " and ".join(used), ", ".join(parts))
    return Source(*(read_images(parts[name], labelled) for name in used))


def _digits() -> Source:
    from sklearn.datasets import load_digits  # Slow to import.

    digits = load_digits()
    samples = samples_from_arrays("digits", digits.images, digits.target)
    return Source(dataclasses.replace(samples, white=16))
