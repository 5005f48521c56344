"""HDF5, whose numbers may be packed."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, reading
from .arrays import Arrays
from .netcdf import netcdf_arrays, read_variable
from .options import DataOptions
from .samples import check_bytes, check_size

DAMAGED = "is damaged, or is not a MATLAB or HDF5 file"

_NETCDF_ONLY = {"_Unsigned", "valid_range", "valid_min", "valid_max"}


def hdf5_arrays(path: Path, options: DataOptions) -> Arrays:
    """The data sets in a file by their paths, links included. Missing values are masked."""
    import h5py

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[str]:
        for name, node in group.items():  # A broken link is None.
            if isinstance(node, h5py.Dataset):
                yield prefix + name
            elif isinstance(node, h5py.Group) and node not in above and name[0] != "#":
                yield from walk(node, f"{prefix}{name}/", (*above, node))

    def read(name: str) -> np.ndarray:
        with reading(path, DAMAGED), h5py.File(path) as file:
            node, origin = file[name], f"{path}, variable {name!r}"
            check_size(origin, node.shape or ())
            check_bytes(origin, node.nbytes)
            if h5py.check_string_dtype(node.dtype):  # Writers declare ASCII whatever they store.
                return np.char.strip(np.array(node.asstr("utf-8", "backslashreplace")[()], str))
            if _NETCDF_ONLY & {*node.attrs} and not options.before_format_4:
                return read_variable(path, name)
            if node.dtype.kind not in "biuf":
                raise InputError(f"{origin} holds neither real numbers nor text.")
            array = np.asarray(node[()]).T if "MATLAB_class" in node.attrs else np.asarray(node[()])
            return array if options.raw_units else _unpacked(array, node.attrs)

    with reading(path, DAMAGED), h5py.File(path) as file:
        if "_NCProperties" in file.attrs and not options.before_format_4:
            return netcdf_arrays(path)
        return {name: partial(read, name) for name in walk(file, "", (file,))}


def _unpacked(stored: np.ndarray, attributes: Any) -> np.ndarray:
    marks = [
        m for key in ("_FillValue", "missing_value") for m in np.ravel(attributes.get(key, []))
    ]
    missing = np.isin(stored, np.array(marks).astype(stored.dtype)) | (
        np.isnan(stored) & bool(marks)
    )
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        stored = stored * np.asarray(scale, float) + np.asarray(offset, float)
    return np.ma.array(stored, mask=missing) if missing.any() else stored
