"""Cells that talk in spikes: each integrates its rate, and fires whenever that reaches 1."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import euler
from .._roots import Populations
from .traced import Traced

HERTZ = 10.0  # A unit of rate.
TAU_SYNAPSE = 0.01

_GOLDEN = (5**0.5 - 1) / 2


class Train(NamedTuple):
    """dv/dt = hertz · rate, and τs dr/dt = −r + Σ δ(t − t_spike) / hertz."""

    phase: Array
    synapse: Array

    @classmethod
    def at(cls, rate: Array, first: int = 0) -> "Train":
        """Firing at that rate. The phases, from the `first` on, cover [0, 1) evenly."""
        phases = (np.arange(rate.shape[-1]) + first + 1) * _GOLDEN % 1
        return cls(jnp.zeros_like(rate) + phases.astype(rate.dtype), rate)

    def velocity(self, rate: Array, hertz: float = HERTZ) -> "Train":
        return Train(hertz * rate, -self.synapse / TAU_SYNAPSE)

    def fire(self, hertz: float = HERTZ) -> tuple["Train", Array]:
        spikes = jnp.floor(self.phase)
        return Train(self.phase - spikes, self.synapse + spikes / (hertz * TAU_SYNAPSE)), spikes


class Spiking(Traced):
    """The `spiking` populations send their filtered spikes in place of their rates."""

    spiking: tuple[str, ...] = eqx.field(default=("exc", "inh"), static=True)

    def post(self, u: Populations, r: Populations) -> Array:
        # φE′(uᴱ) jumps with each inhibitory spike, as the error does. The drive does not.
        resting = self.circuit.inhibitory.rate(jnp.zeros((), u["exc"].dtype))
        gate = self.circuit.excitatory.slope(u["_drive"] - resting)
        return self.error(u["_late" if "inh" in self.spiking else "_trace"], r) * gate

    def rates(self, u: Populations) -> Populations:
        r = super().rates(u)
        firing = {f"_{name}_firing": r[name] for name in self.spiking}
        return r | firing | {name: _train(u, name).synapse for name in self.spiking}

    def clamp(self, r: Populations, name: str, on: Array, rate: Array) -> Populations:
        return super().clamp(r, f"_{name}_firing" if name in self.spiking else name, on, rate)

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        d = super().velocity(u, r, drive, current)
        for name in self.spiking:
            d |= _named(name, _train(u, name).velocity(r[f"_{name}_firing"]))
        return d | {
            "_late": (u["_trace"] - u["_late"]) / TAU_SYNAPSE,  # Inhibition passes a synapse more.
            "_drive": (drive - u["_drive"]) / self.circuit.tau_exc,
        }

    def fire(self, u: Populations) -> tuple[Populations, Populations]:
        spikes = {}
        for name in self.spiking:
            train, spikes[name] = _train(u, name).fire()
            u = u | _named(name, train)
        return u, spikes

    def completed(self, u: Populations, trace: Array, drive: Array) -> Populations:
        r = self.inner.rates(u)
        for number, name in enumerate(self.spiking):
            u = u | _named(name, Train.at(r[name], number * drive.shape[-1]))
        return u | {"_trace": trace, "_late": trace, "_drive": drive}


class SpikingInputs(eqx.Module):
    """Each input is a cell that fires at `hertz` times its value."""

    hertz: float = 100.0

    def start(self, inputs: Array) -> Train:
        return Train.at(inputs)

    def step(self, train: Train, inputs: Array, seconds: Any) -> tuple[Train, Array]:
        """The train one step later, and the spikes of that step."""
        return euler(train, train.velocity(inputs, self.hertz), seconds).fire(self.hertz)


def _train(u: Populations, name: str) -> Train:
    return Train(*(u[f"_{name}_{field}"] for field in Train._fields))


def _named(name: str, train: Train) -> Populations:
    return {f"_{name}_{field}": x for field, x in train._asdict().items()}
