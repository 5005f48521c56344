"""Noisy leaky integrate-and-fire cells, and a rule that calibrates itself to them.

    τE dvᴱ/dt = −vᴱ + 0.5 + a + w (κ m − sᴵ) + σ √(2τE) ξ
    τI dvᴵ/dt = −vᴵ + 0.8 + w (m − q) + σ √(2τI) ξ

A cell fires at 1, and is held at 0 for 2 ms. s is its spike train, filtered by a synapse, and m
is the mean sᴱ of an assembly. Noise straightens the interneuron's response, so a line predicts it:

    error = θ + δ r̄ − sᴵ,     post = error ⊙ sigmoid((a − gate) / gate_width)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit
from .assembly import Assembly
from .microcircuit import Cells, Microcircuit
from .simulation import Rule, Signals
from .spikes import HERTZ, TAU_SYNAPSE

EXC_BIAS, INH_BIAS, FLOOR, REFRACTORY = 0.5, 0.8, -2.0, 0.002
WEIGHT = 0.005 * HERTZ


def integrate_and_fire(
    circuit: Circuit, factors: Cells, sigma: float = 0.3, assembly: Assembly = Assembly()
) -> Microcircuit:
    """Each cell has `factors` on its τ, threshold and local weight, named as "exc_tau" is."""
    populations = ("exc", "inh")

    def rates(u: Cells) -> Cells:
        return {"exc": u["exc_synapse"], "inh": u["inh_synapse"]}

    def change(u: Cells, r: Cells, drive: Vector, current: Vector) -> Cells:
        mean = assembly.mean(r["exc"])
        recurrent = assembly.spread(assembly.kappa * mean - r["inh"])
        return {
            "exc": -u["exc"] + EXC_BIAS + drive + WEIGHT * factors["exc_weight"] * recurrent,
            "inh": -u["inh"] + INH_BIAS + WEIGHT * factors["inh_weight"] * (mean - current),
            "exc_synapse": -u["exc_synapse"],
            "inh_synapse": -u["inh_synapse"],
        }

    def fire(u: Cells) -> tuple[Cells, Cells]:
        spikes = {}
        for name in populations:
            spikes[name] = np.where(u[name] >= factors[f"{name}_threshold"], 1.0, 0.0)
            u[name] = np.where(spikes[name], 0, np.maximum(u[name], FLOOR))
            u[f"{name}_synapse"] += spikes[name] / (HERTZ * TAU_SYNAPSE)
        return u, spikes

    sizes = {name: len(factors[f"{name}_tau"]) for name in populations}
    taus: dict[str, float | Vector] = {
        "exc": circuit.tau_exc * factors["exc_tau"],
        "inh": circuit.tau_inh * factors["inh_tau"],
        "exc_synapse": TAU_SYNAPSE,
        "inh_synapse": TAU_SYNAPSE,
    }
    noise, refractory = dict.fromkeys(populations, sigma), dict.fromkeys(populations, REFRACTORY)
    return Microcircuit(sizes, taus, rates, change, fire, noise, refractory)


def siegert_rate(mean: float, sigma: float, tau: float) -> float:
    """The rate in Hz of one such cell under a constant input, as the step goes to zero.

    Far above the threshold the noise does not matter, and the cell is a clock:

    >>> round(siegert_rate(5.0, 0.1, 0.02)), round(1 / (REFRACTORY + 0.02 * np.log(5 / 4)))
    (155, 155)
    """
    reset, threshold = (np.array([0, 1]) - mean) / (sigma * np.sqrt(2))
    x = np.linspace(1e-9, 10 + max(threshold, 0), 100_001)
    integrand = np.exp(2 * threshold * x - x**2) * -np.expm1(2 * (reset - threshold) * x) / x
    return float(1 / (REFRACTORY + tau * np.trapezoid(integrand, x)))


class Constants(NamedTuple):
    """The rule's numbers. The target rate is in Hz, and the memory in stimuli."""

    gate: float
    gate_width: float
    target_rate: float
    delta_rate: float
    steepest: float
    memory: float
    input_power: float


class Calibration(NamedTuple):
    """What each cell has found: δ, and the running means of r̄, of sᴵ and of Σ r_pre²."""

    delta: Vector
    mean_excitation: Vector
    mean_inhibition: Vector
    mean_power: float = 0.0
    seen: float = 0.0

    @property
    def theta(self) -> Vector:
        """The θ that makes the mean error zero."""
        return self.mean_inhibition - self.delta * self.mean_excitation


def calibrating_rule(
    circuit: Circuit, assembly: Assembly, constants: Constants, own: Calibration
) -> Rule:
    """The rule above. r̄ follows the excitation with τI, so that it lags as inhibition does."""

    def traces(layer: Signals) -> dict[str, tuple[Vector, float]]:
        excitation = assembly.spread(assembly.mean(layer.r["exc"]))
        return {"excitation_trace": (excitation, circuit.tau_inh)}

    def factors(layer: Signals) -> tuple[Vector, Vector]:
        predicted = own.theta + own.delta * layer.traces["excitation_trace"]
        gate = (1 + np.tanh((layer.drive - constants.gate) / (2 * constants.gate_width))) / 2
        return (predicted - assembly.spread(layer.r["inh"])) * (own.seen > 0), gate

    return Rule(factors, traces)


def calibrated(
    assembly: Assembly, constants: Constants, own: Calibration, steps: Sequence[Signals]
) -> Calibration:
    """After the `steps` of a stimulus. δ rises while the cell fires below its target rate."""
    excitation = np.mean([layer.traces["excitation_trace"] for layer in steps], axis=0)
    inhibition = np.mean([assembly.spread(layer.r["inh"]) for layer in steps], axis=0)
    power = float(np.mean([layer.r_pre @ layer.r_pre for layer in steps]))
    shortfall = 1 - HERTZ * excitation / constants.target_rate
    seen = min(own.seen + 1, constants.memory)
    return Calibration(
        np.clip(own.delta + constants.delta_rate * shortfall, 0, constants.steepest),
        own.mean_excitation + (excitation - own.mean_excitation) / seen,
        own.mean_inhibition + (inhibition - own.mean_inhibition) / seen,
        own.mean_power + (power - own.mean_power) / seen,
        seen,
    )


def summed_change(
    rule: Rule, constants: Constants, after: Calibration, steps: Sequence[Signals]
) -> tuple[Matrix, Vector]:
    """ΔW and Δb, summed over all steps of a stimulus, whether they had a target or not."""
    weights = np.sum([np.outer(rule.post(layer), layer.r_pre) for layer in steps], axis=0)
    biases = np.sum([rule.post(layer) for layer in steps], axis=0)
    return weights * constants.input_power / (after.mean_power or 1), biases
