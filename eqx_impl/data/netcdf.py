"""netCDF, through its own library, which unpacks numbers and masks those that are missing."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, reading, require_extra
from .arrays import Arrays
from .samples import check_size

NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")


def netcdf_arrays(path: Path) -> Arrays:
    """The variables in a file by their paths."""

    def walk(group: Any, prefix: str) -> Iterator[str]:
        yield from (prefix + name for name in group.variables)
        for name, inner in group.groups.items():
            yield from walk(inner, f"{prefix}{name}/")

    with _opened(path) as file:
        return {name: partial(read_variable, path, name) for name in walk(file, "")}


def read_variable(path: Path, name: str) -> np.ndarray:
    """Numbers or text. NaN, empty text and what the library masks are missing."""
    origin = f"{path}, variable {name!r}"
    with _opened(path) as file:
        check_size(origin, file[name].shape)
        values = file[name][...]
    stored, missing = np.ma.getdata(values), np.ma.getmaskarray(values)
    if stored.dtype == "S1":  # netCDF-3 has no strings, only a last axis of characters.
        stored = np.ascontiguousarray(np.where(missing, b"", stored))
        stored = stored.view(f"S{stored.shape[-1]}")[..., 0] if stored.ndim > 1 else stored
        stored = np.char.decode(stored, "utf-8", "backslashreplace")
    if stored.dtype.kind == "U" or (stored.dtype == object and isinstance(stored.flat[0], str)):
        stored = np.char.strip(stored.astype(str))
        missing = stored == ""
    elif stored.dtype.kind in "biuf":
        missing = missing | np.isnan(stored)
    else:
        raise InputError(f"{origin} holds neither real numbers nor text.")
    return np.ma.array(stored, mask=missing) if missing.any() else stored


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    require_extra("netCDF4", "netcdf", f"Reading {path} as netCDF")
    with reading(path, "is damaged, or is not a netCDF file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # It complains of NumPy's build.
        import netCDF4

        with netCDF4.Dataset(path.resolve()) as file:
            yield file
