"""Which columns of a table are the inputs and which the targets."""

import dataclasses
import logging
import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from .._support.errors import InputError, did_you_mean
from .images import image_column
from .numbers import parse_numbers
from .options import DataOptions
from .samples import Layout, Samples, check_size, samples_from_arrays
from .table import Table, tidy

log = logging.getLogger(__name__)

TARGET_NAMES = ("label", "labels", "target", "class", "y", "species", "category", "outcome")

_INDEX_NAME = re.compile(r"|unnamed: \d+|__index_level_\d+__", re.I)
_PIXEL_NAME = re.compile(r"(pixel|pix|px)[-_ ]?\d+(_\d+)?|\d+x\d+", re.I)
_MOST_GUESSED_CLASSES = 100


def samples_from_table(
    table: Table, options: DataOptions, like: Layout | None = None, labelled: bool = True
) -> Samples:
    """Pick the columns: as the options say, or as in the training data if `like` gives that."""
    table = _without_index(table)
    if not table.columns or not len(next(iter(table.columns.values()))):
        raise InputError(f"{table.origin} holds no samples.")
    if like and like.columns:
        table = _named_like(table, like)
        features = _find(table, like.features)
        targets = _find(table, like.targets) if labelled else []
    else:
        wanted = _find(table, options.features), _find(table, options.ignore)
        targets = _targets(table, options, [*wanted[0], *wanted[1]], labelled)
        rest = [name for name in table.columns if name not in (*targets, *wanted[1])]
        features = wanted[0] or [name for name in rest if _is_image(table, name)] or rest
        if both := set(features) & set(targets):
            raise InputError(f"The column {min(both)!r} cannot be both an input and a target.")
    if not features:
        raise InputError(f"{table.origin} has no column left for the inputs.")
    accounted = {*features, *targets, *options.ignore, *(like.targets if like else ())}
    if unused := [name for name in table.columns if name not in accounted]:
        log.info("%s: these columns are not used: %s.", table.origin, _listed(unused))

    decimal = table.decimal(features + targets) if options.decimal == "auto" else options.decimal
    if any(_is_image(table, name) for name in features):
        if len(features) > 1:
            raise InputError(f"{table.origin}: choose one image column with --features.")
        inputs = image_column(table, features[0])
    else:
        parts = [table.numbers(name, decimal) for name in features]
        check_size(table.origin, (sum(part.size for part in parts),))
        inputs = _joined(table, features, parts)

    labels = None
    if labelled and (options.task == "regression" or len(targets) > 1):
        labels = np.column_stack([table.numbers(name, decimal) for name in targets])
    elif labelled:
        labels = table.labels(targets[0], decimal, options.task == "classification")
    samples = samples_from_arrays(table.origin, inputs, labels)
    layout = Layout(tuple(table.columns), tuple(features), tuple(targets))
    pixels = samples.pixels or _are_pixels(features, samples.inputs)
    return dataclasses.replace(samples, pixels=pixels, layout=layout)


def _without_index(table: Table) -> Table:
    kept = {name: cells for name, cells in table.columns.items() if not _INDEX_NAME.fullmatch(name)}
    if len(kept) < len(table.columns):
        log.info("%s: the unnamed index column is left out.", table.origin)
    return dataclasses.replace(table, columns=kept)


def _named_like(table: Table, like: Layout) -> Table:
    """Where this table or the training table has no header, match the columns by position."""
    if table.has_header and not all(name.isdecimal() for name in like.columns):
        return table
    inputs_only = [name for name in like.columns if name not in like.targets]
    for names in (like.columns, inputs_only, like.features):
        if len(names) == len(table.columns):
            log.info("%s: columns are matched with the training data by position.", table.origin)
            columns = dict(zip(names, table.columns.values(), strict=True))
            return dataclasses.replace(table, columns=columns)
    raise InputError(
        f"{table.origin} has {len(table.columns)} columns; the training data has "
        f"{len(like.columns)}, of which {len(like.features)} are inputs."
    )


def _find(table: Table, wanted: Sequence[str]) -> list[str]:
    """Columns by name in any letter case, or by number from 1."""
    names, found = list(table.columns), []
    folded: dict[str, list[str]] = {}
    for name in names:
        folded.setdefault(name.casefold(), []).append(name)
    for name in map(tidy, wanted):
        matches = [name] if name in table.columns else folded.get(name.casefold(), [])
        if not matches and name.isdecimal() and 0 < int(name) <= len(names):
            matches = [names[int(name) - 1]]
        if len(matches) != 1:
            hint = did_you_mean(name, names) or f" Its columns are {_listed(names)}."
            raise InputError(f"{table.origin} has no column {name!r}.{hint}")
        found += matches
    return list(dict.fromkeys(found))


def _targets(table: Table, options: DataOptions, taken: list[str], required: bool) -> list[str]:
    if options.target:
        return _find(table, options.target)
    names = [name for name in table.columns if name not in taken]
    has_names = not all(name.isdecimal() for name in table.columns)
    if has_names:
        candidates = [name for name in names if name.casefold() in TARGET_NAMES]
        if len(candidates) > 1 and "x" in map(str.casefold, table.columns):
            candidates = [name for name in candidates if name.casefold() != "y"]  # A coordinate.
    else:
        kinds = {name: _label_likeness(table, name) for name in names[:1] + names[-1:]}
        candidates = [name for name, kind in kinds.items() if kind and kind == max(kinds.values())]
    if not required:
        return candidates if has_names else []
    if len(candidates) == 1:
        log.info("%s: the target is column %r.", table.origin, candidates[0])
        return candidates
    problem = "could be any of" if candidates else "is not among the usual names in"
    if not has_names:
        problem = "is unclear without a header among columns"
    raise InputError(
        f"{table.origin}: the target {problem} {_listed(candidates or names)}. "
        "Name it, or give its number, with --target."
    )


def _label_likeness(table: Table, name: str) -> int:
    """2 for repeated words, 1 for a few well-spread whole numbers, and otherwise 0."""
    cells = table.columns[name]
    counts = cells.value_counts().field("counts").to_numpy()
    if len(counts) > len(cells) / 2:
        return 0
    point, comma = (parse_numbers(cells, mark, booleans=False) for mark in ("point", "comma"))
    values = np.where(np.isnan(point), comma, point)
    if np.isnan(values).mean() > 0.5:
        return 2
    spread = len(counts) <= _MOST_GUESSED_CLASSES and counts.max() < 0.95 * len(cells)
    return int(spread and not (values[np.isfinite(values)] % 1).any())


def _is_image(table: Table, name: str) -> bool:
    kind = table.columns[name].type
    return bool(pa.types.is_struct(kind) and kind.get_field_index("bytes") >= 0)


def _joined(table: Table, names: list[str], parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) == 1 and parts[0].ndim > 1:
        return parts[0]
    for name, part in zip(names, parts, strict=True):
        if part.ndim == 1 and len(part) > 10 and (np.diff(part.astype(float)) == 1).all():
            log.warning(
                "%s: column %r counts the rows. If it is no input, leave it out with --ignore.",
                *(table.origin, name),
            )
    return np.concatenate([part.reshape(len(part), -1) for part in parts], 1, dtype=np.float64)


def _are_pixels(names: list[str], inputs: np.ndarray) -> bool:
    """Columns named like Kaggle's, or a square number of unnamed bytes."""
    if not all(name.isdecimal() for name in names):
        return all(_PIXEL_NAME.fullmatch(name) for name in names)
    is_square = len(names) >= 64 and math.isqrt(len(names)) ** 2 == len(names)
    return is_square and bool(inputs.min() >= 0 and inputs.max() <= 255 and not (inputs % 1).any())


def _listed(names: Sequence[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown if len(shown) <= 8 else [*shown[:5], "…", *shown[-2:]])
