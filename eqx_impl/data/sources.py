"""From a name or a path to samples: the choice of reader."""

import dataclasses
import gzip
import importlib.util
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, did_you_mean, listed
from .arrays import Arrays, source_from_arrays
from .arrow import PARQUET_SUFFIXES, parquet_files, read_parquet, read_parquet_folder
from .columns import samples_from_table
from .delimited import read_delimited
from .excel import read_excel
from .foreign import FOREIGN_SUFFIXES, refuse_foreign
from .hdf5 import hdf5_arrays
from .hub import HUB_ID, is_dataset_folder, mixes_class_orders, read_dataset_folder, read_hub
from .idx import array_sets, is_idx, read_idx
from .images import IMAGE_SUFFIXES, read_images, visible
from .matlab import mat_arrays
from .netcdf import NETCDF_SUFFIXES, netcdf_arrays
from .npz import npz_arrays, read_npy
from .nwb.reader import names_arrays, read_nwb
from .options import HUB_IDS, NAMED_SETS, DataOptions, path_and_part
from .samples import Layout, Samples, Source, samples_from_arrays
from .spike_events import has_events, read_events
from .splits import role_and_rest, source_from_parts
from .table import Table

log = logging.getLogger(__name__)

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".data", ".dat")
_EXCEL = (".xlsx", ".xlsm")
_HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
_ARRAYS: dict[str, Any] = {".npz": npz_arrays, ".mat": mat_arrays}
_ARRAYS |= dict.fromkeys((*_HDF5, ".nwb"), hdf5_arrays)
_ARRAYS |= dict.fromkeys(
    NETCDF_SUFFIXES,
    lambda path, options: (
        hdf5_arrays(path, options) if options.before_format_4 else netcdf_arrays(path)
    ),
)
_SUFFIXES = (*_TEXT, *_EXCEL, *_ARRAYS, *PARQUET_SUFFIXES, *IMAGE_SUFFIXES, ".npy", ".gz", ".xls")
_SUFFIXES += FOREIGN_SUFFIXES

Found = Mapping[str, Table] | Arrays | Source


def read_source(options: DataOptions, like: Layout | None = None) -> Source:
    """The samples of `options.dataset`, with `options.test_data` as the test set if given."""
    source = _read(options.dataset, options, like, labelled=True)
    if source.train.unless_frames and not options.frame_time:
        raise InputError(source.train.unless_frames)
    names = options.target or options.features or options.ignore or options.group
    if names and not source.train.layout.features:
        raise InputError(
            f"{options.dataset} has no columns for --target, --features, --ignore or --group."
        )
    if options.test_data is None:
        return source
    test = read_more(options.test_data, options, source.train.layout)
    return dataclasses.replace(source, test=test)


def read_more(name: str, options: DataOptions, like: Layout, labelled: bool = True) -> Samples:
    """Samples laid out like the training data. Of a set with several parts, the test part."""
    source = _read(name, options, like, labelled)
    if source.test:
        log.info("%s has a training and a test part; the test part is used.", name)
    return source.test or source.train


def source_from_tables(
    tables: Mapping[str, Table], options: DataOptions, like: Layout | None, labelled: bool
) -> Source:
    """Samples from a table for each role."""
    return source_from_parts(
        tables, lambda role, like: samples_from_table(tables[role], options, like, labelled), like
    )


def _read(name: str, options: DataOptions, like: Layout | None, labelled: bool) -> Source:
    if name == "digits":
        return _digits()
    local = None if name in HUB_IDS else path_and_part(name)
    if local is None:
        _check_hub_name(name)
        tables, revision = read_hub(name)
        source = source_from_tables(tables, options, like, labelled)
        return dataclasses.replace(source, revision=revision)
    path, part = local
    try:
        refuse_foreign(path, bool(like.features if like else options.features))
        found = (_open_folder if path.is_dir() else _open_file)(path, part, options, like, labelled)
        if isinstance(found, Source):
            return found
        if isinstance(next(iter(found.values()), None), Table):
            return source_from_tables(found, options, like, labelled)  # type: ignore[arg-type]
        return source_from_arrays(str(path), found, options, like, labelled)  # type: ignore[arg-type]
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}.") from error


def _check_hub_name(name: str) -> None:
    """A mistyped file name must not be sent to the Hub."""
    is_file = name.lower().partition(":")[0].endswith(_SUFFIXES) or Path(name).parent.is_dir()
    if name in HUB_IDS or (HUB_ID.fullmatch(name) and not is_file):
        return
    # kmnist is no misspelling of mnist, but another data set.
    spellings = [
        known for known in NAMED_SETS if known not in name.lower() or known == name.lower()
    ]
    raise InputError(
        f"{name} is not a file, a folder, a Hugging Face id (owner/name) or a built-in name "
        f"({', '.join(NAMED_SETS)}).{did_you_mean(name.lower(), spellings, cutoff=0.75)}"
    )


def _open_file(
    path: Path, part: str, options: DataOptions, like: Layout | None, labelled: bool
) -> Found:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _EXCEL:
        return {"train": read_excel(path, part, options)}
    if suffix == ".nwb" and not names_arrays(path, options, like):
        return Source(read_nwb(path, part, options, like, labelled))
    _check_part(path, part, ())
    if suffix in _TEXT:
        return {"train": read_delimited(path, options)}
    if suffix in PARQUET_SUFFIXES:
        return {"train": read_parquet(path, options)}
    if suffix in _ARRAYS and (len(arrays := _ARRAYS[suffix](path, options)) != 1 or not labelled):
        if suffix in _HDF5 and has_events(arrays, options, like):
            return read_events(path, arrays, options, like, labelled)
        if suffix in _HDF5 and (options.window or options.bin_width) and not like:
            log.warning("%s has no spike events, so window and bin_width have no effect.", path)
        return arrays
    if not (suffix in (".npy", *_ARRAYS, *IMAGE_SUFFIXES) or is_idx(path)):
        raise InputError(
            f"{path}: this kind is not read. "
            "Use CSV, .xlsx, Parquet, .npz, .mat, HDF5, netCDF or NWB."
        )
    if labelled:
        raise InputError(f"{path} holds no labels. Give the folder with all the data, or an .npz.")
    if suffix in IMAGE_SUFFIXES:
        return Source(read_images(path, options, like, labelled))
    return Source(
        samples_from_arrays(str(path), (read_idx if is_idx(path) else read_npy)(path), None)
    )


def _open_folder(
    folder: Path, part: str, options: DataOptions, like: Layout | None, labelled: bool
) -> Found:
    # torchvision keeps its IDX files in NAME/raw/.
    raws = filter(Path.is_dir, (folder / "raw", *folder.glob("*/raw")))
    nested = {raw.parent.name: array_sets(raw, options) for raw in raws}
    sets = array_sets(folder, options) or {
        "-".join(filter(None, (outer * (len(nested) > 1), name))): arrays
        for outer, inner in nested.items()
        for name, arrays in inner.items()
    }
    _check_part(folder, part, list(sets))
    if sets:
        return sets[part] if part else next(iter(sets.values()))
    if is_dataset_folder(folder) and (options.uncorrected or not mixes_class_orders(folder)):
        return read_dataset_folder(folder)
    if parquet_files(folder):
        return read_parquet_folder(folder, options)
    roles = {
        role: path
        for path in visible(folder)
        for role, rest in [role_and_rest(path.name)]
        if role and not rest and path.is_dir()
    }
    if not any(path.is_dir() for path in (visible(roles["train"]) if "train" in roles else ())):
        return Source(read_images(folder, options, like, labelled))  # "train" may be a class.
    log.info("%s: using the subfolders %s.", folder, listed(path.name for path in roles.values()))
    return source_from_parts(
        roles, lambda role, like: read_images(roles[role], options, like, labelled), like
    )


def _check_part(path: Path, part: str, parts: Sequence[str]) -> None:
    if part and part not in parts:
        raise InputError(f"{path} has no part {part!r}. Its parts: {listed(parts)}.")
    if not part and len(parts) > 1:
        raise InputError(
            f"{path} holds several data sets: {listed(parts)}. Choose one, as in {path}:{parts[-1]}"
        )


def _digits() -> Source:
    """scikit-learn's file, read without the seconds that importing the library takes."""
    package = Path(importlib.util.find_spec("sklearn").origin).parent  # type: ignore[union-attr, arg-type]
    if (file := package / "datasets" / "data" / "digits.csv.gz").is_file():
        with gzip.open(file) as text:
            rows = np.loadtxt(text, delimiter=",")
        images, labels = rows[:, :-1], rows[:, -1].astype(int)
    else:
        from sklearn.datasets import load_digits

        images, labels = load_digits(return_X_y=True)
    samples = samples_from_arrays("digits", images.reshape(-1, 8, 8), labels)
    return Source(dataclasses.replace(samples, white=16))
