"""Where one layer's populations rest, from nothing but their equations.

If no cell's equations involve another column's, every linear system is a tiny one of its own.
Otherwise each sample is solved by GMRES, which forms no matrix either.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ._linalg import peak

Populations = dict[str, Array]
Map = Callable[[Populations], Populations]

_MAX_STEPS = 200
_ELEMENTWISE = frozenset(
    "abs add and atan atanh broadcast_in_dim clamp convert_element_type cos div eq erf exp exp2 "  # noqa: SIM905
    "expm1 ge gt integer_pow le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n "
    "sign sin sqrt square sub tanh jit custom_jvp_call".split()
)


def is_cellwise(equations: Map, like: Populations) -> bool:
    """Whether the equations use only operations that cannot mix one column with another."""

    def elementwise(jaxpr: Any) -> bool:
        names = {equation.primitive.name for equation in jaxpr.eqns}
        return names <= _ELEMENTWISE and all(map(elementwise, jax.extend.core.subjaxprs(jaxpr)))

    same_size = len({u.shape for u in like.values()}) == 1
    return same_size and elementwise(jax.make_jaxpr(equations)(like).jaxpr)


def each_system(function: Callable[..., Any], cellwise: bool, *batch: Any) -> Any:
    """Call `function` on the whole batch if that is cellwise, and else on batches of one."""

    def alone(*sample: Any) -> Any:
        return jax.tree.map(lambda x: x[0], function(*jax.tree.map(lambda x: x[None], sample)))

    return function(*batch) if cellwise else jax.vmap(alone)(*batch)


def find_root(f: Map, start: Populations, inertia: Populations, cellwise: bool) -> Populations:
    """A root of f, differentiated implicitly; NaN where none was found.

    Newton's steps are taken while they work. Where they do not, inertia · du/dt = f(u) is followed
    in implicit steps, which get past a dip of |f|.
    """
    eps, solve = jnp.finfo(start["exc"].dtype).eps, _eliminate if cellwise else _gmres

    def size(x: Populations) -> Array:
        each = (jnp.abs(v) if cellwise else jnp.abs(v).max() for v in x.values())
        return reduce(jnp.maximum, each)

    def search(f: Map, start: Populations) -> Populations:
        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            u, damping, active, found, count = carry
            value, slope = jax.linearize(f, u)

            def drag(x: Populations) -> Populations:
                return {name: damping * inertia[name] * x[name] for name in x}

            change = solve(lambda x: _minus(drag(x), slope(x)), value)
            moved = jax.tree.map(jnp.add, u, change)
            # Convergence is quadratic: a step of √eps leaves an error of eps.
            tiny = size(change) <= jnp.sqrt(eps) / 4 + 32 * eps * size(u)
            good = active & (tiny | (size(_minus(f(moved), drag(change))) <= size(value) / 2))
            u = jax.tree.map(partial(jnp.where, good), moved, u)
            found |= good & tiny & (damping == 0)
            less = jnp.where(damping > 0.1, damping / 4, 0)
            damping = jnp.where(good, less, jnp.maximum(4 * damping, 1))
            return u, damping, active & ~found & jnp.isfinite(size(value)), found, count + 1

        zeros = jnp.zeros_like(size(start))
        u, _, _, found, _ = jax.lax.while_loop(
            lambda carry: carry[2].any() & (carry[4] < _MAX_STEPS),
            step,
            (start, zeros, zeros == 0, zeros != 0, 0),
        )
        return {name: jnp.where(found, x, jnp.nan) for name, x in u.items()}

    return jax.lax.custom_root(f, start, search, partial(linear_solve, cellwise=cellwise))


def linear_solve(linear: Map, b: Populations, cellwise: bool) -> Populations:
    """The x with linear(x) = b, differentiable in either mode."""
    solve = _eliminate if cellwise else _gmres
    # JAX can transpose the solve only if all its right side has a tangent, so that is one vector.
    flat, unflatten = ravel_pytree(b)

    def flat_solve(product: Callable[[Array], Array], flat: Array) -> Array:
        def linear(x: Populations) -> Populations:
            return unflatten(product(ravel_pytree(x)[0]))

        return ravel_pytree(solve(linear, unflatten(flat)))[0]

    def product(x: Array) -> Array:
        return ravel_pytree(linear(unflatten(x)))[0]

    return unflatten(jax.lax.custom_linear_solve(product, flat, flat_solve, flat_solve))


def _minus(a: Populations, b: Populations) -> Populations:
    return jax.tree.map(jnp.subtract, a, b)


def _eliminate(linear: Map, b: Populations) -> Populations:
    """Gauss-Jordan for every column of cells at once. Each population's leak is its pivot."""
    columns = [linear({name: jnp.full_like(b[name], name == one) for name in b}) for one in b]
    rows = [[*(column[name] for column in columns), b[name]] for name in b]
    for k in range(len(rows)):
        pivot = [x / rows[k][k] for x in rows[k]]
        rows = [[x - row[k] * p for x, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return {name: row[-1] for name, row in zip(b, rows, strict=True)}


def _gmres(linear: Map, b: Populations) -> Populations:
    """NaN if it does not converge."""
    flat, unflatten = ravel_pytree(b)
    scale, eps = peak(flat), jnp.finfo(flat.dtype).eps
    unit = flat / scale  # GMRES takes a small vector for zero.

    def product(x: Array) -> Array:
        return ravel_pytree(linear(unflatten(x)))[0]

    x, _ = jax.scipy.sparse.linalg.gmres(
        product, unit, tol=eps**0.75, restart=30, maxiter=10, solve_method="incremental"
    )
    solved = jnp.abs(product(x) - unit).max() <= jnp.sqrt(eps)
    return unflatten(jnp.where(solved, scale * x, jnp.nan))
