"""Samples as a reader finds them, before any split or scaling, and the limits on their size."""

import hashlib
import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from io import BufferedIOBase
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError

log = logging.getLogger(__name__)

MAX_VALUES = 2**32
MAX_FILE_BYTES = 16 * 2**30
MAX_CLASSES = 10_000
MAX_LABEL_LENGTH = 1000
NO_VALUE = ("None", "nan", "<NA>", "NaT")  # How Python, NumPy and pandas print one.


class Channels(NamedTuple):
    """The units, electrodes or ROIs behind one input of a recording, at `path` in its file."""

    path: str
    unit: str
    kind: str  # Empty if the file names none, so that the ids are only places.
    ids: tuple[int, ...]
    probes: tuple[str, ...] = ()
    numbered: str = ""  # Their table's own id, if it merely counts its cells.

    def take(self, rows: list[int]) -> "Channels":
        """Some of them."""
        probes = tuple(self.probes[row] for row in rows) if self.probes else ()
        return self._replace(ids=tuple(self.ids[row] for row in rows), probes=probes)


class Binning(NamedTuple):
    """How the trials in `table` were cut from a recording: bin edges in seconds from `align`."""

    align: str
    edges: tuple[float, ...]
    units: tuple[int, ...] = ()  # All that format 3 knew of the channels.
    table: str = ""
    channels: tuple[Channels, ...] = ()


class Layout(NamedTuple):
    """How the training data was read, so that further data can be read alike.

    `columns` are a table's. The `features` and `targets` are among them, or are named arrays.
    """

    columns: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    categories: tuple[tuple[str, tuple[str, ...]], ...] = ()  # One-hot columns, with their values.
    samples_last: bool = False
    pixels: tuple[int, str] | None = None  # Of decoded images: their channels and dtype.
    binning: Binning | None = None


class Gaps(NamedTuple):
    """Missing values: where the first is, and how many each input column has."""

    first: str = ""
    inputs: tuple[tuple[str, int], ...] = ()


@dataclass(frozen=True)
class Samples:
    """Inputs (samples, features), NaN where missing; targets (samples, targets), maybe text."""

    origin: str
    inputs: np.ndarray
    targets: np.ndarray | None
    image_shape: tuple[int, ...] = ()  # A sample's own shape, if it has more than one axis.
    layout: Layout = Layout()
    gaps: Gaps = Gaps()
    are_classes: bool = False  # The source says so, whatever the targets look like.
    names: tuple[str, ...] = ()  # Each sample's file, for images.
    white: int | None = None  # The brightest possible pixel, where the source states it.
    groups: np.ndarray | None = None  # Each sample's trial or animal, as text.
    target_shape: tuple[int, ...] = ()  # That of a sample's targets, before they were flattened.
    unless_frames: str = ""  # What is wrong with them, if they are not read as sequences.
    padding: np.ndarray | None = None  # Of sequences in time order: a mask (samples, frames).

    def take(self, rows: np.ndarray) -> "Samples":
        """Some of the samples."""
        each = self.targets, self.groups, self.padding
        targets, groups, padding = (x if x is None else x[rows] for x in each)
        return replace(
            self, inputs=self.inputs[rows], targets=targets, groups=groups, padding=padding
        )

    def with_gaps(self, missing: np.ndarray, name: str) -> "Samples":
        """NaN where the inputs, which go by that name, are missing."""
        missing = missing.reshape(self.inputs.shape)
        first = f"{self.origin}, sample {missing.any(axis=1).argmax() + 1}: an input is missing."
        gaps = Gaps(self.gaps.first or first, ((name, int(missing.sum())),))
        return replace(self, inputs=np.where(missing, np.nan, self.inputs), gaps=gaps)

    def without_unlabelled(self, missing: np.ndarray) -> "Samples":
        """Those whose targets are not `missing`."""
        if not (rows := np.asarray(missing.reshape(len(missing), -1).any(axis=1))).any():
            return self
        log.warning(
            "%s: %d of %d rows have no target, and are dropped.", self.origin, rows.sum(), len(rows)
        )
        first = f"{self.origin}, row {rows.argmax() + 1}: the target is missing."
        return replace(self.take(~rows), gaps=self.gaps._replace(first=first))


@dataclass(frozen=True)
class Source:
    """What one path or name holds: samples, and any test and validation sets of their own."""

    train: Samples
    test: Samples | None = None
    validation: Samples | None = None
    revision: str | None = None

    def fingerprint(self) -> str:
        """A digest of every value, to tell whether the data has changed."""
        digest = hashlib.sha256()
        for samples in filter(None, (self.train, self.test, self.validation)):
            for array in (samples.inputs, samples.targets, samples.groups):
                if array is not None:
                    digest.update(f"{array.shape}{array.dtype.str}".encode())
                    digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


def check_size(origin: object, shape: tuple[int, ...]) -> None:
    """Refuse an array beyond the limit, before it is allocated."""
    if math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{origin} declares {' × '.join(map(str, shape))} values; the limit is {MAX_VALUES:,}."
        )


def check_bytes(origin: object, size: int) -> None:
    """Refuse a file that is beyond the limit once unpacked."""
    if size > MAX_FILE_BYTES:
        raise InputError(f"{origin} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")


def read_limited(origin: object, file: BufferedIOBase) -> bytearray:
    """The rest of a file, unless it is or unpacks to more than the limit."""
    check_bytes(origin, os.fstat(file.fileno()).st_size)
    content = bytearray()
    while chunk := file.read(2**24):
        check_bytes(origin, len(content) + len(chunk))
        content += chunk
    return content


def samples_from_arrays(
    origin: str, x: np.ndarray, y: np.ndarray | None, with_gaps: bool = False
) -> Samples:
    """Check arrays with the sample first. NaN may yet turn out to be the padding of sequences."""
    problems = []

    def check(what: str, values: np.ndarray, may_be_padded: Callable[[], bool]) -> None:
        try:
            check_finite(origin, what, values)
        except InputError as error:
            if not may_be_padded() or np.isinf(values).any():
                raise
            problems.append(f"{error} Only sequences may be padded with NaN: see --frame-time.")

    if x.dtype.kind not in "biuf":
        raise InputError(f"{origin}: the inputs must be real numbers, not {x.dtype}.")
    if x.ndim == 0 or x.size == 0:
        raise InputError(f"{origin} holds no samples.")
    inputs = x.reshape(len(x), -1)
    if not with_gaps:
        check("inputs", inputs, lambda: x.ndim > 2 or _ends_in_nan(inputs))
    target_shape = () if y is None else y.shape[1:]
    if y is not None:
        if y.ndim == 0 or len(y) != len(x):
            raise InputError(f"{origin} has {len(x)} inputs but {len(np.atleast_1d(y))} targets.")
        if y.dtype.kind not in "biufUS" or y.size == 0:
            raise InputError(f"{origin}: the targets must be numbers or strings, not {y.dtype}.")
        y = y.reshape(len(y), -1)
        y = np.char.decode(y, "utf-8", "backslashreplace") if y.dtype.kind == "S" else y
        check("targets", y, lambda: y.shape[1] > 1 and (x.ndim > 2 or x.shape[1] in target_shape))
    shape, problem = x.shape[1:] * (x.ndim > 2), "".join(problems[:1])
    return Samples(origin, inputs, y, shape, target_shape=target_shape, unless_frames=problem)


def _ends_in_nan(rows: np.ndarray) -> bool:
    """Whether rows have NaN only after their last number, as padded signals do."""
    gaps = np.isnan(rows)
    return not gaps[:, 0].any() and not (gaps[:, :-1] & ~gaps[:, 1:]).any()


def group_names(origin: str, values: np.ndarray, samples: int) -> np.ndarray:
    """A group for each sample, as text in which 3 and 3.0 are the same."""
    if values.size != samples or max(values.shape, default=1) != samples:
        raise InputError(f"{origin} has {samples} samples, but groups of shape {values.shape}.")
    names = [
        v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.ravel().tolist()
    ]
    groups = np.array(
        [str(int(v) if isinstance(v, float) and v.is_integer() else v).strip() for v in names]
    )
    if (absent := np.isin(groups, ("", *NO_VALUE))).any():
        raise InputError(f"{origin}, sample {absent.argmax() + 1}: the group is missing.")
    return groups


def check_finite(origin: str, what: str, values: np.ndarray) -> None:
    """Name the first NaN or infinity in a two-dimensional array."""
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        row, column = np.unravel_index(finite.argmin(), values.shape)
        raise InputError(
            f"{origin}, {what}, row {row + 1}, column {column + 1}: "
            f"{values[row, column]} is not a finite number."
        )


def is_one_hot(targets: np.ndarray) -> bool:
    """Whether each row is zeros and a single one."""
    if targets.shape[1] < 2 or targets.dtype.kind in "US":
        return False
    return bool(np.isin(targets, (0, 1)).all() and (targets.sum(axis=1) == 1).all())
