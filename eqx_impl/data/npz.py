"""NumPy's `.npz` and `.npy`, read without pickle and without trusting their headers."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import cast

import numpy as np

from .._support.errors import InputError
from .arrays import Arrays
from .samples import check_size
from .streams import read_exactly


def npz_arrays(path: Path) -> Arrays:
    """The arrays in an `.npz` file."""
    with _archive(path) as archive:
        members = archive.namelist()

    def read(member: str) -> np.ndarray:
        with _archive(path) as archive, archive.open(member) as file:
            return _read_array(f"{path}, array {member[:-4]!r}", cast(BufferedIOBase, file))

    return {member.removesuffix(".npy"): partial(read, member) for member in members}


def read_npy(path: Path) -> np.ndarray:
    """The array in an `.npy` file, or the only one in an `.npz` file."""
    if path.suffix.lower() == ".npz":
        if len(arrays := npz_arrays(path)) != 1:
            raise InputError(f"{path} holds {len(arrays)} arrays. Give this file by itself.")
        return next(iter(arrays.values()))()
    with path.open("rb") as file:
        return _read_array(str(path), file)


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{path} is not a readable .npz file: {error}.") from error


def _read_array(origin: str, file: BufferedIOBase) -> np.ndarray:
    npy = np.lib.format
    try:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(file)
    except (ValueError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{origin} is not a NumPy array.") from error
    if dtype.hasobject:
        raise InputError(
            f"{origin} holds pickled objects, which are never loaded. "
            "Save it with .astype(str) or .astype(float)."
        )
    if dtype.kind not in "biufUS" or not dtype.itemsize or min(shape, default=0) < 0:
        raise InputError(f"{origin} must hold real numbers or strings, not {dtype} {shape}.")
    check_size(origin, shape)
    content = read_exactly(origin, file, math.prod(shape) * dtype.itemsize)
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran_order else "C")
