"""Compiled programs: a bounded number in memory, and a sound cache on disk."""

import functools
import json
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from .errors import RunError
from .files import cache_folder, write_json

Result = TypeVar("Result")

# XLA otherwise keeps to 256-bit vectors on CPUs that have wider ones. Other devices ignore this.
COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

_PROGRAMS_KEPT = 6
_CONTEXT = ("jax_enable_x64", "jax_default_device")
_compilers = ThreadPoolExecutor(3, "compiler")


class Compiled(Generic[Result]):
    """Like `eqx.filter_jit`, but keeps only the programs that were used last.

    `jax.jit` keeps thousands. Each holds hundreds of memory mappings, and a process that runs out
    of those crashes. Arrays are traced; any other leaf of the arguments selects the program.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._programs: OrderedDict[Any, tuple[Future[Any], Any]] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Result:
        arrays, (program, _) = self._find(arguments)
        return program.result()(arrays)

    def prepare(self, *arguments: Any) -> Result:
        """Start compiling in the background. Shapes may stand for arrays, as in the result."""
        return self._find(arguments)[1][1]

    def wait(self, *arguments: Any) -> Any:
        """The program for these arguments, once it is compiled."""
        return self._find(arguments)[1][0].result()

    def _find(self, arguments: Any) -> tuple[list[Any], tuple[Future[Any], Any]]:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if _is_array(leaf) else None for leaf in leaves]
        described = tuple(_shape(x) if _is_array(x) else (type(x), x) for x in leaves)
        key = structure, described, *map(jax.config.values.get, _CONTEXT)
        with self._lock:
            if key not in self._programs:
                self._programs[key] = self._compile(structure, described)
            self._programs.move_to_end(key)
            if len(self._programs) > _PROGRAMS_KEPT:
                self._programs.popitem(last=False)
            return arrays, self._programs[key]

    def _compile(self, structure: Any, described: tuple[Any, ...]) -> tuple[Future[Any], Any]:
        def program(arrays: list[Any]) -> Result:  # A new function, which JAX's caches can forget.
            leaves = [d[1] if x is None else x for x, d in zip(arrays, described, strict=True)]
            with jax.default_matmul_precision("highest"):  # For a user's own `@` on a GPU.
                return self._function(*jax.tree.unflatten(structure, leaves))

        program.__name__ = self._function.__name__
        lowered = jax.jit(program).lower([None if isinstance(d, tuple) else d for d in described])
        return _compilers.submit(lowered.compile, COMPILER_OPTIONS), lowered.out_info


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


def use_compilation_cache() -> None:
    """Keep compiled programs on disk, unless the user has chosen a place or it is not writable."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError, RunError):
            folder = cache_folder() / "compiled"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            _remove_damaged_entries(folder)


def _remove_damaged_entries(folder: Path) -> None:
    """JAX never replaces an entry that it cannot read. Each is checked once, or if it changes."""
    record, checked, sound = folder.with_suffix(".json"), {}, {}
    with suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads(record.read_bytes()))
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):
            status = entry.stat()
            stamp = [status.st_size, status.st_mtime_ns]
            if checked.get(entry.name) == stamp or _unpacks(entry.read_bytes()):
                sound[entry.name] = stamp
            else:
                entry.unlink()
    if sound != checked:
        write_json(record, sound, indent=None)


def _unpacks(content: bytes) -> bool:
    try:
        if content.startswith(b"\x28\xb5\x2f\xfd"):  # JAX prefers Zstandard if it is installed.
            import pyarrow as pa

            return bool(pa.CompressedInputStream(pa.BufferReader(content), "zstd").read())
        return bool(zlib.decompress(content))
    except (zlib.error, OSError):
        return False
