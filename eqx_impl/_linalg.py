"""The few pieces of linear algebra that need care about precision or speed."""

from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

# GPUs default to three decimal digits in float32, which no equilibrium tolerance survives.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

Samples = Array | slice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def at_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that calls users' parts, so that their `@` is as exact as our `einsum`."""

    @wraps(function)
    def precise(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    return precise


def apply(matrix: Float[Array, "rows columns"], x: Float[Array, "*batch columns"]) -> Array:
    """The product of one matrix with each vector of a batch."""
    return einsum("...c,rc->...r", x, matrix)


def take(tree: PyTree, samples: Samples | int | tuple[Samples | int | None, ...]) -> PyTree:
    """Some samples of every array in a tree."""
    traced = isinstance(samples, jax.Array)  # NumPy's arrays cannot take such an index.
    return jax.tree.map(lambda x: jnp.asarray(x)[samples] if traced else x[samples], tree)


def largest(x: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The maximum norm of each vector; infinite if it holds a NaN."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), axis=-1)


def peak(x: Float[Array, "*batch n"]) -> Float[Array, "*batch 1"]:
    """The largest magnitude in each vector, or 1 if that is 0: a safe number to divide by.

    It is for scaling down and back up again, so it has no derivative.
    """
    magnitude = jnp.max(jnp.abs(jax.lax.stop_gradient(x)), axis=-1, keepdims=True)
    return jnp.where(magnitude > 0, magnitude, 1)


class FactoredMatrix(eqx.Module):
    """One matrix between outputs and units for each sample, kept as `rows · diag(scale)`.

    Jacobians and feedback weights have this form. Either factor may be shared by the whole batch,
    which spares the last hidden layer and averaged feedback a (batch, outputs, units) array.

    Args:
        rows: An array (outputs, units), or one such for each sample.
        scale: A factor for each unit, as (batch, units) or (1, units).
    """

    rows: Float[Array, "outputs units"] | Float[Array, "batch outputs units"]
    scale: Float[Array, "#batch units"]

    def dense(self) -> Float[Array, "#batch outputs units"]:
        """The matrices written out. For feedback weights these are the transposes Qᵀ."""
        return self.rows * self.scale[:, None, :]

    def to_units(self, x: Float[Array, "batch outputs"]) -> Float[Array, "batch units"]:
        """Carry one vector per sample from the outputs to the units."""
        return self.scale * einsum("bo,ou->bu" if self._shared else "bo,bou->bu", x, self.rows)

    def take(self, samples: Samples) -> "FactoredMatrix":
        """The matrices of some samples."""
        rows = self.rows if self._shared else take(self.rows, samples)
        return FactoredMatrix(
            rows, self.scale if len(self.scale) == 1 else take(self.scale, samples)
        )

    def mean(self, counts: Bool[Array, " batch"] | None = None) -> "FactoredMatrix":
        """The average over the batch, or over the samples of the mask `counts`."""
        counts = jnp.ones(len(self.scale), bool) if counts is None else counts
        if self._shared:
            mean = self.scale.mean(axis=0, keepdims=True, where=counts[:, None])
            return FactoredMatrix(self.rows, mean)
        # As a sum, XLA would fuse this with the product behind `rows`, and compute that twice.
        shares = counts / counts.sum(dtype=self.scale.dtype)
        rows = einsum("b,bou->ou", shares, jnp.where(counts[:, None, None], self.dense(), 0))
        size = peak(rows.ravel())
        return FactoredMatrix(rows / size, jnp.full_like(rows[:1], size))

    def with_norm(self, norm: float) -> "FactoredMatrix":
        """Each matrix rescaled to the Frobenius norm `abs(norm)`, signed. Zero stays zero."""
        scale = self.scale / peak(self.scale)  # The squares of a quiet layer would underflow.
        squares = jnp.sum(jnp.sum(self.rows**2, axis=-2) * scale**2, axis=-1, keepdims=True)
        return FactoredMatrix(
            self.rows, scale * (norm / jnp.sqrt(jnp.where(squares > 0, squares, 1)))
        )

    def times_transpose(self, other: "FactoredMatrix") -> Float[Array, "batch outputs outputs"]:
        """Each sample's matrix times the transpose of the other's."""
        scale = self.scale * other.scale
        if self._shared and other._shared and len(self.rows) <= len(scale):  # The smaller array.
            return einsum("bu,opu->bop", scale, self.rows[:, None] * other.rows)
        return einsum("...ou,...pu->...op", self.rows * scale[:, None], other.rows)

    @property
    def _shared(self) -> bool:
        return self.rows.ndim == 2


def finite_samples(tree: PyTree) -> Bool[Array, " batch"]:
    """Which samples are finite in every array of a tree."""
    each = [jnp.isfinite(x).reshape(len(x), -1).all(axis=1) for x in jax.tree.leaves(tree)]
    return jnp.stack(each).all(axis=0)


def kept(samples: Bool[Array, " batch"], tree: PyTree, otherwise: float) -> PyTree:
    """The other samples replaced, so that no derivative passes through them.

    Masking a result is not enough: going backwards, a zero times a NaN reaches the shared weights.
    """

    def choose(x: Array) -> Array:
        rows = samples.reshape(-1, *[1] * (x.ndim - 1))
        return jnp.where(rows, x, otherwise) if eqx.is_inexact_array(x) else rows & x

    return jax.tree.map(choose, tree)


def euler(state: PyTree, velocity: PyTree, step: ArrayLike) -> PyTree:
    """One step along the velocity."""
    return jax.tree.map(lambda x, v: x + step * v, state, velocity)
