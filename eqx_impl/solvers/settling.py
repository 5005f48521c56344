"""Settle a batch with any Diffrax method, each sample on a clock of its own.

`diffeqsolve` has one clock, so a stiff or broken sample would hold up the others. Mapping it over
the samples is far slower, both to compile and to run.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg import largest
from .._support.errors import InputError

Flat = Float[Array, "batch variables"]
PerSample = Float[Array, " batch"]

_SHARE_OF_MOTION = 0.05


class Limits(NamedTuple):
    """On the error of a step, on its length, and on the whole solve."""

    rtol: float
    atol: float
    longest_step: Array
    max_time: float
    max_steps: int


class Progress(NamedTuple):
    state: Flat
    residual: PerSample
    time: PerSample
    length: PerSample
    method_state: PyTree
    any_rejected: Bool[Array, ""]
    steps: Array | int


class _OwnLengths(diffrax.ODETerm):
    """A step from time 0 to 1 moves each sample on by its own length."""

    lengths: PerSample

    def contr(self, t0: Any, t1: Any, **_: Any) -> Any:
        return (t1 - t0) * self.lengths[:, None]


def step_to_steady_state(
    field: Callable[[Flat], Flat],
    residual: Callable[[Flat], PerSample],
    start: Flat,
    method: diffrax.AbstractSolver,
    limits: Limits,
) -> tuple[Flat, Bool[Array, " batch"], Bool[Array, " batch"]]:
    """Go on until `residual` is at most 1. The end, who got there, and who ran out of steps."""
    method, (zero, one) = _with_tolerances(method, limits), jnp.arange(2, dtype=start.dtype)

    def term(lengths: PerSample) -> _OwnLengths:
        return _OwnLengths(lambda t, y, args: field(y), lengths)

    def is_active(now: Progress) -> Bool[Array, " batch"]:
        return (now.residual > 1) & jnp.isfinite(now.residual) & (now.time < limits.max_time)

    def step(now: Progress) -> Progress:
        active = is_active(now)
        lengths = jnp.where(active, now.length, 0)
        # After a rejection, the method is told not to reuse the slope at the end of its last step.
        end, error, _, method_state, _ = method.step(
            term(lengths), zero, one, now.state, None, now.method_state, now.any_rejected
        )
        excess = largest(cast(Flat, error) / _allowed_error(now.state, end, limits))
        accepted = active & (excess <= 1)
        state = jnp.where(accepted[:, None], end, now.state)
        factor = jnp.clip(0.9 * excess ** (-1 / order), 0.2, 10)
        return Progress(
            state,
            jnp.where(active, residual(state), now.residual),
            now.time + accepted * lengths,
            jnp.minimum(factor * now.length, longest),
            method_state,
            (active & ~accepted).any(),
            now.steps + 1,
        )

    zeros = jnp.zeros_like(start[:, 0])
    order: Any = method.error_order(term(zeros))
    if order is None or not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise InputError("OdeSolver needs a Diffrax method that estimates its error, like Tsit5.")
    method_state = method.init(term(zeros), zero, one, start, None)
    longest = zeros + limits.longest_step.astype(start.dtype)
    end = jax.lax.while_loop(
        lambda now: is_active(now).any() & (now.steps < limits.max_steps),
        step,
        Progress(start, zeros + 2, zeros, longest / 6, method_state, jnp.array(False), 0),
    )
    return end.state, end.residual <= 1, is_active(end)


def _allowed_error(start: Flat, end: Flat, limits: Limits) -> Flat:
    """The usual tolerance, but no more than a small share of how far the step moves.

    Under a fixed tolerance, steps grow to the edge of stability, where the fastest mode rings for
    ever at the size of that tolerance. No bound on the step prevents this, since control makes the
    circuit quicker than its time constants. Tied to the motion, the ringing dies away with it.
    """
    precision = jnp.finfo(start.dtype)
    share = _SHARE_OF_MOTION * jnp.abs(end - start) + precision.eps * jnp.abs(start)
    share = share.max(axis=-1, keepdims=True) + precision.tiny
    return jnp.minimum(limits.atol + limits.rtol * jnp.abs(start), share)


def _with_tolerances(method: Any, limits: Limits) -> diffrax.AbstractSolver:
    """An implicit method's root finder leaves these to its caller."""
    if not isinstance(method, diffrax.AbstractImplicitSolver):
        return method
    finder: Any = method.root_finder
    finder = dataclasses.replace(
        finder, rtol=limits.rtol, atol=limits.atol, norm=optimistix.max_norm
    )
    return eqx.tree_at(lambda m: m.root_finder, method, finder)
