"""MATLAB's `.mat` files, of any version."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, reading
from .arrays import Arrays
from .hdf5 import DAMAGED, hdf5_arrays
from .options import DataOptions
from .samples import check_size
from .sequences import padded

_TABLES = (b"table", b"timetable")


def mat_arrays(path: Path, options: DataOptions) -> Arrays:
    """The variables. A struct's fields and a table's columns are named `variable.field`."""
    import h5py
    import matio
    import scipy.io

    def load(name: str) -> Any:
        check_size(f"{path}, variable {name!r}", variables[name][0])
        with (
            reading(f"{path}, variable {name!r},", "cannot be read"),
            warnings.catch_warnings(action="ignore"),
        ):
            # SciPy reads no objects, so none can be in its way. It also keeps stored runs' dtypes.
            if not in_hdf5 and (options.uncorrected or variables[name][1] in ("double", "single")):
                return scipy.io.loadmat(path, variable_names=[name])[name]
            return matio.load_from_mat(path, variable_names=[name])[name]

    def fields(name: str) -> dict[str, Any]:
        return dict(_fields(name, load(name)))

    def read(name: str) -> np.ndarray:
        value = fields(name.partition(".")[0]).get(name)
        return _plain(f"{path}, variable {name!r}", value, bool(options.frame_time))

    in_hdf5 = h5py.is_hdf5(path)
    arrays = dict(hdf5_arrays(path, options)) if in_hdf5 else {}
    with reading(path, DAMAGED), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        if in_hdf5 and file.read(6) != b"MATLAB":
            return arrays
        variables = matio.whosmat(path)
    if in_hdf5:  # Plain numbers are read one by one, since a struct may be many gigabytes.
        with h5py.File(path) as file:
            for name in list(arrays):
                is_sparse = "MATLAB_sparse" in (node := file[name]).parent.attrs
                if "/" in name and np.bytes_(node.attrs.get("MATLAB_class", "")) in _TABLES:
                    del arrays[name]
                    table = name.replace("/", ".")
                    with suppress(InputError):
                        inner = fields(name.partition("/")[0])
                        arrays |= {k: partial(read, k) for k in inner if k.startswith(f"{table}.")}
                elif is_sparse or node.dtype.kind not in "iuf" or _is_coded(node.attrs):
                    check_size(f"{path}, variable {name!r}", node.shape)
                    del arrays[name]
                    name = node.parent.name[1:] if is_sparse else name
                    arrays[name] = partial(read, name.replace("/", "."))
    for name, (_, kind) in variables.items():
        if kind in ("table", "timetable") or (kind == "struct" and not in_hdf5):
            with suppress(InputError):  # It may not be needed. If it is, `read` says why it fails.
                arrays |= {key: partial(read, key) for key in fields(name)}
        if not any(key == name or key.startswith((f"{name}.", f"{name}/")) for key in arrays):
            arrays[name] = partial(read, name)
    return arrays


def _is_coded(attributes: Any) -> bool:
    is_text = attributes.get("MATLAB_class") in (b"char", "char")
    return is_text or "MATLAB_object_decode" in attributes or "MATLAB_empty" in attributes


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    is_struct = isinstance(value, np.ndarray) and value.dtype.names
    if not is_struct:
        yield name, value
    for field in value.dtype.names if is_struct else getattr(value, "columns", ()):
        inner = value[field].item() if is_struct and value.size == 1 else value[field]
        yield from _fields(f"{name}.{field}", inner)


def _cell(content: object) -> np.ndarray:
    array = np.squeeze(np.array(content))
    return np.array(array.tolist()) if array.dtype.kind == "T" else array


def _is_missing(cell: object) -> bool:
    """The library gives `<missing>` as a bare NaN among strings. A number comes as an array."""
    if isinstance(cell, np.ndarray) and cell.dtype.kind == "T" and cell.size == 1:
        cell = cell.item()
    return isinstance(cell, float) and math.isnan(cell)


def _plain(origin: str, value: Any, are_sequences: bool) -> np.ndarray:
    """Numbers or text, from a sparse matrix, a category or a cell for each sample too."""
    if hasattr(value, "toarray"):
        check_size(origin, value.shape)
        return np.asarray(value.toarray())
    missing = np.asarray(value.isna()) if hasattr(value, "isna") else np.zeros((), bool)
    value = np.asarray(value)
    if value.dtype.kind == "T" or (value.dtype == object and not missing.any()):
        missing = np.reshape([_is_missing(cell) for cell in value.flat], value.shape)
    if value.dtype.kind in "OT" and value.size:
        filler = "" if missing.all() else value.flat[missing.argmin()]
        each = zip(value.flat, np.broadcast_to(missing, value.shape).flat, strict=True)
        cells = [_cell(filler if is_missing else cell) for cell, is_missing in each]
        if len({(cell.shape, cell.dtype.kind == "U") for cell in cells}) == 1:
            value = np.stack(cells).reshape((*(n for n in value.shape if n > 1), *cells[0].shape))
        elif are_sequences and value.size in value.shape:
            value = padded(origin, cells)
    if value.dtype.kind not in "biufUS":
        raise InputError(
            f"{origin} holds neither real numbers of one shape nor text. "
            "Save it as a numeric array, or as a cell array of text (cellstr)."
        )
    value = np.asarray(np.char.strip(value) if value.dtype.kind == "U" else value)
    return np.ma.array(value, mask=missing.reshape(value.shape)) if missing.any() else value
