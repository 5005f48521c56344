"""CSV and TSV as people save them: any common encoding and delimiter, titles, blank rows."""

import codecs
import csv
import gzip
import itertools
import logging
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from .._support.errors import InputError
from .._support.files import marked_encoding
from .columns import TARGET_NAMES
from .numbers import looks_numeric
from .options import DataOptions
from .samples import check_size
from .streams import read_limited
from .table import Table, tidy

log = logging.getLogger(__name__)

_DELIMITERS = "\t;,| "
_SNIFFED_ROWS = 100
_CELLS_PER_BLOCK = 2**20


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in map(tidy, self.cells) if cell]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds something."""
        return max((i for i, cell in enumerate(self.cells, 1) if cell.strip()), default=0)


def read_delimited(path: Path, options: DataOptions) -> Table:
    """The table in a text file, with every cell still as text."""
    text = _decode(path, options.encoding)
    delimiter = _delimiter(path, text)
    rows = _rows(path, text, delimiter, strict=True)
    head = list(itertools.islice(rows, _SNIFFED_ROWS))
    if not head:
        raise InputError(f"{path} is empty.")
    width = _usual_width(head)
    head = _without_title(path, head, width, options)

    header = None
    if options.header == "yes" or (options.header == "auto" and _is_header(head[0], options)):
        header = head.pop(0)
        if options.header == "auto" and looks_numeric(header.filled).any():
            log.info("%s: row %d is taken for the header; --header no keeps it.", path, header.line)
    names = [tidy(cell) for cell in header.cells[: header.extent]] if header else []
    if header and len(header.cells) == width - 1 and _is_index([row.cells[0] for row in head]):
        names.insert(0, "")  # R leaves its row names out of the header.
    width = max(width, len(names)) if not header else len(names)

    columns, lines = _columns(path, itertools.chain(head, rows), width)
    named: dict[str, pa.ChunkedArray] = {}
    for number, cells in enumerate(columns, 1):
        name = names[number - 1].removeprefix("# ") if header else str(number)
        if not (header and name) and pc.all(pc.equal(cells, "")).as_py():
            continue  # An empty margin.
        if header and not name and named:
            raise InputError(f"{path}, row {header.line}, column {number}: the column has no name.")
        if name in named:
            raise InputError(
                f"{path}, row {header and header.line}: two columns are named {name!r}."
            )
        named[name] = cells
    return Table(str(path), named, header is not None, delimiter, lines)


def _decode(path: Path, encoding: str | None) -> str:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            content = read_limited(path, file, path.stat().st_size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged.") from error
    try:
        known = marked_encoding(bytes(content[:1000])) or (
            encoding and codecs.lookup(encoding).name
        )
        text = content.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(f"encoding: {encoding!r} is not a known text encoding.") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", "replace")
        # Valid multi-byte characters elsewhere mean damaged UTF-8, not a code page.
        if known or "\ufffd" in text or not content.decode("utf-8", "ignore").isascii():
            raise InputError(
                f"{path}, row {line}: the text is not valid {known or 'UTF-8'}. "
                "Name its encoding with --encoding, or save it as UTF-8."
            ) from error
        word = text[max(0, error.start - 10) : error.start + 10]
        log.warning(
            "%s is not UTF-8 and was read as Windows-1252. If %r in row %d looks wrong, "
            "name the code page with --encoding.",
            *(path, word, line),
        )
    if "\0" in text:
        raise InputError(f"{path} is not a text table. Save it as CSV.")
    return text.rstrip("\x1a").replace("\ufeff", "")


def _rows(path: Path, text: str, delimiter: str, strict: bool = False) -> Iterator[_Row]:
    """The rows that hold something."""
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and reader.line_num > line and any(cell.count("\n") > 2 for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cell.strip() for cell in cells):
                yield _Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, row {line}: {error}.") from error


def _delimiter(path: Path, text: str) -> str:
    """The one that cuts the first rows into the most numbers."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = list(itertools.islice(_rows(path, text, delimiter), _SNIFFED_ROWS))
        if not rows:
            return 0, False
        width = _usual_width(rows)
        even = [row for row in rows if row.extent == width]
        numeric = looks_numeric([cell for row in even for cell in row.filled]).mean()
        return float(numeric) * len(even) / len(rows), width > 1

    return max(_DELIMITERS, key=merit)


def _usual_width(rows: list[_Row]) -> int:
    counts = Counter(row.extent for row in rows)
    return max(counts, key=lambda extent: (counts[extent], extent))


def _without_title(path: Path, rows: list[_Row], width: int, options: DataOptions) -> list[_Row]:
    """Skip leading text that is too narrow for the table, or that stands above its header."""

    def is_wide(row: _Row) -> bool:
        return len(row.filled) >= max(min(2, width), width - 1)

    start = 0
    for row, following in itertools.pairwise(rows):
        numeric = looks_numeric(row.filled)
        above_header = is_wide(following) and _is_header(following, options)
        if _names_target(row, options) and len(row.filled) > 1:
            break
        if (not above_header and (is_wide(row) or numeric.any())) or numeric.mean() > 0.5:
            break
        log.info("%s: row %d is taken for a title: %.60r", path, row.line, " ".join(row.filled))
        start += 1
    return rows[start:]


def _names_target(row: _Row, options: DataOptions) -> bool:
    given = [name.casefold() for name in options.target if not name.isdecimal()]
    # A lone "y" is as likely to be a label, for yes.
    names = {*TARGET_NAMES, *given} - {"y"}
    return any(cell.casefold() in names for cell in row.filled)


def _is_header(row: _Row, options: DataOptions) -> bool:
    """A row without numbers, one that names the target, or pandas' 0, 1, 2, …"""
    cells = row.filled
    numbers = list(itertools.compress(cells, looks_numeric(cells)))
    counts_up = len(numbers) > 3 and numbers == [str(i) for i in range(len(numbers))]
    return not numbers or counts_up or _names_target(row, options)


def _is_index(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and not any("." in cell or "," in cell for cell in cells)


def _columns(
    path: Path, rows: Iterator[_Row], width: int
) -> tuple[list[pa.ChunkedArray], list[int]]:
    """Trimmed text columns and each row's line, gathered in blocks to keep memory low."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines: list[int] = []
    while block := list(itertools.islice(rows, _CELLS_PER_BLOCK // width + 1)):
        for row in block:
            if len(row.cells) < width or (len(row.cells) > width and row.extent > width):
                count = min(len(row.cells), max(row.extent, width))
                raise InputError(
                    f"{path}, row {row.line}, column {min(count, width) + 1}: "
                    f"the row has {count} cells where the table has {width}."
                )
            lines.append(row.line)
        check_size(path, (len(lines), width))
        for chunk, cells in zip(
            chunks, zip(*(row.cells for row in block), strict=False), strict=False
        ):
            chunk.append(pc.utf8_trim_whitespace(pa.array(cells, pa.string())))
    if not lines:
        raise InputError(f"{path} has a header but no rows.")
    return [pa.chunked_array(chunk) for chunk in chunks], lines
