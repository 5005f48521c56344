"""Excel workbooks. A sheet's cells go the same way as those of a CSV file."""

import itertools
import logging
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._support.errors import InputError, listed
from .options import DataOptions
from .rows import Row, table_from_rows
from .samples import check_bytes
from .table import Table

log = logging.getLogger(__name__)


def read_excel(path: Path, sheet: str, options: DataOptions) -> Table:
    """The named sheet, or else the first with a table. Formulas give their saved values."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            check_bytes(path, sum(part.file_size for part in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {found.title: found for found in book.worksheets}
            if sheet and sheet not in sheets:
                raise InputError(f"{path} has no sheet {sheet!r}, only {listed(sheets)}.")
            # A cover sheet has a row or two, or one column.
            heads = {name: list(itertools.islice(_rows(sheets[name]), 4)) for name in sheets}
            tables = [name for name, head in heads.items() if head[3:] and len(head[3].filled) > 1]
            name = sheet or next(iter(tables or [name for name in heads if heads[name]] or sheets))
            if not sheet and len(sheets) > 1:
                log.info("%s: reading sheet %r. For another, give FILE:SHEET.", path, name)
            return table_from_rows(str(path), _rows(sheets[name]), options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The library has no base class for what a damaged file raises.
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from error


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Programs often state them wrongly.
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (row := Row(line, ["" if value is None else str(value) for value in values])).extent:
            yield Row(line, row.cells[: row.extent])
