"""From rows of text to a table: titles, the header, an index and empty margins."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._support.errors import InputError
from .columns import TARGET_NAMES
from .numbers import looks_numeric
from .options import DataOptions
from .samples import check_size
from .table import Table, tidy

log = logging.getLogger(__name__)

SNIFFED_ROWS = 100
_CELLS_PER_BLOCK = 2**20


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in map(tidy, self.cells) if cell]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds something."""
        return max((i for i, cell in enumerate(self.cells, 1) if cell.strip()), default=0)


def table_from_rows(
    path: str, rows: Iterator[Row], options: DataOptions, delimiter: str | None = None
) -> Table:
    """The table in rows that hold something. Without a `delimiter`, rows may end early."""
    head = list(itertools.islice(rows, SNIFFED_ROWS))
    if not head:
        raise InputError(f"{path} is empty.")
    width = usual_width(head)
    head = _without_title(path, head, width, options)

    header = None
    if options.header == "yes" or (options.header == "auto" and _is_header(head[0], options)):
        header = head.pop(0)
        is_plain = not looks_numeric(header.filled).any() and (
            _names_target(header, options)
            or any(looks_numeric(row.filled).any() for row in head[:3])
        )
        if options.header == "auto" and not is_plain:
            log.info("%s: row %d is taken for the header; --header no keeps it.", path, header.line)
    names = [tidy(cell) for cell in header.cells[: header.extent]] if header else []
    if header and len(header.cells) == width - 1 and _is_index([row.cells[0] for row in head]):
        names.insert(0, "")  # R leaves its row names out of the header.
    width = len(names) if header else max(width, _widest_regular(head))

    body: Iterator[Row] = itertools.chain(head, rows)
    if delimiter is None:
        body = (Row(line, cells + [""] * (width - len(cells))) for line, cells in body)
    columns, lines = _columns(path, body, width)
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
    return Table(path, named, header is not None, delimiter or ",", np.array(lines), typed=False)


def usual_width(rows: list[Row]) -> int:
    counts = Counter(row.extent for row in rows)
    return max(counts, key=lambda extent: (counts[extent], extent))


def _widest_regular(rows: list[Row]) -> int:
    """The width of rows with equally many cells, whose last columns may be mostly empty."""
    return max(row.extent for row in rows) if len({len(row.cells) for row in rows}) == 1 else 0


def _without_title(path: str, rows: list[Row], width: int, options: DataOptions) -> list[Row]:
    """Skip leading text that is too narrow for the table, or that stands above its header."""

    def is_wide(row: Row) -> bool:
        return len(row.filled) >= max(min(2, width), width - 1)

    start = 0
    for row, following in itertools.pairwise(rows):
        numeric = looks_numeric(row.filled)
        # A row of text under one that is just as wide is data, unless it names the target.
        wider = following.extent > row.extent or _names_target(following, options)
        above_header = wider and is_wide(following) and _is_header(following, options)
        if _names_target(row, options) and len(row.filled) > 1:
            break
        if (not above_header and (is_wide(row) or numeric.any())) or numeric.mean() > 0.5:
            break
        log.info("%s: row %d is taken for a title: %.60r", path, row.line, " ".join(row.filled))
        start += 1
    return rows[start:]


def _names_target(row: Row, options: DataOptions) -> bool:
    given = [name.casefold() for name in options.target if not name.isdecimal()]
    # A lone "y" is as likely to be a label, for yes.
    names = {*TARGET_NAMES, *given} - {"y"}
    return any(cell.casefold() in names for cell in row.filled)


def _is_header(row: Row, options: DataOptions) -> bool:
    """A row without numbers, one that names the target, or pandas' 0, 1, 2, …"""
    cells = row.filled
    numbers = list(itertools.compress(cells, looks_numeric(cells)))
    counts_up = len(numbers) > 3 and numbers == [str(i) for i in range(len(numbers))]
    return not numbers or counts_up or _names_target(row, options)


def _is_index(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and not any("." in cell or "," in cell for cell in cells)


def _columns(path: str, rows: Iterator[Row], width: int) -> tuple[list[pa.ChunkedArray], list[int]]:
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
