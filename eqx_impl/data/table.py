"""Named columns, from any kind of file, and their values as numbers or labels."""

import logging
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._support.errors import InputError
from .numbers import (
    TYPED_POINT,
    Decimal,
    distinct_texts,
    parse_numbers,
    sure_decimals,
    unsure_decimal,
)
from .samples import MAX_LABEL_LENGTH

log = logging.getLogger(__name__)

# Among numbers these can only mean that one is missing. Among words they may be words.
NO_NUMBER = ("na", "n/a", "#n/a", "nan", "null", "none", "?", "-", "–", "<na>")


def tidy(text: str) -> str:
    """Text without padding, with accents and spaces in one form however the system spelled them."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace(TYPED_POINT, ".").strip()


@dataclass(frozen=True)
class Table:
    """Arrow columns by name. Without a header, the names are the column numbers."""

    origin: str
    columns: dict[str, pa.ChunkedArray]
    has_header: bool = True
    delimiter: str = ","
    lines: np.ndarray | None = None  # Each row's number in its file.
    typed: bool = True  # Whether the file has types, and so a null of its own for what is missing.
    index: frozenset[str] = frozenset()  # Columns that the file declares to be its index,
    categorical: frozenset[str] = frozenset()  # and to be categories.
    folder: Path = Path()  # Where the paths of its images start.
    cache: Path | None = None  # Where its decoded images may be kept, if it never changes.

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def take(self, kept: np.ndarray) -> "Table":
        """The rows that a mask marks."""
        lines = np.arange(1, len(self) + 1) if self.lines is None else self.lines
        columns = {name: cells.filter(kept) for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=lines[kept])

    def problem(self, row: int, name: str, what: str) -> InputError:
        """An error that names the file, the row and the column."""
        line = row + 1 if self.lines is None else self.lines[row]
        column = repr(name) if self.has_header else name
        return InputError(f"{self.origin}, row {line}, column {column}: {what}")

    def missing(self, name: str, marks: Iterable[str]) -> np.ndarray:
        """Which cells are null, NaN, empty or one of the `marks`, in any letter case."""
        cells = self.columns[name]
        if not self.is_text(name):
            return np.asarray(pc.is_null(cells, nan_is_null=True))
        folded = {"", *(m.casefold().replace(".", p) for m in marks for p in (".", TYPED_POINT))}
        found = [t for t in pc.unique(cells).to_pylist() if t is None or t.casefold() in folded]
        if not found:
            return np.zeros(len(cells), bool)
        return np.asarray(pc.is_in(cells, pa.array(found, cells.type)))

    def texts(self, name: str) -> tuple[list[str], np.ndarray]:
        """A column's different values as tidy text, and each row's index among them."""
        distinct, rows = distinct_texts(self.columns[name].cast(pa.string()))
        return list(map(tidy, distinct.to_pylist())), rows

    def is_text(self, name: str) -> bool:
        """Whether the column is stored as text, whatever that text says."""
        kind = self.columns[name].type
        return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))

    def decimal(self, names: Iterable[str]) -> Decimal:
        """The decimal mark that the numbers in these columns use."""
        texts = {name: self.columns[name] for name in names if self.is_text(name)}
        seen: dict[Decimal, tuple[int, int, str]] = {}
        for name, cells in texts.items():
            for mark, rows in sure_decimals(cells).items():
                count, row, first = seen.get(mark, (0, int(rows[0]), name))
                seen[mark] = (count + len(rows), row, first)
        if len(seen) == 2:
            _, row, name = min(seen.values())
            cell = texts[name][row].as_py()
            raise self.problem(row, name, f"{cell!r} has another decimal mark than other cells.")
        if seen:
            return next(iter(seen))
        usual: Decimal = "comma" if self.delimiter == ";" else "point"
        for name, cells in texts.items():
            if (row := unsure_decimal(cells, usual)) >= 0:
                cell = cells[row].as_py()
                advice = "Say --decimal point or --decimal comma."
                raise self.problem(row, name, f"{cell!r} may be a fraction or thousands. {advice}")
        return usual

    def numbers(self, name: str, decimal: Decimal, missing: np.ndarray | None = None) -> np.ndarray:
        """A column as (rows,), or (rows, ...) if each cell is a list. NaN where `missing`."""
        cells = self.columns[name]
        if self.is_text(name) and missing is not None and missing.any():
            cells = pc.if_else(missing, None, cells)
        values = parse_numbers(cells, decimal) if self.is_text(name) else self._typed(name)
        is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not (is_finite := is_finite if missing is None else is_finite | missing).all():
            row = int(is_finite.argmin())
            advice = "If it means that a value is missing, name it with --missing-marks."
            if np.isnan(values).all():
                advice = "Remove any unit, or leave the column out with --ignore."
            elif row == 0 and not self.has_header:
                advice = "If this row is the header, say --header yes."
            raise self.problem(row, name, f"{cells[row].as_py()!r:.60} is not a number. {advice}")
        return values

    def labels(self, name: str, decimal: Decimal, surely_classes: bool) -> np.ndarray:
        """A target column: as numbers if it mostly holds numbers, and otherwise as text."""
        cells = self.columns[name]
        if not self.is_text(name):
            return self.numbers(name, decimal)
        numeric = np.isfinite(parse_numbers(cells, decimal, booleans=False))
        # Codes such as 007, and identifiers too long for a float, must keep their spelling.
        if numeric.all() and pc.all(pc.match_substring_regex(cells, r"^\d+$")).as_py():
            numeric &= not pc.any(pc.match_substring_regex(cells, r"^0\d|\d{16}")).as_py()
        if numeric.all() or (numeric.mean() > 0.5 and not surely_classes):
            if not numeric.all():
                row, advice = int(numeric.argmin()), "If it is a class, say --task classification."
                raise self.problem(row, name, f"{cells[row].as_py()!r} is not a number. {advice}")
            return self.numbers(name, decimal)
        texts = [tidy(cell) for cell in cells.to_pylist()]
        if (longest := max(texts, key=len))[MAX_LABEL_LENGTH:]:
            what = f"a label is longer than {MAX_LABEL_LENGTH} characters."
            raise self.problem(texts.index(longest), name, what)
        for label in sorted(set(texts)):
            if label.casefold() in NO_NUMBER:
                log.warning("%s: %r counts as a class, not as a missing value.", self.origin, label)
        self.warn_of_spellings(name, set(texts), "classes")
        return np.array(texts)

    def _typed(self, name: str) -> np.ndarray:
        values, shape = self.columns[name].combine_chunks(), [len(self.columns[name])]
        values = getattr(values, "storage", values)
        while hasattr(values, "value_lengths") or pa.types.is_fixed_size_list(values.type):
            if values.null_count:
                row = pc.index(pc.is_null(values), True).as_py() * shape[0] // len(values)
                raise self.problem(row, name, "the list is missing.")
            lengths = pc.list_value_length(values).to_numpy(zero_copy_only=False)
            if (uneven := lengths != lengths[0]).any():
                row = int(uneven.argmax()) * shape[0] // len(lengths)
                raise self.problem(row, name, "the list differs in length from the first.")
            shape.append(int(lengths[0]))
            values = values.flatten()
        if pa.types.is_decimal(values.type) or (
            values.null_count and not pa.types.is_nested(values.type)
        ):
            with suppress(pa.ArrowException):
                values = values.cast(pa.float64(), safe=False)
        array = values.to_numpy(zero_copy_only=False)
        if array.dtype.kind not in "biuf":
            raise self.problem(
                0, name, f"{values.type} is not a number. Leave it out with --ignore."
            )
        return np.asarray(array).reshape(shape)

    def warn_of_spellings(self, name: str, values: Iterable[str], kind: str) -> None:
        """Warn of values that differ only in letter case, width or a full stop."""
        spellings: dict[str, str] = {}
        for value in sorted(values):
            plain = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
            if (other := spellings.setdefault(plain, value)) != value:
                where = f"{self.origin}, column {name!r}"
                log.warning("%s: %r and %r count as two %s.", where, other, value, kind)
