"""The steady state of one layer's populations, from nothing but their equations.

If no cell's equations involve another column's, every linear system is a tiny one of its own.
Otherwise each sample is solved by GMRES, which forms no matrix either.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ._linalg import apply, einsum, peak
from ._support.kernels import ELEMENTWISE, operations

Populations = dict[str, Array]
Map = Callable[[Populations], Populations]

_MAX_STEPS = 200
_KRYLOV_VECTORS, _MAX_PRODUCTS = 30, 300


def is_cellwise(equations: Map, like: Populations) -> bool:
    """Whether the equations use only operations that cannot mix one column with another."""
    same_size = len({u.shape for u in like.values()}) == 1
    each = operations(jax.make_jaxpr(equations)(like).jaxpr) if same_size else ()
    return same_size and all(operation.primitive.name in ELEMENTWISE for operation in each)


def each_system(function: Callable[..., PyTree], cellwise: bool, *batch: PyTree) -> PyTree:
    """Call `function` on the whole batch if that is cellwise, and else on batches of one."""

    def alone(*sample: PyTree) -> PyTree:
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
        def step(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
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


class _Krylov(NamedTuple):
    """The rows of `images` are orthonormal, and are the matrix times those of `directions`."""

    solution: Array
    residual: Array
    directions: Array
    images: Array
    next_direction: Array
    products: Array | int


def _gmres(linear: Map, b: Populations) -> Populations:
    """Restarted GMRES, in the form that keeps its directions. NaN if it does not converge.

    JAX's own takes most of a minute to trace and compile within a learning step.
    """
    flat, unflatten = ravel_pytree(b)
    scale, eps = peak(flat), jnp.finfo(flat.dtype).eps
    unit = flat / scale

    def product(x: Array) -> Array:
        return ravel_pytree(linear(unflatten(x)))[0]

    def extend(old: _Krylov) -> _Krylov:
        row = old.products % _KRYLOV_VECTORS
        direction = jnp.where(row == 0, old.residual, old.next_direction)
        image, is_kept = product(direction), jnp.arange(_KRYLOV_VECTORS) < row
        for _ in range(2):  # A second pass removes what rounding has left.
            overlaps = jnp.where(is_kept, apply(old.images, image), 0)
            image -= einsum("k,kn->n", overlaps, old.images)
            direction -= einsum("k,kn->n", overlaps, old.directions)
        direction, image = direction / jnp.linalg.norm(image), image / jnp.linalg.norm(image)
        length = jnp.sum(image * old.residual)
        residual = old.residual - length * image
        # A residual that hardly fell is nearly the last direction again, and would add nothing.
        has_fallen = jnp.linalg.norm(residual) < 0.9 * jnp.linalg.norm(old.residual)
        return _Krylov(
            old.solution + length * direction,
            residual,
            old.directions.at[row].set(direction),
            old.images.at[row].set(image),
            jnp.where(has_fallen, residual, image),
            old.products + 1,
        )

    def is_unfinished(now: _Krylov) -> Array:
        is_large = jnp.linalg.norm(now.residual) > eps**0.75 * jnp.linalg.norm(unit)
        return is_large & (now.products < _MAX_PRODUCTS)

    blank = jnp.zeros((_KRYLOV_VECTORS, len(unit)), unit.dtype)
    first = _Krylov(jnp.zeros_like(unit), unit, blank, blank, unit, 0)
    x = jax.lax.while_loop(is_unfinished, extend, first).solution
    solved = jnp.abs(product(x) - unit).max() <= jnp.sqrt(eps)
    return unflatten(jnp.where(solved, scale * x, jnp.nan))
