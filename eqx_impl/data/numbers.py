"""Numbers as people write them: with a decimal point or comma, and with grouped thousands."""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Decimal = Literal["point", "comma"]

# The point of a number that its file has typed. It counts under either mark, and is never dropped.
TYPED_POINT = "\u2396"


def _pattern(mark: str, group: str) -> str:
    mark += TYPED_POINT
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '’\x{{a0}}\x{{202f}}]\d{{3}})+)"
    return rf"^[-+−]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+−]?\d+)?$"


_PATTERNS: dict[Decimal, str] = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def looks_numeric(cells: list[str]) -> np.ndarray:
    """Which cells are numbers with either decimal mark."""
    return _matches(pa.array(cells, pa.string()), "|".join(_PATTERNS.values()))


def sure_decimals(cells: pa.ChunkedArray) -> dict[Decimal, np.ndarray]:
    """For each mark, the rows whose number can be read with that mark only."""
    distinct, rows = distinct_texts(cells)
    point, comma = (_matches(distinct, pattern) for pattern in _PATTERNS.values())
    only: dict[Decimal, np.ndarray] = {"point": point & ~comma, "comma": comma & ~point}
    return {mark: np.flatnonzero(sure[rows]) for mark, sure in only.items() if sure.any()}


def unsure_decimal(cells: pa.ChunkedArray, usual: Decimal) -> int:
    """The first row like 1,234 whose mark is not the `usual` one, or −1."""
    distinct, rows = distinct_texts(cells)
    mark = "," if usual == "point" else "."
    unsure = _matches(distinct, rf"^[-+−]?\d{{1,3}}[{mark}]\d{{3}}$")
    return int(unsure[rows].argmax()) if unsure.any() else -1


def parse_numbers(cells: pa.ChunkedArray, decimal: Decimal, booleans: bool = True) -> np.ndarray:
    """Text as float64, with NaN for anything else. True and false may count as 1 and 0."""
    distinct, rows = distinct_texts(cells)
    plain = pc.if_else(_matches(distinct, _PATTERNS[decimal]), distinct, "nan")
    plain = pc.replace_substring(plain, "," if decimal == "point" else ".", "")
    plain = pc.replace_substring(
        pc.replace_substring_regex(plain, f"[,{TYPED_POINT}]", "."), "−", "-"
    )
    plain = pc.replace_substring_regex(plain, r"[^-.\w]", "")
    values = plain.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    if booleans and _matches(distinct, "(?i)^(true|false|)$").all():
        values = np.where(_matches(distinct, "^$"), np.nan, _matches(distinct, "(?i)^true$"))
    return np.asarray(values[rows])


def distinct_texts(cells: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The different texts, and each row's index among them. Pixels have only 256."""
    encoded = pc.fill_null(cells, "").combine_chunks().dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def _matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False))
