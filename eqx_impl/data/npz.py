"""NumPy's `.npz` and `.npy`, read without pickle and without trusting their headers."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from .._support.errors import InputError, reading
from .arrays import Arrays
from .samples import check_bytes, check_size


def npz_arrays(path: Path, options: object = None) -> Arrays:
    """The arrays in an `.npz` file."""

    def read(member: zipfile.ZipInfo) -> np.ndarray:
        origin = f"{path}, array {member.filename[:-4]!r}"
        with reading(origin, "is damaged"), zipfile.ZipFile(path) as zipped:
            return _read_array(origin, zipped.open(member), member.file_size)

    with reading(path, "is not a readable .npz file"), zipfile.ZipFile(path) as archive:
        return {m.filename.removesuffix(".npy"): partial(read, m) for m in archive.infolist()}


def read_npy(path: Path) -> np.ndarray:
    """The array in an `.npy` file, or the only one in an `.npz` file."""
    if path.suffix.lower() != ".npz":
        return _read_array(str(path), path.open("rb"), path.stat().st_size)
    if len(arrays := npz_arrays(path)) != 1:
        raise InputError(f"{path} holds {len(arrays)} arrays. Give this file by itself.")
    return next(iter(arrays.values()))()


def check_length(origin: object, promised: int, found: int) -> None:
    """Refuse a file that is shorter or longer than its header says."""
    if found != promised:
        fault = "is truncated" if found < promised else "holds more than it should"
        raise InputError(f"{origin} {fault}: its header promises {promised:,} bytes.")


def _read_array(origin: str, file: IO[bytes], size: int) -> np.ndarray:
    npy = np.lib.format
    with file, reading(origin, "is not a NumPy array"):
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.kind not in "biufUS":
            what = "pickled objects, which are never loaded" if dtype.hasobject else dtype
            ragged = " Pad trials of unequal length with NaN." if dtype.hasobject else ""
            raise InputError(
                f"{origin} holds {what}. Save it with .astype(str) or .astype(float).{ragged}"
            )
        check_size(origin, shape)
        check_bytes(origin, size)
        check_length(origin, math.prod(shape) * dtype.itemsize, size - file.tell())
        file.seek(0)
        return np.asarray(npy.read_array(file, allow_pickle=False))
