"""NumPy's `.npz` and `.npy`, read without pickle and without trusting their headers."""

import logging
import math
import tokenize
import zipfile
import zlib
from io import BufferedIOBase
from pathlib import Path
from typing import cast

import numpy as np

from .._support.errors import InputError
from .samples import Samples, Source, check_size, samples_from_arrays
from .streams import read_exactly

log = logging.getLogger(__name__)


def read_npz(path: Path, labelled: bool = True) -> Source:
    """Keras's `x_train`, `y_train`, `x_test` and `y_test`, or `x` and `y`, in any letter case."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}
            found = ", ".join(members) or "nothing"

            def array(key: str) -> np.ndarray:
                if key not in members:
                    raise InputError(f"{path} has no array {key!r}. It holds: {found}.")
                with archive.open(members.pop(key)) as file:
                    return _read_array(f"{path}, array {key!r}", cast(BufferedIOBase, file))

            def pair(suffix: str) -> Samples:
                x, y = array(f"x{suffix}"), array(f"y{suffix}") if labelled else None
                return samples_from_arrays(f"{path} (x{suffix})", x, y)

            suffixes = [s for s in ("_train", "_test") if f"x{s}" in members or f"y{s}" in members]
            source = Source(*map(pair, suffixes or [""]))
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{path} is not a readable .npz file: {error}.") from error
    if members and labelled:
        log.info("%s: these arrays are not used: %s.", path, ", ".join(members))
    return source


def read_npy(path: Path) -> Samples:
    """Inputs without targets."""
    with path.open("rb") as file:
        return samples_from_arrays(str(path), _read_array(str(path), file), None)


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
