"""Follow any vector field through time in adaptive steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

Field = Callable[[Array, PyTree], PyTree]

_STEPS_PER_SECOND = 20_000


class Path(NamedTuple):
    """The last state, what was observed on the way, and how far the integration got."""

    end: PyTree
    observed: PyTree
    reached: Array
    finished: Array


class Adaptive(eqx.Module):
    """A Diffrax method, none of whose steps exceeds `longest` or crosses one of the `jumps`."""

    longest: Array | np.ndarray
    max_steps: int
    method: diffrax.AbstractSolver = diffrax.Tsit5()
    rtol: float = 1e-4
    atol: float = 1e-5
    jumps: np.ndarray | tuple[()] = ()

    @classmethod
    def over(
        cls,
        seconds: float,
        fastest: np.ndarray,
        method: diffrax.AbstractSolver = diffrax.Tsit5(),
        jumps: np.ndarray | tuple[()] = (),
    ) -> "Adaptive":
        """With steps enough for that long. None exceeds the `fastest` time constant."""
        each = max(_STEPS_PER_SECOND, 2 ** math.ceil(math.log2(4 / fastest)))
        return cls(fastest, each * max(1, round(seconds)) + 10 * len(jumps), method, jumps=jumps)

    def follow(
        self,
        field: Field,
        start: PyTree,
        begin: Array | float,
        times: Any,
        observe: Field | None = None,
    ) -> Path:
        """Integrate from `begin` to the last of the `times`, and `observe` at each of them."""
        flat, unflatten = ravel_pytree(start)  # One vector is far quicker to step than many.
        velocity = jax.jit(lambda t, y: ravel_pytree(field(t, unflatten(y)))[0])  # Traced once.
        # The maximum norm keeps the many slow weights from diluting the neurons' error.
        steps: diffrax.AbstractAdaptiveStepSizeController = diffrax.PIDController(
            self.rtol, self.atol, norm=optimistix.max_norm, dtmax=self.longest
        )
        if len(self.jumps):
            steps = diffrax.ClipStepSizeController(steps, jump_ts=self.jumps)
        saved = [diffrax.SubSaveAt(t1=True)]
        if observe:
            saved.append(diffrax.SubSaveAt(ts=times, fn=lambda t, y, _: observe(t, unflatten(y))))
        broken = ~jnp.isfinite(velocity(begin, flat)).all()  # It would use up every step.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: velocity(t, y)),
            self.method,
            t0=begin,
            t1=times[-1],
            dt0=self.longest / 4,
            y0=flat,
            saveat=diffrax.SaveAt(subs=saved),
            stepsize_controller=steps,
            event=diffrax.Event(lambda t, y, args, **_: broken),
            max_steps=self.max_steps,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        finished = solution.result == diffrax.RESULTS.successful
        observed = solution.ys[1] if observe else None
        return Path(unflatten(solution.ys[0][0]), observed, solution.ts[0][0], finished)
