"""Cells that talk in spikes: each integrates its rate, and fires whenever that reaches 1."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._roots import Populations
from .._support.errors import InputError
from ..activation import HERTZ
from ..microcircuit import Numbers
from .wrapper import Wrapper

TAU_SYNAPSE = 0.01

_GOLDEN = (5**0.5 - 1) / 2


class SpikeTrain(NamedTuple):
    """dv/dt = hertz · rate for the phase v, and τs dr/dt = −r + Σ δ(t − t_spike) / hertz."""

    phase: Array
    synapse: Array

    @classmethod
    def at(cls, rate: Array, first: int = 0) -> "SpikeTrain":
        """Firing at that rate. The phases, from the `first` on, cover [0, 1) evenly."""
        phases = (np.arange(rate.shape[-1]) + first + 1) * _GOLDEN % 1
        return cls(jnp.zeros_like(rate) + phases.astype(rate.dtype), rate)

    def velocity(self, rate: Array, hertz: float = HERTZ) -> "SpikeTrain":
        return SpikeTrain(hertz * rate, -self.synapse / TAU_SYNAPSE)

    def fire(self, hertz: float = HERTZ) -> tuple["SpikeTrain", Array]:
        spikes = jnp.floor(self.phase)
        return self._replace(phase=self.phase - spikes).receiving(spikes, hertz), spikes

    def receiving(self, spikes: Array, hertz: float = HERTZ) -> "SpikeTrain":
        return self._replace(synapse=self.synapse + spikes / (hertz * TAU_SYNAPSE))


class Spiking(Wrapper):
    """The `spiking` populations send their spikes, filtered by a synapse, in place of their rates.

    A population that the inner microcircuit fires itself sends those spikes, and its phase stands.
    """

    spiking: tuple[str, ...] = eqx.field(default=("exc", "inh"), static=True)

    def rates(self, u: Populations) -> Populations:
        r, fired_inside = super().rates(u), self.inner.firing(self.own(u))
        intended = {f"{name}_firing": r[name] for name in self.spiking if name not in fired_inside}
        return r | intended | {name: _train(u, name).synapse for name in self.spiking}

    def clamp(self, r: Populations, name: str, on: Array, rate: Array) -> Populations:
        return super().clamp(r, f"{name}_firing" if f"{name}_firing" in r else name, on, rate)

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        du = self.inner.velocity(self.own(u), r, drive, current)
        for name in self.spiking:
            rate = r.get(f"{name}_firing", jnp.zeros_like(u[name]))
            du |= _named(name, _train(u, name).velocity(rate))
        return du

    def fire(self, u: Populations) -> tuple[Populations, Populations]:
        u, spikes = super().fire(u)
        for name in self.spiking:
            if name in spikes:
                train = _train(u, name).receiving(spikes[name])
            else:
                train, counts = _train(u, name).fire()
                spikes = spikes | {name: counts}
            u = u | _named(name, train)
        return u, spikes

    def rest(self, drive: Array, current: Array | float, start: Populations | None) -> Populations:
        return self._with_trains(self.inner.rest(drive, current, start and self.own(start)))

    def zeros(self, batch: int, cells: int, dtype: DTypeLike) -> Populations:
        return self._with_trains(self.inner.zeros(batch, cells, dtype))

    def time_constants(self, like: Populations) -> Numbers:
        return dict.fromkeys(like, TAU_SYNAPSE) | super().time_constants(like)

    def _with_trains(self, u: Populations) -> Populations:
        r, cells = self.inner.rates(u), u["exc"].shape[-1]
        for number, name in enumerate(self.spiking):
            u = u | _named(name, SpikeTrain.at(r[name], number * cells))
        return u


class SpikingInputs(eqx.Module):
    """`Afferents` that fire at `hertz` times the value of their input."""

    is_random: ClassVar[bool] = False
    hertz: float = 100.0

    def start(self, inputs: Array) -> SpikeTrain:
        return SpikeTrain.at(inputs)

    def rates(self, train: SpikeTrain) -> Array:
        return train.synapse

    def velocity(self, train: SpikeTrain, inputs: Array) -> SpikeTrain:
        return train.velocity(inputs, self.hertz)

    def fire(self, train: SpikeTrain, uniform: Array | None) -> tuple[SpikeTrain, Array]:
        return train.fire(self.hertz)


class PoissonInputs(SpikingInputs):
    """They fire at the same rate, and in each step independently of all others."""

    is_random: ClassVar[bool] = True

    def start(self, inputs: Array) -> SpikeTrain:
        return SpikeTrain(jnp.zeros_like(inputs), inputs)

    def fire(self, train: SpikeTrain, uniform: Array | None) -> tuple[SpikeTrain, Array]:
        if uniform is None:
            raise InputError("The stimulus's `random` needs numbers for 'input'.")
        spikes = jnp.floor(train.phase + uniform)  # The phase is this step's expected count.
        return self.start(train.receiving(spikes, self.hertz).synapse), spikes


def _train(u: Populations, name: str) -> SpikeTrain:
    return SpikeTrain(*(u[f"{name}_{field}"] for field in SpikeTrain._fields))


def _named(name: str, train: SpikeTrain) -> Populations:
    return {f"{name}_{field}": x for field, x in train._asdict().items()}
