"""MNIST's IDX format: a folder with images and labels, gzipped or not."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

import numpy as np

from .._support.errors import InputError
from .samples import Samples, Source, check_size, samples_from_arrays
from .streams import read_exactly

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_NAME = re.compile(r"(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]ubyte(\.gz)?$", re.I)


def is_idx(path: Path) -> bool:
    """Whether a file is named like an IDX file."""
    return bool(re.search(r"idx\d[-_.]ubyte(\.gz)?$", path.name, re.I)) and path.is_file()


def read_idx_folder(folder: Path) -> Source:
    """The training pair of files, and the test pair if there is one."""
    files: dict[tuple[bool, str], Path] = {}
    for path in sorted(filter(is_idx, folder.iterdir())):
        if (match := _NAME.search(path.name)) and not path.name.startswith("."):
            first = files.setdefault((match[1].lower() == "train", match[2].lower()), path)
            if path.name.removesuffix(".gz") != first.name.removesuffix(".gz"):
                raise InputError(f"{folder} holds both {first.name} and {path.name}. Keep one.")

    def pair(training: bool) -> Samples:
        for kind, axes in (("images", 3), ("labels", 1)):
            if (training, kind) not in files:
                name = f"{'train' if training else 't10k'}-{kind}-idx{axes}-ubyte"
                raise InputError(f"{folder} lacks {name} (or {name}.gz).")
        images, labels = files[training, "images"], files[training, "labels"]
        return samples_from_arrays(
            f"{images} with {labels.name}", read_idx(images), read_idx(labels)
        )

    parts = sorted({training for training, _ in files}, reverse=True) or [True]
    return Source(*map(pair, parts))


def read_idx(path: Path) -> np.ndarray:
    """The array in one IDX file."""
    with path.open("rb") as raw:
        gzipped = raw.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if gzipped else path.open("rb") as file:
            zeros, code, axes = struct.unpack(">HBB", file.read(4))
            if zeros or code not in _TYPES or not 0 < axes <= 4:
                raise InputError(f"{path} is not an IDX file: its first four bytes are wrong.")
            shape, dtype = struct.unpack(f">{axes}I", file.read(4 * axes)), np.dtype(_TYPES[code])
            check_size(path, shape)
            content = read_exactly(path, file, math.prod(shape) * dtype.itemsize)
    except (struct.error, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged. Download it again.") from error
    return np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)
