"""What reaches the first layer at each time, if a stimulus has frames or its inputs have delays."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .schedule import Schedule
from .system import Stimulus, clamped


class Playback(eqx.Module):
    """Times are in steps. A stimulus stands still if `frame` is 0. After its last frame it is 0.

    Each input reaches each cell through `delays` synapses, which lag by 0, `spacing`, and so on.
    """

    frame: int = eqx.field(default=0, static=True)
    delays: int = eqx.field(default=1, static=True)
    spacing: int = eqx.field(default=0, static=True)

    @property
    def lags(self) -> np.ndarray:
        """The delay of each of an input's synapses."""
        return self.spacing * np.arange(self.delays)

    def at(
        self, sample: Array, steps: Int[Array, " times"], otherwise: float = 0
    ) -> Float[Array, "times n"]:
        """One sample's values in those steps. It is (frames, n), or (n,) if it stands still."""
        if sample.ndim == 1:
            return jnp.broadcast_to(sample, (len(steps), len(sample)))
        frames = steps // self.frame
        is_shown = (frames >= 0) & (frames < len(sample))
        return jnp.where(is_shown[:, None], sample[jnp.clip(frames, 0, len(sample) - 1)], otherwise)

    def shown(
        self, schedule: Schedule, sample: Array, steps: Int[Array, " times"], times: Array
    ) -> Float[Array, "times channels"]:
        """Its inputs in those steps, under any clamp that is on at those `times` in seconds."""
        if "input" not in schedule.clamps:
            return self.at(sample, steps)
        return clamped(
            self.at(sample, steps),
            jnp.where(*jax.vmap(schedule.clamps["input"].at)(times), jnp.nan),
        )

    def stimulus(
        self, schedule: Schedule, t: Array, dt: ArrayLike, sample: Array, target: Array | None
    ) -> Stimulus:
        """All that is done to one sample at the time `t`, with steps of `dt` seconds."""
        # Rounding must not leave a time just before the edge that it stands for.
        later = t + 4 * jnp.finfo(sample.dtype).eps * (t + dt)
        step = jnp.floor(later / dt).astype("int32")
        times = later - (self.lags * dt).astype(sample.dtype)
        arriving = self.shown(schedule, sample, step - self.lags, times).reshape(1, -1)
        if target is None:
            return behind_delays(schedule.stimulus(t, arriving))
        now = self.at(target, step[None], jnp.nan)
        stimulus = schedule.stimulus(t, arriving, jnp.nan_to_num(now))
        control = stimulus.control & ~jnp.isnan(now[0, 0])
        return dataclasses.replace(behind_delays(stimulus), control=control)

    def before(self, inputs: Array | np.ndarray) -> Float[Array, "batch synapses"]:
        """What reaches the first layer before an experiment: silence, or a stimulus that stands."""
        return jnp.tile(jnp.zeros_like(inputs[:, 0]) if self.frame else inputs, self.delays)


def behind_delays(stimulus: Stimulus) -> Stimulus:
    """A clamp on the inputs has acted before the delays, and must not act again."""
    clamps = {name: rate for name, rate in stimulus.clamps.items() if name != "input"}
    return dataclasses.replace(stimulus, clamps=clamps)
