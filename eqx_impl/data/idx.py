"""MNIST and its relatives: a folder with a file for each array, in the IDX format or NumPy's."""

import gzip
import logging
import math
import re
import struct
from functools import partial
from pathlib import Path

import numpy as np

from .._support.errors import InputError, reading
from .arrays import INPUT_WORDS, TARGET_WORDS, Arrays
from .npz import check_length, read_npy
from .options import DataOptions
from .samples import check_size, read_limited
from .splits import role_and_rest

log = logging.getLogger(__name__)

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_SUFFIX = re.compile(r"[-_.]?idx\d[-_.](ubyte|int)(\.gz)?$", re.I)


def is_idx(path: Path) -> bool:
    """Whether a file is named like an IDX file."""
    return bool(_SUFFIX.search(path.name)) and path.is_file()


def array_sets(folder: Path, options: DataOptions) -> dict[str, Arrays]:
    """A folder's IDX and NumPy files by data set: `emnist-letters-train-images` is of `letters`."""
    sets: dict[str, dict[str, Path]] = {}
    others, usual = {}, False
    for path in sorted(folder.iterdir(), key=is_idx):
        if path.name[0] != "." and (is_idx(path) or path.suffix.lower() in (".npz", ".npy")):
            role, words = role_and_rest(_SUFFIX.sub("", path.name) if is_idx(path) else path.stem)
            kind = (
                "images"
                if {*words} & {*INPUT_WORDS}
                else "labels" * bool({*words} & {*TARGET_WORDS})
            )
            if role and kind:
                name = "-".join(word for word in words if word not in INPUT_WORDS + TARGET_WORDS)
                sets.setdefault(name.removeprefix("emnist-"), {})[f"{role}-{kind}"] = path
            elif not options.uncorrected:
                others[path.stem], usual = path, usual or bool(kind)
    is_flat = not any(p.is_dir() or p.suffix == ".parquet" for p in folder.glob("[!._]*"))
    is_plain = (is_flat and others and not sets) or (usual and len(others) > 1)  # X.npy, y.npy
    if is_plain and not any("train-images" in files for files in sets.values()):
        sets = {"": {path.stem: path for files in sets.values() for path in files.values()}}
    return {
        name: {key: partial(_read_one, path) for key, path in (others | files).items()}
        for name, files in sets.items()
    }


def _read_one(path: Path) -> np.ndarray:
    array = read_idx(path) if is_idx(path) else read_npy(path)
    if "labels-idx2-int" in path.name.lower() and array.shape[1:] == (8,):
        log.info("%s: the first of QMNIST's eight label columns is the class.", path)
        return array[:, 0]
    return array


def read_idx(path: Path) -> np.ndarray:
    """The array in one IDX file."""
    with path.open("rb") as raw:
        gzipped = raw.read(2) == b"\x1f\x8b"
    with (
        reading(path, "is truncated or damaged"),
        gzip.open(path) if gzipped else path.open("rb") as file,
    ):
        zeros, code, axes = struct.unpack(">HBB", file.read(4))
        if zeros or code not in _TYPES or not 0 < axes <= 4:
            raise InputError(f"{path} is not an IDX file: its first four bytes are wrong.")
        shape, dtype = struct.unpack(f">{axes}I", file.read(4 * axes)), np.dtype(_TYPES[code])
        check_size(path, shape)
        content = read_limited(path, file)
    check_length(path, math.prod(shape) * dtype.itemsize, len(content))
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
