"""Typed tables: Parquet files, and Hugging Face data sets once they are on disk."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .._support.errors import InputError
from .samples import check_bytes, check_size
from .table import Table, tidy

log = logging.getLogger(__name__)


def read_parquet(path: Path) -> Table:
    """The table in one Parquet file."""
    try:
        check_parquet_size(path)
        return table_from_arrow(str(path), pq.ParquetFile(path).read())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from error


def check_parquet_size(path: Path) -> None:
    """Refuse a file whose footer declares more than the limits."""
    footer = pq.read_metadata(path)
    groups = [footer.row_group(i) for i in range(footer.num_row_groups)]
    values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
    check_size(path, (max(values, footer.num_rows * footer.num_columns),))
    check_bytes(path, sum(group.total_byte_size for group in groups))


def table_from_arrow(origin: str, table: pa.Table, class_names: bool = True) -> Table:
    """Columns with categories, and Hugging Face's numbered classes, spelled out."""
    described = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}"))
    features = described.get("info", {}).get("features", {})
    columns = {}
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        feature = features.get(name)
        if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
            names = pa.array(feature["names"], pa.string())
            known = pc.and_(pc.greater_equal(cells, 0), pc.less(cells, len(names)))
            cells = pc.if_else(known, cells, None)  # −1 stands for "no label".
            cells = pc.take(names, cells) if class_names else cells
        if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
            cells = pc.utf8_trim_whitespace(cells)
        if tidy(name) in columns:
            raise InputError(f"{origin}: two columns are named {name!r}.")
        columns[tidy(name)] = cells
    return Table(origin, columns)


def tables_from_splits(origin: str, splits: Any, class_names: bool = True) -> list[Table]:
    """The training table of a `Dataset` or `DatasetDict`, and then its test table if it has one."""
    if not isinstance(splits, Mapping):
        splits = {"train": splits}
    if "train" not in splits and len(splits) != 1:
        raise InputError(f"{origin} has no split named 'train', only {', '.join(splits)}.")
    used = ["train"] if "train" in splits else list(splits)
    used += [name for name in ("test", "validation") if name in splits and name not in used][:1]
    if len(splits) > len(used) or used[1:] == ["validation"]:
        roles = " and ".join(
            f"{n!r} for {r}" for n, r in zip(used, ("training", "testing"), strict=False)
        )
        log.info("%s has the splits %s; using %s.", origin, ", ".join(map(str, splits)), roles)
    for name in used:
        check_size(origin, (splits[name].num_rows, splits[name].num_columns))
    return [
        table_from_arrow(f"{origin} ({name})", splits[name].with_format("arrow")[:], class_names)
        for name in used
    ]
