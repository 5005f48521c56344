"""Follow a circuit through time, under signals that may change at any moment."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from numpy.typing import ArrayLike

from .._support.errors import InputError
from ..dynamics import Circuit

_MAX_STEPS_PER_SECOND = 20_000


class Schedule(NamedTuple):
    """The times to report, those at which a signal jumps, and how to step between them."""

    times: Any
    jumps: Any
    longest_step: Any
    max_steps: int
    method: diffrax.AbstractSolver

    @classmethod
    def of(
        cls,
        circuit: Circuit,
        times: ArrayLike,
        jump_times: ArrayLike,
        dtype: Any,
        method: diffrax.AbstractSolver = diffrax.Tsit5(),
    ) -> "Schedule":
        """No step is longer than the fastest time constant, so no pulse that long is missed."""
        times, jumps = np.asarray(times, float), np.unique(np.asarray(jump_times, float))
        if not np.isfinite(jumps).all():
            raise InputError("jump_times must be finite numbers, in seconds.")
        fastest = float(min(circuit.tau_exc, circuit.tau_inh, circuit.tau_control))
        per_second = max(_MAX_STEPS_PER_SECOND, 2 ** math.ceil(math.log2(4 / fastest)))
        steps = per_second * max(1, round(times[-1] - times[0])) + 10 * len(jumps)
        return cls(
            times.astype(dtype), jumps.astype(dtype), np.array(fastest, dtype), steps, method
        )


class Path(NamedTuple):
    """The last state, what was observed on the way, and how far the integration got."""

    end: PyTree
    observed: PyTree
    reached: Array
    finished: Array


def follow(
    field: Callable[[Array, PyTree], PyTree],
    start: PyTree,
    schedule: Schedule,
    observe: Callable[[Array, PyTree], PyTree] | None = None,
) -> Path:
    """Integrate from the first time to the last. `observe` is called at each of the times."""
    flat, unflatten = ravel_pytree(start)  # One vector is far quicker to step than many.
    velocity = jax.jit(lambda t, y: ravel_pytree(field(t, unflatten(y)))[0])  # Traced only once.
    # The maximum norm keeps the many slow weights from diluting the neurons' error.
    steps: diffrax.AbstractAdaptiveStepSizeController = diffrax.PIDController(
        1e-4, 1e-5, norm=optimistix.max_norm, dtmax=schedule.longest_step
    )
    if len(schedule.jumps):
        steps = diffrax.ClipStepSizeController(steps, jump_ts=schedule.jumps)
    saved = [diffrax.SubSaveAt(t1=True)]
    if observe:
        saved.append(
            diffrax.SubSaveAt(ts=schedule.times, fn=lambda t, y, _: observe(t, unflatten(y)))
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: velocity(t, y)),
        schedule.method,
        t0=schedule.times[0],
        t1=schedule.times[-1],
        dt0=schedule.longest_step / 10,
        y0=flat,
        saveat=diffrax.SaveAt(subs=saved),
        stepsize_controller=steps,
        max_steps=schedule.max_steps,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    finished = solution.result == diffrax.RESULTS.successful
    observed = solution.ys[1] if observe else None
    return Path(unflatten(solution.ys[0][0]), observed, solution.ts[0][0], finished)
