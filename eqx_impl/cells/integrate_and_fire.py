"""Noisy leaky integrate-and-fire cells. They use only what a user's own part could use."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._roots import Populations
from .._support.errors import InputError
from ..activation import HERTZ
from ..microcircuit import Microcircuit, Numbers

_UNEQUAL = ("tau", "threshold", "weight")


class IntegrateAndFire(Microcircuit):
    """Excitatory cells and interneurons that leak, reset, are refractory and get white noise.

        τE dvᴱ/dt = −vᴱ + bᴱ + a + w (κ m − sᴵ) + σ √(2τE) ξ
        τI dvᴵ/dt = −vᴵ + bᴵ + w (m − q) + σ √(2τI) ξ

    Each cell sends s, its spikes filtered by a synapse, and m is the mean sᴱ of an assembly. As
    everywhere, a rate or a feedback current of 1 is 10 Hz. τE and τI are the circuit's.

    Args:
        sigma: The standard deviation σ of a potential that has no threshold.
        threshold: The potential at which a cell fires.
        reset: The potential after a spike.
        floor: No potential falls below this.
        refractory: For how long a cell stays at the reset, in seconds.
        tau_synapse: The synapses' time constant, in seconds.
        weight: The local weight w, as a potential for each Hz.
        exc_bias: The tonic input bᴱ, as a potential.
        inh_bias: The tonic input bᴵ.
        disparity: How much the cells' time constants, thresholds and local weights differ, as a
            standard deviation over the mean. Each cell draws its own, from a log-normal.
        assembly: The number of excitatory cells for each interneuron.
        kappa: The strength κ of an assembly's recurrent excitation.
        circuit: Filled in for you, as for any `Microcircuit`.
        weights: Filled in for you too: each cell's factors on the numbers that differ.
    """

    # A run stores only the numbers that were set, so these defaults must stay as they are.
    sigma: float = 0.3
    threshold: float = 1.0
    reset: float = 0.0
    floor: float = -2.0
    refractory: float = 0.002
    tau_synapse: float = 0.01
    weight: float = 0.005
    exc_bias: float = 0.5
    inh_bias: float = 0.8
    disparity: float = 0.0
    assembly: int = eqx.field(default=1, static=True)
    kappa: float = 0.0

    def __check_init__(self) -> None:
        if any(isinstance(x, jax.core.Tracer) for x in vars(self).values()):
            return  # As under `jax.grad`, they have no values yet.
        for name in ("sigma", "refractory", "weight", "disparity"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be 0 or more, not {getattr(self, name):g}.")
        if not self.tau_synapse > 0:
            raise InputError(f"tau_synapse must be above 0, not {self.tau_synapse:g}.")
        if not self.reset < self.threshold:
            raise InputError(
                f"The reset ({self.reset:g}) must be below the threshold ({self.threshold:g}), "
                "or a cell would never stop firing."
            )
        if not self.floor <= self.reset:
            raise InputError(
                f"The floor ({self.floor:g}) must not be above the reset ({self.reset:g})."
            )

    def sizes(self, cells: int) -> dict[str, int]:
        if cells % self.assembly:
            raise InputError(f"{cells} cells cannot form assemblies of {self.assembly}.")
        return {"exc": cells, "inh": cells // self.assembly}

    def variables(self, cells: int) -> dict[str, int]:
        return {f"{name}_synapse": size for name, size in self.sizes(cells).items()}

    def init(self, key: PRNGKeyArray, cells: int) -> Populations:
        variance, factors = jnp.log1p(self.disparity**2), {}
        for population, size in self.sizes(cells).items():
            key, own = jax.random.split(key)
            normals = jax.random.normal(own, (len(_UNEQUAL), size))
            for name, normal in zip(_UNEQUAL, normals, strict=True):
                factors[f"{population}_{name}"] = jnp.exp(variance**0.5 * normal - variance / 2)
        return factors

    def time_constants(self, like: Populations) -> Numbers:
        return {
            "exc": self.circuit.tau_exc * self.weights["exc_tau"],
            "inh": self.circuit.tau_inh * self.weights["inh_tau"],
            "exc_synapse": self.tau_synapse,
            "inh_synapse": self.tau_synapse,
        }

    def rates(self, u: Populations) -> Populations:
        return {name: u[f"{name}_synapse"] for name in self.populations}

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        mean, weight = self.excitation(r["exc"]), HERTZ * self.weight
        onto_exc = self.spread(self.kappa * mean - r["inh"], drive.shape[-1])
        inputs = {
            "exc": self.exc_bias + drive + weight * self.weights["exc_weight"] * onto_exc,
            "inh": self.inh_bias + weight * self.weights["inh_weight"] * (mean - current),
        }
        taus = self.time_constants(u)
        return {name: (inputs.get(name, 0) - u[name]) / taus[name] for name in u}

    def fire(self, u: Populations) -> tuple[Populations, Populations]:
        after, spikes = dict(u), {}
        for name in self.populations:
            height = (self.threshold - self.reset) * self.weights[f"{name}_threshold"]
            fires = u[name] >= self.reset + height
            spikes[name] = fires.astype(u[name].dtype)
            after[name] = jnp.where(fires, self.reset, jnp.maximum(u[name], self.floor))
            after[f"{name}_synapse"] += spikes[name] / (HERTZ * self.tau_synapse)
        return after, spikes

    def noise_levels(self) -> Numbers:
        return dict.fromkeys(self.populations, self.sigma)

    def refractory_periods(self) -> Numbers:
        return dict.fromkeys(self.populations, self.refractory)
