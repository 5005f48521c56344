"""Which columns of a table are the inputs and which the targets."""

import dataclasses
import logging
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from .._support.errors import InputError, did_you_mean, listed
from .images import image_column
from .inputs import find_categories, input_values, warn_of_identifiers
from .numbers import Decimal, parse_numbers
from .options import DataOptions
from .samples import Gaps, Layout, Samples, samples_from_arrays
from .splits import Unlabelled
from .table import Table, tidy

log = logging.getLogger(__name__)

TARGET_NAMES = ("label", "labels", "target", "class", "y", "species", "category", "outcome")

_INDEX_NAME = re.compile(r"|unnamed: \d+|__index_level_\d+__", re.I)
_MOST_GUESSED_CLASSES = 100


def samples_from_table(
    table: Table, options: DataOptions, like: Layout | None = None, labelled: bool = True
) -> Samples:
    """Pick the columns: as the options say, or as in the training data if `like` gives that."""
    table, marks, pixels = _without_index(table), options.missing_marks, None
    if not len(table):
        raise InputError(f"{table.origin} holds no samples.")
    if like and like.columns:
        table = _named_like(table, like)
        features = find_columns(table, like.features, by_number=False)
        spelled = dict(zip(like.features, features, strict=True))
        categories = {spelled[name]: values for name, values in like.categories}
        if labelled and not like.targets:
            like = like._replace(targets=tuple(find_targets(table, options, features, labelled)))
        targets = find_columns(table, like.targets) if labelled else []
    else:
        features, targets = _choose(table, options, labelled, has_target=labelled or bool(like))
        categories = {}
    table, no_target = with_targets(table, targets if labelled else [], marks)
    if like is None:
        features, found = find_categories(table, features, marks, bool(options.features))
        categories = dict(found)
    if not features:
        raise InputError(f"{table.origin} has no column left for the inputs.")

    numeric = [name for name in features + targets if name not in categories]
    decimal = table.decimal(numeric) if options.decimal == "auto" else options.decimal
    if any(_is_image(table, name) for name in features):
        if len(features) > 1:
            raise InputError(f"{table.origin}: choose one image column with --features.")
        (inputs, pixels), gaps = image_column(table, features[0], options, like), Gaps()
    else:
        inputs, gaps = input_values(table, features, categories, decimal, marks)
        for name in features if like is None else ():
            warn_of_identifiers(table, name, name in categories, decimal, marks)

    samples = labelled_samples(table, inputs, targets if labelled else [], options, decimal, like)
    names = tuple(table.columns), tuple(features), tuple(targets), tuple(categories.items())
    gaps = gaps._replace(first=no_target or gaps.first)
    return dataclasses.replace(samples, layout=Layout(*names, pixels=pixels), gaps=gaps)


def labelled_samples(
    table: Table,
    inputs: np.ndarray,
    targets: list[str],
    options: DataOptions,
    decimal: Decimal,
    like: Layout | None,
) -> Samples:
    """Inputs for each row, with the table's targets and groups. Further data needs no groups."""
    labels, groups, are_classes = None, None, len(targets) == 1 and targets[0] in table.categorical
    if targets and (options.task == "regression" or len(targets) > 1):
        labels = np.column_stack([table.numbers(name, decimal) for name in targets])
    elif targets:
        labels = table.labels(targets[0], decimal, are_classes or options.task == "classification")
    with suppress(*[InputError] * bool(like)):
        for name in find_columns(table, [options.group] if options.group else []):
            if (missing := table.missing(name, options.missing_marks)).any():
                raise table.problem(int(missing.argmax()), name, "the group is missing.")
            texts, rows = table.texts(name)
            groups = np.array([re.sub(r"(?<=\d)\.0+$", "", text) for text in texts])[rows]
    samples = samples_from_arrays(table.origin, inputs, labels, with_gaps=True)
    return dataclasses.replace(samples, are_classes=are_classes, groups=groups)


def _choose(
    table: Table, options: DataOptions, labelled: bool, has_target: bool
) -> tuple[list[str], list[str]]:
    """The input columns and the target columns."""
    wanted, grouping = (
        find_columns(table, options.features),
        find_columns(table, [*filter(None, [options.group])]),
    )
    if {*grouping} & {*wanted}:
        raise InputError(f"The column {grouping[0]!r} cannot be both an input and the group.")
    ignored = find_columns(table, options.ignore) + grouping
    targets = find_targets(table, options, [*wanted, *ignored], labelled) if has_target else []
    rest = [name for name in table.columns if name not in {*targets, *ignored, *table.index}]
    features = wanted or [name for name in rest if _is_image(table, name)] or rest
    if both := set(features) & set(targets):
        raise InputError(f"The column {min(both)!r} cannot be both an input and a target.")
    accounted = {*features, *targets, *ignored}
    if unused := [name for name in table.columns if name not in accounted]:
        why = "the file's index, and " * table.index.issuperset(unused)
        log.info("%s: these columns are %snot used: %s.", table.origin, why, listed(unused))
    return features, targets


def with_targets(table: Table, targets: list[str], marks: Sequence[str]) -> tuple[Table, str]:
    """The rows that have their targets, and where the first other row is."""
    first = ""
    for name in targets:
        missing = table.missing(name, () if table.typed else marks)
        if missing.all():
            raise Unlabelled(f"{table.origin} has no value in the target column {name!r}.")
        if missing.any():
            row = int(missing.argmax())
            first = first or str(table.problem(row, name, "the target is missing."))
            cell = table.columns[name][row].as_py()
            marked = f", marked {cell!r}" if isinstance(cell, str) and cell else ""
            log.warning(
                "%s: %d of %d rows have no target in column %r%s, and are dropped.",
                *(table.origin, missing.sum(), len(table), name, marked),
            )
            table = table.take(~missing)
    return table, first


def _without_index(table: Table) -> Table:
    kept = {name: cells for name, cells in table.columns.items() if not _INDEX_NAME.fullmatch(name)}
    if len(kept) < len(table.columns):
        log.info("%s: the unnamed index column is left out.", table.origin)
    return dataclasses.replace(table, columns=kept)


def _named_like(table: Table, like: Layout) -> Table:
    """Where this table or the training table has no header, match the columns by position."""
    numbered_from_1 = all(name.isdecimal() for name in like.columns) and "0" not in like.columns
    has_names = not all(name.isdecimal() for name in like.columns) or "0" in table.columns
    if table.has_header and has_names and not numbered_from_1:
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


def find_columns(table: Table, wanted: Sequence[str], by_number: bool = True) -> list[str]:
    """Columns by name in any letter case, or by number from 1."""
    names, found = list(table.columns), []
    folded: dict[str, list[str]] = {}
    for name in names:
        folded.setdefault(name.casefold(), []).append(name)
    for name in map(tidy, wanted):
        matches = [name] if name in table.columns else folded.get(name.casefold(), [])
        if by_number and not matches and name.isdecimal() and 0 < int(name) <= len(names):
            matches = [names[int(name) - 1]]
        if len(matches) != 1:
            hint = did_you_mean(name, names) or f" Its columns are {listed(names)}."
            raise InputError(f"{table.origin} has no column {name!r}.{hint}")
        found += matches
    return list(dict.fromkeys(found))


def find_targets(table: Table, options: DataOptions, taken: list[str], required: bool) -> list[str]:
    """The columns that the options name, or else the one that seems to be the target."""
    if options.target:
        return find_columns(table, options.target)
    names = [name for name in table.columns if name not in taken]
    has_names = not all(name.isdecimal() for name in table.columns)
    if has_names:
        candidates = [name for name in names if name.casefold() in TARGET_NAMES]
        if len(candidates) > 1 and "x" in map(str.casefold, table.columns):
            candidates = [name for name in candidates if name.casefold() != "y"]  # A coordinate.
        if not candidates and required and any(_is_image(table, name) for name in names):
            candidates = [name for name in names if name in table.categorical]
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
        f"{table.origin}: the target {problem} {listed(candidates or names)}. "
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
