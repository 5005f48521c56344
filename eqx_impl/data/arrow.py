"""Typed tables: Parquet files and their folders, and any other Arrow table."""

import dataclasses
import json
import logging
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .._support.errors import InputError, listed, reading
from .options import DataOptions
from .samples import check_bytes, check_size
from .splits import role_and_rest
from .table import Table, tidy

log = logging.getLogger(__name__)

PARQUET_SUFFIXES = (".parquet", ".pq")

_SPLIT_KEYS = ("split", "set", "subset", "partition", "fold")
_UNREADABLE = "is not a readable Parquet file"


def parquet_files(folder: Path) -> list[Path]:
    """The Parquet files below a folder, without those that their writers hide."""
    found = (path for path in folder.rglob("*") if path.suffix.lower() in PARQUET_SUFFIXES)
    return sorted(
        path
        for path in found
        if path.is_file()
        and not any(p[0] in "._" and "=" not in p for p in path.relative_to(folder).parts)
    )


def read_parquet(
    path: Path, options: DataOptions, files: Iterable[Path] = (), label: str = ""
) -> Table:
    """One file, or the `files` below a folder, with a column for each `name=value` in a path."""
    files, tables = list(files) or [path], list[pa.Table]()
    check_parquet_size(path, files)
    for file in files:
        with reading(file, _UNREADABLE):
            table = pq.ParquetFile(file).read()
            table = table if options.uncorrected else _with_class_names(str(file), table)
        for key, value in _partitions(file.relative_to(path)):
            if key not in table.column_names and not _names_split(key, value):
                cell = None if value == "__HIVE_DEFAULT_PARTITION__" else value
                table = table.append_column(
                    key, pa.repeat(pa.scalar(cell, pa.string()), len(table))
                )
        tables.append(table)
        if set(table.column_names) != set(tables[0].column_names):
            raise InputError(f"{file} has other columns than {files[0]}.")
    with reading(path, "holds files whose columns differ in type"):
        whole = pa.concat_tables(tables, promote_options="permissive") if tables[1:] else table
    found = table_from_arrow(f"{path}{label}", whole)
    return dataclasses.replace(found, folder=path if path.is_dir() else path.parent)


def read_parquet_folder(folder: Path, options: DataOptions) -> dict[str, Table]:
    """A table for each split that the paths name. Other files are for training, if none else is."""
    groups: dict[str | None, list[Path]] = {}
    for file in parquet_files(folder):
        parts = file.relative_to(folder).parts
        named = [p for p in parts if "=" not in p or _names_split(*p.split("=", 1))]
        groups.setdefault(role_and_rest("/".join(named))[0], []).append(file)
    if unused := groups.pop(None, []):
        if "train" in groups:
            names = listed(file.name for file in unused)
            log.info("%s: these files name no split, and are not used: %s.", folder, names)
        groups.setdefault("train", unused)
    return {
        str(role): read_parquet(folder, options, files, f" ({role})")
        for role, files in groups.items()
    }


def check_parquet_size(origin: Path, files: Iterable[Path]) -> None:
    """Refuse files whose footers declare more than the limits."""
    values = size = 0
    for file in files:
        with reading(file, _UNREADABLE):
            footer = pq.read_metadata(file)
        groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
        stored = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        values += max(stored, footer.num_rows * footer.num_columns)
        size += sum(group.total_byte_size for group in groups)
    check_size(origin, (values,))
    check_bytes(origin, size)


def table_from_arrow(origin: str, table: pa.Table, class_names: bool = True) -> Table:
    """Columns of numbers, text, lists or images, with what pandas and Hugging Face say of them."""
    with reading(origin, "has a damaged description of its columns"):
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns, categorical = {}, set(map(tidy, declared_classes(origin, table.schema)))
    table = _with_class_names(origin, table, class_names)
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(cells.type):
            categorical.add(tidy(name))
            cells = pa.chunked_array(
                [_plain(c.dictionary).take(c.indices) for c in cells.chunks] or [[]]
            )
        if tidy(name) in columns:
            raise InputError(f"{origin}: two columns are named {name!r}.")
        columns[tidy(name)] = _plain(cells)
    named = frozenset(tidy(name) for name in index if isinstance(name, str))
    return Table(origin, columns, index=named, categorical=frozenset(categorical))


def declared_classes(origin: object, schema: pa.Schema) -> dict[str, list[str]]:
    """For each column that Hugging Face calls a ClassLabel, the names that its codes stand for."""
    with reading(origin, "has a damaged description of its columns"):
        described = json.loads((schema.metadata or {}).get(b"huggingface", "{}"))
        features = described.get("info", {}).get("features", {}).items()
        return {
            n: f["names"]
            for n, f in features
            if isinstance(f, dict) and f.get("_type") == "ClassLabel"
        }


def _with_class_names(origin: str, table: pa.Table, named: bool = True) -> pa.Table:
    """Codes mean something only in their own file, which may list the classes in any order."""
    for name, names in declared_classes(origin, table.schema).items():
        if name in table.column_names and pa.types.is_integer((codes := table[name]).type):
            known = pc.and_(pc.greater_equal(codes, 0), pc.less(codes, len(names)))
            codes = pc.if_else(known, codes, None)  # −1 stands for "no label".
            cells = pc.take(pa.array(names, pa.string()), codes) if named else codes
            table = table.set_column(table.column_names.index(name), name, cells)
    return table


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Every kind of text, bytes and date as trimmed strings."""
    kind = cells.type
    if not (pa.types.is_temporal(kind) or pa.types.is_null(kind) or _is_text_or_bytes(kind)):
        return cells
    try:
        cells = cells.cast(pa.string())
    except pa.ArrowException:
        decoded = (
            c.decode("utf-8", "backslashreplace") if isinstance(c, bytes) else c
            for c in cells.to_pylist()
        )
        cells = pa.chunked_array([[c if c is None else str(c) for c in decoded]], pa.string())
    return pc.utf8_trim_whitespace(cells)


def _is_text_or_bytes(kind: pa.DataType) -> bool:
    return not kind.num_fields and any(word in str(kind) for word in ("string", "binary"))


def _partitions(path: Path) -> list[tuple[str, str]]:
    pairs = (part.partition("=") for part in path.parts[:-1] if "=" in part)
    return [(unquote(key), unquote(value)) for key, _, value in pairs]


def _names_split(key: str, value: str) -> bool:
    return key.lower() in _SPLIT_KEYS and role_and_rest(value)[0] is not None
