"""Compiled programs: a bounded number in memory, and a checked cache on disk."""

import functools
import json
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.extend.core
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .errors import InputError, RunError
from .files import cache_folder, write_json
from .kernels import marking_loops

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
        self._programs: OrderedDict[Hashable, _Program] = OrderedDict()
        self._lock = threading.Lock()

    def __call__(self, *arguments: object) -> Result:
        arrays, program = self._ready(arguments)
        return program.with_results(program.compiled.result()(arrays))

    def prepare(self, *arguments: object) -> Result:
        """Start compiling in the background. Shapes may stand for arrays, as in the result."""
        program = self._find(arguments)[1]
        return program.with_results(program.shapes)

    def wait(self, *arguments: object) -> jax.stages.Compiled:
        """The program for these arguments, once it is compiled."""
        return self._ready(arguments)[1].compiled.result()

    def _ready(self, arguments: PyTree) -> tuple[list[object], "_Program"]:
        arrays, program = self._find(arguments)
        if program.has_marks and program.compiled.exception():
            return self._find(arguments, without_marks=True)
        return arrays, program

    def _find(
        self, arguments: PyTree, without_marks: bool = False
    ) -> tuple[list[object], "_Program"]:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if _is_array(leaf) else None for leaf in leaves]
        described = tuple(_shape(x) if _is_array(x) else (type(x), x) for x in leaves)
        key = structure, described, *map(jax.config.values.get, _CONTEXT)
        with self._lock:
            if key not in self._programs or without_marks:
                self._programs[key] = self._compile(structure, described, not without_marks)
            self._programs.move_to_end(key)
            if len(self._programs) > _PROGRAMS_KEPT:
                self._programs.popitem(last=False)
            return arrays, self._programs[key]

    def _compile(self, structure: PyTreeDef, described: PyTree, marks: bool) -> "_Program":
        others = []

        def program(
            arrays: list[object],
        ) -> PyTree:  # A new function, which JAX's caches can forget.
            leaves = [d[1] if x is None else x for x, d in zip(arrays, described, strict=True)]
            with jax.default_matmul_precision("highest"):  # For a user's own `@` on a GPU.
                result = self._function(*jax.tree.unflatten(structure, leaves))
            found, tree = jax.tree.flatten(result)
            others.append((tree, [None if _is_array(x) else x for x in found]))
            return [x for x in found if _is_array(x)]

        program.__name__ = self._function.__name__
        with marking_loops(marks) as marked:
            lowered = jax.jit(program).lower(
                [None if isinstance(d, tuple) else d for d in described]
            )
        compiled = _compilers.submit(lowered.compile, COMPILER_OPTIONS)
        return _Program(compiled, lowered.out_info, *others[0], bool(marked))


class _Program(NamedTuple):
    """It returns a list of arrays. `others` has the result's other leaves, and None for those."""

    compiled: Future[jax.stages.Compiled]
    shapes: list[object]
    structure: PyTreeDef
    others: list[object]
    has_marks: bool

    def with_results(self, arrays: list[object]) -> PyTree:
        results = iter(arrays)
        leaves = [next(results) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct)


def _shape(array: jax.Array) -> jax.ShapeDtypeStruct:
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
    record, checked, intact = folder.with_suffix(".json"), {}, {}
    with suppress(OSError, ValueError, TypeError):
        checked = dict(json.loads(record.read_bytes()))
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):
            status = entry.stat()
            stamp = [status.st_size, status.st_mtime_ns]
            if checked.get(entry.name) == stamp or _unpacks(entry.read_bytes()):
                intact[entry.name] = stamp
            else:
                entry.unlink()
    if intact != checked:
        write_json(record, intact, indent=None)


def _unpacks(content: bytes) -> bool:
    try:
        if content.startswith(b"\x28\xb5\x2f\xfd"):  # JAX prefers Zstandard if it is installed.
            import pyarrow as pa

            return bool(pa.CompressedInputStream(pa.BufferReader(content), "zstd").read())
        return bool(zlib.decompress(content))
    except (zlib.error, OSError):
        return False


def refuse_frozen_noise(name: str, function: Callable[..., object], *arguments: PyTree) -> PyTree:
    """The shapes of a function's result, if tracing it twice gives the same program.

    A random number from NumPy is drawn once, while tracing, and would then be used for ever.
    """
    (first, shapes), (second, _) = (
        jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        for _ in range(2)
    )
    pairs = zip(_numbers_in(first), _numbers_in(second), strict=False)
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        raise InputError(
            f"{name} gives other numbers each time it is called, as NumPy's random functions do. "
            "Once it is compiled, one draw would be used for ever. To add noise, give the "
            "microcircuit a method `noise_levels` that returns σ by population, such as "
            '{"exc": 0.1}, or put `noise` in a protocol\'s [[stimulate]].'
        )
    return shapes


def _numbers_in(program: jax.extend.core.ClosedJaxpr) -> list[np.ndarray]:
    """Its constants, but for those that an outer function is still tracing."""
    used = [*program.jaxpr.outvars, *(x for equation in program.eqns for x in equation.invars)]
    numbers = [*program.consts, *(x.val for x in used if isinstance(x, jax.extend.core.Literal))]
    known = (x for x in numbers if not isinstance(x, jax.core.Tracer))
    return [
        np.asarray(x)
        for x in known
        if not jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    ]
