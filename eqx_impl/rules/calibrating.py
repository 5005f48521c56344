"""A rule whose cells find their own threshold. It uses only what a user's own rule could use."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.errors import InputError
from ..activation import HERTZ
from ..dynamics import Circuit
from ..plasticity import Activity, Change

Calibration = dict[str, Array]


class CalibratingRule(eqx.Module):
    """The inhibition that a cell's own firing predicts, less the inhibition that came.

        error = θ + δ r̄ − rᴵ,     post = error ⊙ sigmoid((a − gate) / gate_width)

    r̄ is the layer's `excitation`. Each cell keeps its own θ and δ. θ makes the mean error zero. A
    steep δ is Hebbian and a flat one anti-Hebbian, so δ rises while the cell fires below its target
    rate, and falls above it. The rule is never told when a target is there.

    Args:
        gate: The drive a at which plasticity is half on.
        gate_width: Over how much drive it comes on.
        target_rate: The mean rate that δ steers a cell to, in Hz.
        delta: The slope δ at the start.
        delta_rate: By how much δ rises in a stimulus for which the cell is silent.
        steepest: The largest δ. The smallest is 0.
        memory: The number of stimuli that the running means reach back.
        input_power: ΔW is multiplied by this, and divided by the running mean of Σ r_pre². So one
            learning rate suits few inputs and many.
    """

    # A run stores only the numbers that were set, so these defaults must stay as they are.
    gate: float = 0.25
    gate_width: float = 0.25
    target_rate: float = 7.0
    delta: float = 0.2
    delta_rate: float = 1e-4
    steepest: float = 0.4
    memory: float = 100.0
    input_power: float = 100.0

    def __check_init__(self) -> None:
        if any(isinstance(x, jax.core.Tracer) for x in vars(self).values()):
            return  # As under `jax.grad`, they have no values yet.
        for name in ("gate_width", "target_rate", "input_power"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be above 0, not {getattr(self, name):g}.")
        if not (self.memory >= 1 and self.delta_rate >= 0 and 0 <= self.delta <= self.steepest):
            raise InputError(
                "The rule needs memory ≥ 1, delta_rate ≥ 0 and 0 ≤ delta ≤ steepest, not "
                f"{self.memory:g}, {self.delta_rate:g}, {self.delta:g} and {self.steepest:g}."
            )

    def init(self, cells: int, weights: Array) -> Calibration:
        none = jnp.zeros(cells, weights.dtype)
        return {
            "delta": none + self.delta,
            "mean_excitation": none,
            "mean_inhibition": none,
            "mean_power": jnp.zeros((), weights.dtype),
            "seen": jnp.zeros((), weights.dtype),
        }

    def step(
        self, state: Calibration, circuit: Circuit, layer: Activity
    ) -> tuple[Change, Calibration]:
        if layer.r_inh is None:
            raise InputError("The calibrating rule reads the population 'inh', and there is none.")
        rows = slice(1 if layer.pre_is_constant else None)  # Equal rows are computed only once.
        after = self._calibrated(state, layer, layer.r_pre[rows])
        theta = state["mean_inhibition"] - state["delta"] * state["mean_excitation"]
        error = theta + state["delta"] * layer.excitation - layer.r_inh
        gate = jax.nn.sigmoid((layer.drive[rows] - self.gate) / self.gate_width)
        is_calibrated = state["seen"] > 0
        weights, biases = layer.hebbian(jnp.where(is_calibrated, error, 0), gate=gate)
        power = jnp.where(after["mean_power"] > 0, after["mean_power"], 1)
        return (weights * (self.input_power / power), biases), after

    def _calibrated(self, state: Calibration, layer: Activity, r_pre: Array) -> Calibration:
        present = {
            "mean_excitation": layer.mean(layer.excitation),
            "mean_inhibition": layer.mean(layer.r_inh),
            "mean_power": jnp.square(r_pre).sum(axis=1).mean(),
        }
        seen = jnp.minimum(state["seen"] + 1, self.memory)  # At first, the mean is of all so far.
        means = {name: state[name] + (x - state[name]) / seen for name, x in present.items()}
        shortfall = 1 - HERTZ * present["mean_excitation"] / self.target_rate
        delta = jnp.clip(state["delta"] + self.delta_rate * shortfall, 0, self.steepest)
        return means | {"delta": delta, "seen": seen}
