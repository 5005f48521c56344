"""Running estimates of the sensitivity dy/dc, which steer the direct solver's steps.

An estimate only decides how many steps are needed. It has no say in where they end.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import einsum
from ..dynamics import Circuit, Outputs

Square = Float[Array, "batch outputs outputs"]

_RIDGE = 0.1  # Leaves the directions alone in which no sample has stepped.


def _newton_matrix(circuit: Circuit, output: Outputs, sensitivity: Square) -> Square:
    """dF/dc for the residual F = c − (k_p + k_i) e."""
    if circuit.loss == "cross-entropy":
        p = jax.nn.softmax(output)
        # As a sum, this small product would take ten times as long on a CPU.
        sensitivity = p[..., None] * (sensitivity - einsum("bo,bop->bp", p, sensitivity)[:, None])
    return jnp.eye(output.shape[1], dtype=output.dtype) + (circuit.k_p + circuit.k_i) * sensitivity


class MatrixEstimate(eqx.Module):
    """The whole matrix, kept up by Broyden's method. It needs the fewest steps."""

    matrix: Square

    def predict(self, change: Outputs) -> Outputs:
        """How the output would move if the control signal changed."""
        return einsum("bop,bp->bo", self.matrix, change)

    def solve(self, circuit: Circuit, output: Outputs, residual: Outputs) -> Outputs:
        """(dF/dc)⁻¹ F."""
        return _solve_unpivoted(_newton_matrix(circuit, output, self.matrix), residual)

    def corrected(self, change: Outputs, moved: Outputs) -> "MatrixEstimate":
        """The nearest estimate that explains how the output really moved."""
        surprise = moved - self.predict(change)
        return MatrixEstimate(self.matrix + surprise[:, :, None] * _dual(change)[:, None, :])


class PooledEstimate(MatrixEstimate):
    """For a feedback of which nothing is known. It starts from the identity.

    The samples share their weights, so their first steps together show most of each one's matrix.
    """

    is_fresh: Bool[Array, " batch"]

    def corrected(self, change: Outputs, moved: Outputs) -> "PooledEstimate":
        def pooled() -> Square:
            surprise = moved - self.predict(change)
            usable = jnp.isfinite(change + surprise).all(axis=-1, keepdims=True)
            duals = jnp.where(usable, _dual(change), 0)
            steps, surprises = jnp.where(usable, change, 0), jnp.where(usable, surprise, 0)
            # Least squares, in which every step counts alike however long it is.
            overlap = einsum("bo,bp->op", duals, steps) + _RIDGE * jnp.eye(
                change.shape[1], dtype=change.dtype
            )
            overlaps = jnp.broadcast_to(overlap, (len(overlap), *overlap.shape))
            return self.matrix + _solve_unpivoted(overlaps, einsum("bo,bp->op", surprises, duals))

        matrix = jax.lax.cond(self.is_fresh.all(), pooled, lambda: self.matrix)
        own = MatrixEstimate(matrix).corrected(change, moved)
        return PooledEstimate(own.matrix, jnp.zeros_like(self.is_fresh))


class ScalarEstimate(eqx.Module):
    """A multiple of the identity. It takes more steps, but their cost is linear in the outputs."""

    factor: Float[Array, "batch 1"]

    def predict(self, change: Outputs) -> Outputs:
        return self.factor * change

    def solve(self, circuit: Circuit, output: Outputs, residual: Outputs) -> Outputs:
        gain = (circuit.k_p + circuit.k_i) * self.factor
        if circuit.loss == "mse":
            return residual / (1 + gain)
        # dF/dc is diagonal less a term of rank one, which Sherman and Morrison's formula inverts.
        p = jax.nn.softmax(output)
        weights = p / (1 + gain * p)
        mean = jnp.sum(weights * residual, -1, keepdims=True) / jnp.sum(weights, -1, keepdims=True)
        return residual - gain * weights * (residual - mean)

    def corrected(self, change: Outputs, moved: Outputs) -> "ScalarEstimate":
        surprise = jnp.sum((moved - self.predict(change)) * _dual(change), -1, keepdims=True)
        return ScalarEstimate(jnp.maximum(self.factor + surprise, 0))


def _dual(change: Outputs) -> Outputs:
    """change / ‖change‖², or zero for a step so short that its secant would measure rounding."""
    length = jnp.sum(change**2, axis=-1, keepdims=True)
    return jnp.where(length > 100 * jnp.finfo(length.dtype).eps, change / length, 0)


def _solve_unpivoted(
    matrices: Float[Array, "batch n n"], vectors: Float[Array, "batch n"]
) -> Float[Array, "batch n"]:
    """Solve many small systems at once, for a caller that checks the result.

    Gauss-Jordan elimination with the batch innermost vectorises, where LAPACK takes the systems
    one by one. It does not pivot, so a system with a vanishing leading minor comes out wrong.
    """
    size = vectors.shape[-1]

    def eliminate(k: Array, system: Array) -> Array:
        pivot_row = system[k] / system[k, k]
        is_pivot = jnp.arange(size)[:, None, None] == k
        return jnp.where(is_pivot, pivot_row, system - system[:, k, None] * pivot_row)

    system = jnp.concatenate([matrices, vectors[..., None]], axis=-1).transpose(1, 2, 0)
    return jax.lax.fori_loop(0, size, eliminate, system)[:, -1].T
