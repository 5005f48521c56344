"""MATLAB's `.mat` files, and HDF5, which is what a `.mat` of version 7.3 is inside."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, require_extra
from .arrays import Arrays
from .samples import check_bytes, check_size

_ADVICE = "Save it as a numeric array, or as a cell array of text (cellstr)."


def mat_arrays(path: Path) -> Arrays:
    """The variables in a `.mat` file. A struct's fields are named `struct.field`."""
    import scipy.io

    def load(name: str, shape: tuple[int, ...]) -> Any:
        check_size(f"{path}, variable {name!r}", shape)
        with _reading(path):
            return scipy.io.loadmat(path, variable_names=[name])[name]

    def fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if type(value) is np.ndarray and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value[field].item())
        else:
            yield name, partial(_plain, f"{path}, variable {name!r}", value)

    with _reading(path), path.open("rb") as file:
        is_hdf5 = (
            file.read(8) == b"\x89HDF\r\n\x1a\n" or scipy.io.matlab.matfile_version(path)[0] == 2
        )
        variables = [] if is_hdf5 else scipy.io.whosmat(path)
    if is_hdf5:
        return hdf5_arrays(path)
    arrays: dict[str, Any] = {}
    for name, shape, kind in variables:
        if kind == "struct":
            arrays.update(fields(name, load(name, shape)))
        else:
            arrays[name] = lambda n=name, s=shape: _plain(f"{path}, variable {n!r}", load(n, s))
    return arrays


def hdf5_arrays(path: Path) -> Arrays:
    """The data sets in an HDF5 file, by their paths. MATLAB's get back its order of axes."""
    require_extra("h5py", "hdf5", f"Reading {path}")
    import h5py

    def values(origin: str, node: Any, nested: bool = False) -> np.ndarray:
        check_size(origin, node.shape or ())
        check_bytes(origin, math.prod(node.shape or ()) * node.dtype.itemsize)
        if "MATLAB_object_decode" in node.attrs or "MATLAB_empty" in node.attrs:
            raise InputError(f"{origin} is empty, or is a MATLAB object. {_ADVICE}")
        array = np.asarray(node.asstr()[()] if h5py.check_string_dtype(node.dtype) else node[()])
        if "MATLAB_class" not in node.attrs and not is_matlab:
            return array
        array = array.T
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in array])
        if h5py.check_ref_dtype(node.dtype) and not nested:
            cells = np.empty(array.shape, object)
            for index, reference in np.ndenumerate(array):
                cells[index] = values(origin, node.file[reference], nested=True)
            return cells
        return array

    def read(name: str) -> np.ndarray:
        with _reading(path), h5py.File(path) as file:
            origin = f"{path}, variable {name!r}"
            return _plain(origin, values(origin, file[name]))

    names: list[str] = []
    with _reading(path), h5py.File(path) as file, path.open("rb") as raw:
        is_matlab = raw.read(6) == b"MATLAB"
        file.visit(names.append)
        names = [n for n in names if n[0] != "#" and isinstance(file[n], h5py.Dataset)]
    return {name: partial(read, name) for name in names}


def _plain(origin: str, value: Any) -> np.ndarray:
    """Numbers or text, from a sparse matrix or from a cell for each sample too."""
    if hasattr(value, "toarray"):
        check_size(origin, value.shape)
        return np.asarray(value.toarray())
    if value.dtype == object:
        cells = [np.squeeze(cell) for cell in value.flat]
        if len({(cell.shape, cell.dtype.kind == "U") for cell in cells}) == 1:
            value = np.stack(cells).reshape(*(n for n in value.shape if n > 1), *cells[0].shape)
    if value.dtype.kind not in "biufUS":
        raise InputError(f"{origin} holds neither real numbers of one shape nor text. {_ADVICE}")
    return np.asarray(np.char.strip(value) if value.dtype.kind == "U" else value)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Neither library has a base class for what a damaged file raises.
        raise InputError(f"{path} is damaged, or is not a MATLAB or HDF5 file: {error}") from error
