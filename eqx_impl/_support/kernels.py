"""A loop over small arrays, compiled as one kernel.

On a CPU, XLA calls each operation of a loop's body by itself. For one sample of a few hundred
cells, the calls take longer than the arithmetic. XLA joins the operations of a tiny loop into one
kernel, and a mark on a call asks for the same for a larger one. The results do not depend on it.
"""

from collections.abc import Callable, Iterator
from functools import partial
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


def primitives(program: jax.extend.core.Jaxpr) -> Iterator[str]:
    """The name of each operation, within calls and loops too."""
    yield from (equation.primitive.name for equation in program.eqns)
    for inner in jax.extend.core.subjaxprs(program):
        yield from primitives(inner)


def as_one_kernel(loop: Callable[[], Result]) -> Result:
    """What `loop` returns. It takes its arrays from outside, and its first result must be used."""
    program, shapes = jax.make_jaxpr(loop, return_shape=True)()
    first, *others = jax.jit(partial(jax.core.eval_jaxpr, program.jaxpr))(program.consts)
    if jax.default_backend() == "cpu" and set(primitives(program.jaxpr)) <= _FIT_IN_A_KERNEL:
        # This marks the call that gave the value.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), [first, *others])
