"""Named columns, from any kind of file, and their values as numbers or labels."""

import logging
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._support.errors import InputError
from .numbers import Decimal, parse_numbers, sure_decimals, unsure_decimal
from .samples import MAX_LABEL_LENGTH

log = logging.getLogger(__name__)

_MISSING_MARKS = {"na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}


def tidy(text: str) -> str:
    """Text without padding, with accents and spaces in one form however the system spelled them."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip()


@dataclass(frozen=True)
class Table:
    """Arrow columns by name. Without a header, the names are the column numbers."""

    origin: str
    columns: dict[str, pa.ChunkedArray]
    has_header: bool = True
    delimiter: str = ","
    lines: Sequence[int] | None = None  # Each row's line in a text file.

    def problem(self, row: int, name: str, what: str) -> InputError:
        """An error that names the file, the row and the column."""
        line = self.lines[row] if self.lines else row + 1
        column = repr(name) if self.has_header else name
        return InputError(f"{self.origin}, row {line}, column {column}: {what}")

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

    def numbers(self, name: str, decimal: Decimal) -> np.ndarray:
        """A column as finite numbers: (rows,), or (rows, ...) if each cell is a list."""
        cells = self.filled(name)
        values = parse_numbers(cells, decimal) if self.is_text(name) else self._typed(name)
        finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not finite.all():
            row, advice = int(finite.argmin()), ""
            if not finite.any():
                advice = " Name a column of labels with --target; leave others out with --ignore."
            elif row == 0 and not self.has_header:
                advice = " If this row is the header, say --header yes."
            raise self.problem(row, name, f"{cells[row].as_py()!r:.60} is not a number.{advice}")
        return values

    def labels(self, name: str, decimal: Decimal, surely_classes: bool) -> np.ndarray:
        """A target column: as numbers if it mostly holds numbers, and otherwise as text."""
        cells = self.filled(name)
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
        self._warn_of_odd_labels(name, set(texts))
        return np.array(texts)

    def filled(self, name: str) -> pa.ChunkedArray:
        """A column that has no empty cell."""
        cells = self.columns[name]
        empty = pc.is_null(cells)
        if self.is_text(name):
            empty = pc.fill_null(pc.equal(cells, ""), True)
        if (row := pc.index(empty, True).as_py()) >= 0:
            raise self.problem(row, name, "the cell is empty.")
        return cells

    def _typed(self, name: str) -> np.ndarray:
        values, shape = self.columns[name].combine_chunks(), [len(self.columns[name])]
        values = getattr(values, "storage", values)
        while hasattr(values, "value_lengths") or pa.types.is_fixed_size_list(values.type):
            lengths = pc.list_value_length(values).to_numpy(zero_copy_only=False)
            if (uneven := lengths != lengths[0]).any():
                row = int(uneven.argmax()) * shape[0] // len(lengths)
                raise self.problem(row, name, "the list differs in length from the first.")
            shape.append(int(lengths[0]))
            values = values.flatten()
        if pa.types.is_decimal(values.type):
            values = values.cast(pa.float64())
        array = values.to_numpy(zero_copy_only=False)
        if array.dtype.kind not in "biuf":
            raise self.problem(
                0, name, f"{values.type} is not a number. Leave it out with --ignore."
            )
        return np.asarray(array).reshape(shape)

    def _warn_of_odd_labels(self, name: str, labels: set[str]) -> None:
        spellings: dict[str, str] = {}
        for label in sorted(labels):
            where = f"{self.origin}, column {name!r}"
            if label.casefold() in _MISSING_MARKS:
                log.warning("%s: %r counts as a class, not as a missing value.", where, label)
            if (other := spellings.setdefault(label.casefold(), label)) != label:
                log.warning("%s: %r and %r count as two classes.", where, other, label)
