"""Arrays and data frames from Python."""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from .._support.errors import InputError
from .arrow import table_from_arrow
from .columns import samples_from_table
from .options import DataOptions
from .samples import NO_VALUE, Layout, Samples, Source, group_names, samples_from_arrays
from .sequences import padded
from .table import Table


def from_arrays(
    x: ArrayLike,
    y: ArrayLike,
    x_test: ArrayLike | None = None,
    y_test: ArrayLike | None = None,
    *,
    groups: ArrayLike | str | None = None,
) -> Source:
    """A data set from arrays or data frames.

    Args:
        x: The inputs, with the sample first. A data frame is read like a table in a file, and its
            columns are known by name from then on. Sequences of unequal length may be a list of
            arrays, or padded with NaN.
        y: The labels, as numbers or strings, or the targets of a regression. Sequences may have
            one for each frame, with NaN where there is none.
        x_test: The inputs of a test set. By default one is held out.
        y_test: Its labels or targets.
        groups: Each sample's trial or animal, or the name of that column. No group is in two
            splits.

    Returns:
        The `data` for `train`.
    """
    if (x_test is None) != (y_test is None):
        raise InputError("Give both x_test and y_test, or neither.")
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    column = str(name) if name is not None and name in list(getattr(x, "columns", ())) else None
    if isinstance(groups, str) and not column:
        raise InputError(f"x has no column {groups!r}. Pass each sample's group as an array.")
    train = _labelled("x, y", x, y, None, column, None if isinstance(groups, str) else groups)
    if x_test is None:
        return Source(train)
    return Source(train, _labelled("x_test, y_test", x_test, y_test, train.layout, column))


def unlabelled(origin: str, x: Any, like: Layout | None, group: str | None = None) -> Samples:
    """The inputs in an array or a data frame; read `like` the training data, if that is given."""
    if hasattr(x, "columns"):
        table = _table(origin, x)
        if like is not None and not like.columns:  # An array has no names to match.
            like = Layout(tuple(table.columns), tuple(table.columns))
        return samples_from_table(table, DataOptions(group=group), like, labelled=False)
    if _is_ragged(x := _as_list(x)):
        problem = f"{origin}: the samples differ in shape. Only sequences may: see --frame-time."
        sequences = samples_from_arrays(origin, np.atleast_3d(padded(origin, x)), None)
        return dataclasses.replace(sequences, unless_frames=problem)
    try:
        array = np.asarray(x, object if like and like.categories else None)
    except ValueError as error:
        raise InputError(f"{origin}: the samples differ in shape.") from error
    has_the_columns = like and like.columns and array.shape[1:] == (len(like.features),)
    if like and has_the_columns and (array.dtype.kind not in "biuf" or np.isnan(array).any()):
        columns = pa.table([_column(cells) for cells in array.T], names=like.features)
        return unlabelled(origin, columns, like)
    if like is None and array.ndim == 2 and array.dtype == object:  # As `frame.values` gives.
        numbers = [str(number) for number in range(1, array.shape[1] + 1)]
        return unlabelled(origin, pa.table(list(map(_column, array.T)), names=numbers), None)
    return samples_from_arrays(origin, array, None)


def _as_list(x: Any) -> Any:
    """A column of arrays, as NumPy or pandas hold one, is a list of them."""
    is_column = getattr(x, "ndim", 0) == 1 and x.dtype == object and len(x)
    return list(x) if is_column and isinstance(next(iter(x)), np.ndarray) else x


def _is_ragged(x: object) -> bool:
    """Whether it is a list of arrays that differ in shape."""
    try:
        return isinstance(x, list | tuple) and len(set(map(np.shape, x))) > 1
    except ValueError:  # A sample is ragged in itself.
        return False


def _labelled(
    origin: str, x: Any, y: Any, like: Layout | None, column: str | None, groups: Any = None
) -> Samples:
    samples = unlabelled(origin, x, like, column)
    targets = padded(origin, _as_list(y)) if _is_ragged(_as_list(y)) else np.asarray(y)
    if groups is not None:
        groups = group_names(origin, np.asarray(groups), len(samples.inputs))
        samples = dataclasses.replace(samples, groups=groups)
    if targets.shape[:1] == samples.inputs.shape[:1] and (
        targets.dtype == object or samples.layout.columns or hasattr(y, "isna")
    ):
        columns = [_column(cells) for cells in targets.reshape(len(targets), -1).T]
        missing = np.any([cells.is_null() for cells in columns], axis=0)
        samples, kept = samples.without_unlabelled(missing), targets[~missing]
        targets = np.array(kept.tolist()) if kept.dtype == object else kept
    names = getattr(y, "columns", [getattr(y, "name", None)])
    named = samples.layout.columns and all(isinstance(name, str) for name in names)
    inputs = samples.inputs.reshape(len(samples.inputs), *samples.image_shape or (-1,))
    checked = samples_from_arrays(origin, inputs, targets, with_gaps=True)
    return dataclasses.replace(
        samples,
        targets=checked.targets,
        target_shape=checked.target_shape,
        unless_frames=samples.unless_frames or checked.unless_frames,
        layout=samples.layout._replace(targets=tuple(names) if named else ()),
        are_classes=str(getattr(y, "dtype", "")) == "category",
    )


def _table(origin: str, frame: Any) -> Table:
    if not hasattr(frame, "iloc"):
        return table_from_arrow(origin, pa.table(frame))
    columns = [_column(cells) for _, cells in frame.items()]
    return table_from_arrow(origin, pa.table(columns, names=list(map(str, frame.columns))))


def _column(cells: Any) -> pa.Array:
    """Arrow's reading of a column, with None, NaN and NA as null. Mixed objects become text."""
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        texts = [str(cell) for cell in cells]
        return pa.array([None if text in NO_VALUE else text for text in texts])
