"""Excel workbooks. A sheet's cells go the same way as those of a CSV file."""

import itertools
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._support.errors import InputError, listed, reading
from .numbers import TYPED_POINT
from .options import DataOptions
from .rows import Row, table_from_rows
from .samples import check_bytes
from .table import Table

log = logging.getLogger(__name__)


def read_excel(path: Path, sheet: str, options: DataOptions) -> Table:
    """The named sheet, or the first visible one with a table. Formulas give their saved values."""
    import openpyxl

    with (
        reading(path, "is not a readable .xlsx workbook"),
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
    ):
        check_bytes(path, sum(part.file_size for part in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {found.title: found for found in book.worksheets}
        if sheet and sheet not in sheets:
            raise InputError(f"{path} has no sheet {sheet!r}, only {listed(sheets)}.")
        shown = [n for n in sheets if sheets[n].sheet_state == "visible" or options.uncorrected]
        # A cover sheet has a row or two, or one column.
        heads = {name: list(itertools.islice(_rows(sheets[name], True), 4)) for name in shown}
        tables = [name for name, head in heads.items() if head[3:] and len(head[3].filled) > 1]
        name = sheet or next(iter(tables or [name for name in heads if heads[name]] or sheets))
        if not sheet and len(sheets) > 1:
            log.info("%s: reading sheet %r. For another, give FILE:SHEET.", path, name)
        return table_from_rows(str(path), _rows(sheets[name], options.uncorrected), options)


def _rows(sheet: Any, plain: bool) -> Iterator[Row]:
    """Unless `plain`, a merged cell holds in all its rows, and typed numbers are marked."""
    from openpyxl.utils import range_boundaries

    merges: dict[int, dict[int, int]] = {}  # By first row and column: the last row.
    with sheet._get_source() as xml:  # A streamed sheet does not list them.
        for place in () if plain else re.findall(rb'mergeCell\s+ref="(\w+:\w+)"', xml.read()):
            column, first, _, last = range_boundaries(place.decode())
            merges.setdefault(first, {})[column - 1] = last
    sheet.reset_dimensions()  # Programs often state them wrongly.
    point, held = "." if plain else TYPED_POINT, dict[int, tuple[int, str]]()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [
            str(v).replace(".", point) if isinstance(v, float) else "" if v is None else str(v)
            for v in values
        ]
        held |= {c: (last, "".join(cells[c : c + 1])) for c, last in merges.get(line, {}).items()}
        if Row(line, cells).extent:
            for column, (last, text) in held.items():
                if line <= last:
                    cells += [""] * (column + 1 - len(cells))
                    cells[column] = text
            yield Row(line, cells[: Row(line, cells).extent])
