"""A loop over small arrays, compiled as one kernel.

On a CPU, XLA calls each operation of a loop's body by itself. For one sample of a few hundred
cells, the calls take longer than the arithmetic. XLA joins the operations of a tiny loop into one
kernel, and a mark on a call asks for the same for a larger one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.extend.core
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

ELEMENTWISE = frozenset(
    "abs add and atan atanh broadcast_in_dim clamp convert_element_type cos div eq erf exp exp2 "  # noqa: SIM905
    "expm1 ge gt integer_pow le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n "
    "sign sin sqrt square sub tanh jit custom_jvp_call".split()
)
# Such a kernel cannot hold every operation. A loop with any but these is left as it is.
_FIT_IN_A_KERNEL = ELEMENTWISE | frozenset(
    "add_any bitcast_convert_type concatenate dot_general dynamic_slice dynamic_update_slice "  # noqa: SIM905
    "erf_inv floor iota is_finite pad random_bits random_fold_in random_unwrap random_wrap "
    "reduce_max reduce_or reduce_sum reshape scan shift_right_logical slice squeeze stop_gradient "
    "transpose while".split()
)
_LONG_SUM = 4096  # From this length on, XLA hands a sum to a library, which no kernel can call.

_marked: ContextVar[list[str] | None] = ContextVar("marked", default=None)


def operations(program: jax.extend.core.Jaxpr) -> Iterator[jax.extend.core.JaxprEqn]:
    """All of them, within calls and loops too."""
    yield from program.eqns
    for inner in jax.extend.core.subjaxprs(program):
        yield from operations(inner)


def _fits_in_a_kernel(operation: jax.extend.core.JaxprEqn) -> bool:
    name = operation.primitive.name
    if name.startswith("reduce_") and operation.invars[0].aval.size >= _LONG_SUM:  # type: ignore[attr-defined]
        return False
    return name in _FIT_IN_A_KERNEL


@contextmanager
def marking_loops(is_wanted: bool) -> Iterator[list[str]]:
    """Yields the names of the loops that get the mark, which XLA may refuse for large arrays.

    Only a caller that can compile again without the marks should ask for them.
    """
    marked: list[str] = []
    token = _marked.set(marked if is_wanted and jax.default_backend() == "cpu" else None)
    try:
        yield marked
    finally:
        _marked.reset(token)


def as_one_kernel(loop: Callable[[], Result]) -> Result:
    """What `loop` returns. It takes its arrays from outside, and its first result must be used.

    XLA fuses nothing from outside into it, so it also keeps a costly result from being recomputed.
    """
    program, shapes = jax.make_jaxpr(loop, return_shape=True)()
    marked = _marked.get()
    is_empty = any(x.size == 0 for x in (*program.consts, *jax.tree.leaves(shapes)))
    if marked is None or is_empty or not all(map(_fits_in_a_kernel, operations(program.jaxpr))):
        results = jax.core.eval_jaxpr(program.jaxpr, program.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @jax.jit
    def kernel(arrays: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        # XLA aborts if such a call has an argument that it does not read, so a bit of each is read.
        return jax.core.eval_jaxpr(program.jaxpr, arrays), [_first_entry(x) for x in arrays]

    (first, *others), read = kernel(program.consts)
    first = set_xla_metadata(
        first, xla_cpu_small_call="true", inlineable="false"
    )  # Marks its call.
    first, _ = jax.lax.optimization_barrier((first, read))
    marked.append(loop.__name__)
    return jax.tree.unflatten(jax.tree.structure(shapes), [first, *others])


def _first_entry(x: jax.Array) -> jax.Array:
    is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(x) if is_key else x).ravel()[0]
