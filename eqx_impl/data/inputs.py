"""A table's input columns as numbers: categories are one-hot, and missing values are NaN."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np

from .._support.errors import listed
from .numbers import Decimal, looks_numeric
from .samples import Gaps, check_size
from .table import NO_NUMBER, Table

log = logging.getLogger(__name__)

Categories = Mapping[str, tuple[str, ...]]

_MOST_CATEGORIES, _FEW_CATEGORIES = 100, 20
_WITH_UNIT = re.compile(r"[$€£¥]\s?[-+]?[\d.,]+|[-+]?[\d.,]+\s?[^\d.,]{1,8}")
_REMARKS = re.compile(r"(comment|remark|note)s?", re.I)
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|uid|idx|index))|.*[a-z](Id|ID)")


def find_categories(
    table: Table, names: Sequence[str], marks: Sequence[str], keep_all: bool
) -> tuple[list[str], Categories]:
    """The columns that can be inputs, and the values of those that are categories."""
    categories, free, empty = {}, [], []
    for name in names:
        present = ~table.missing(name, marks)
        if not present.any():
            empty.append(name)
        elif table.is_text(name) or name in table.categorical:
            texts, rows = table.texts(name)
            counts = np.bincount(rows[present], minlength=len(texts))
            if name in table.categorical or not _are_numbers(texts, counts):
                values = tuple(sorted({texts[i] for i in np.flatnonzero(counts)}))
                by_rows = np.inf if name in table.categorical else max(2, present.sum() / 2)
                most = min(_MOST_CATEGORIES, by_rows)
                if keep_all or (len(values) <= most and not _are_remarks(name, values, present)):
                    categories[name] = values
                else:
                    free.append(name)
    for what, columns in (("free text", free), ("nothing", empty)):
        if columns:
            log.info(
                "%s: these columns hold %s, and are left out: %s.",
                table.origin,
                what,
                listed(columns),
            )
    if categories:
        sizes = ", ".join(f"{name!r} ({len(values)})" for name, values in categories.items())
        log.info("%s: these categories are one-hot encoded: %.300s.", table.origin, sizes)
    for name, values in categories.items():
        table.warn_of_spellings(name, values, "categories")
    return [name for name in names if name not in {*free, *empty}], categories


def input_values(
    table: Table,
    names: Sequence[str],
    categories: Categories,
    decimal: Decimal,
    marks: Sequence[str],
) -> tuple[np.ndarray, Gaps]:
    """The columns side by side; or one column of lists, in its own shape."""
    parts, counts, first, width = [], [], "", 0
    for name in names:
        known = set(map(str.casefold, categories.get(name, ())))
        own = [m for m in marks if m.casefold() not in known] if known else [*marks, *NO_NUMBER]
        missing = table.missing(name, own)
        if missing.any():
            counts.append((name, int(missing.sum())))
            first = first or str(
                table.problem(int(missing.argmax()), name, "the value is missing.")
            )
        if name in categories:
            check_size(table.origin, (len(table), width + len(categories[name])))
            parts.append(_one_hot(table, name, categories[name], missing))
        else:
            parts.append(table.numbers(name, decimal, missing))
        width += parts[-1][0].size
    check_size(table.origin, (len(table), width))
    if len(parts) > 1 or parts[0].ndim == 1:
        parts = [np.concatenate([p.reshape(len(p), -1) for p in parts], 1, dtype=np.float64)]
    return parts[0], Gaps(first, tuple(counts))


def warn_of_identifiers(
    table: Table, name: str, is_category: bool, decimal: Decimal, marks: Sequence[str]
) -> None:
    """Warn of a column that seems to number the rows, by which a network could learn them."""
    cells = table.columns[name]
    if len(cells) <= 10 or cells.type.num_fields or hasattr(cells.type, "storage_type"):
        return
    if not _IDENTIFIER.fullmatch(name):
        if is_category or len(cells.unique()) < 0.9 * len(cells):
            return
        values = table.numbers(name, decimal, table.missing(name, (*marks, *NO_NUMBER)))
        if np.nansum(values % 1) or np.isnan(values).all():
            return
    log.warning(
        "%s: column %r seems to identify the rows. If it is no input, use --ignore or --group.",
        *(table.origin, name),
    )


def _are_remarks(name: str, values: tuple[str, ...], present: np.ndarray) -> bool:
    """Sentences in a few of the rows, or under a heading that says what they are."""
    words = np.mean([len(value.split()) for value in values])
    return bool(_REMARKS.fullmatch(name) or (words > 3 and present.mean() < 0.5))


def _are_numbers(texts: list[str], counts: np.ndarray) -> bool:
    """Whether the column is meant to hold numbers, so that any word in it is a mistake."""
    numeric = looks_numeric(texts)
    # A few doses such as "10 mg" are categories. Many are measurements that carry their unit.
    measured = (
        np.array([bool(_WITH_UNIT.fullmatch(text)) for text in texts]) & ~numeric & (counts > 0)
    )
    if measured.sum() > _FEW_CATEGORIES and counts[measured].sum() > 0.9 * counts.sum():
        return True
    unclear = [i for i in np.flatnonzero(~numeric) if texts[i].casefold() not in NO_NUMBER]
    words, numbers = counts[unclear], counts[numeric].sum()
    if {texts[i].casefold() for i in unclear if counts[i]} <= {"true", "false"} and not numbers:
        return bool(words.sum())
    is_stray = words.sum() <= max(2, counts.sum() / 10) or (
        np.count_nonzero(words) <= 3 and np.count_nonzero(counts) > _FEW_CATEGORIES
    )
    return bool(numbers > words.sum() and is_stray)


def _one_hot(table: Table, name: str, values: tuple[str, ...], missing: np.ndarray) -> np.ndarray:
    texts, rows = table.texts(name)
    places = {value: place for place, value in enumerate(values)}
    codes = np.array([places.get(text, -1) for text in texts])[rows]
    if (unseen := (codes < 0) & ~missing).any():
        log.warning(
            "%s, column %r: %d rows have a category that training did not see, such as %r. "
            "They get the training mean.",
            *(table.origin, name, unseen.sum(), texts[rows[unseen.argmax()]]),
        )
    return np.where((missing | unseen)[:, None], np.nan, codes[:, None] == np.arange(len(values)))
