"""Step sizes under which an explicit method really comes to rest."""

import dataclasses
from typing import Any

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

_SHARE_OF_MOTION = 0.05


class SettlingController(diffrax.PIDController):
    """Also holds a step's error to a small share of how far that step moves.

    Under fixed tolerances, steps grow to the edge of stability, where the fastest mode rings for
    ever at the size of the tolerance. No bound on the step prevents that, since control makes the
    circuit quicker than its time constants. Tied to the motion, the ringing dies away with it.
    """

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:
        # `diffeqsolve` would check a traced first step by a callback to the host.
        assert self.dtmax is not None
        return super().init(terms, t0, t1, y0, self.dtmax / 6, *rest)

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Array, y1_candidate: Array, args: Any, y_error: Any, *rest: Any
    ) -> Any:
        rounding = jnp.finfo(y0.dtype).eps * jnp.abs(y0).max()
        allowed = jnp.minimum(
            self.atol + self.rtol * jnp.abs(y0),
            _SHARE_OF_MOTION * jnp.abs(y1_candidate - y0).max() + rounding + 1e-30,
        )
        relative = jnp.nan_to_num(y_error / allowed, nan=jnp.inf)
        unscaled = dataclasses.replace(self, rtol=0.0, atol=1.0)
        return diffrax.PIDController.adapt_step_size(
            unscaled, t0, t1, y0, y1_candidate, args, relative, *rest
        )
