"""CSV and TSV as people save them: any common encoding and delimiter."""

import codecs
import csv
import gzip
import itertools
import logging
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .._support.errors import InputError, reading
from .._support.files import marked_encoding
from .numbers import looks_numeric
from .options import DataOptions
from .rows import SNIFFED_ROWS, Row, table_from_rows, usual_width
from .samples import read_limited
from .table import Table

log = logging.getLogger(__name__)

_DELIMITERS = "\t;,| "


def read_delimited(path: Path, options: DataOptions) -> Table:
    """The table in a text file, with every cell still as text."""
    text = _decode(path, options.encoding)
    delimiter = _delimiter(path, text)
    rows = _rows(path, text, delimiter, strict=True)
    return table_from_rows(str(path), rows, options, delimiter)


def _decode(path: Path, encoding: str | None) -> str:
    with (
        reading(path, "is truncated or damaged"),
        gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file,
    ):
        content = read_limited(path, file)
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


def _rows(path: Path, text: str, delimiter: str, strict: bool = False) -> Iterator[Row]:
    """The rows that hold something."""
    lines = (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and reader.line_num > line and any(cell.count("\n") > 2 for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cell.strip() for cell in cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, row {line}: {error}.") from error


def _delimiter(path: Path, text: str) -> str:
    """The one that cuts the first rows into the most numbers."""

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = list(itertools.islice(_rows(path, text, delimiter), SNIFFED_ROWS))
        if not rows:
            return 0, False
        # Rows that end in empty cells are as wide as the others by their delimiters.
        width, cells = (
            usual_width(rows),
            Counter(len(row.cells) for row in rows).most_common(1)[0][0],
        )
        even = [row for row in rows if row.extent == width or len(row.cells) == cells]
        numeric = looks_numeric([cell for row in even for cell in row.filled]).mean()
        return float(numeric) * len(even) / len(rows), width > 1

    return max(_DELIMITERS, key=merit)
