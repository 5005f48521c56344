"""The learning rules, and the cost that they lower."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ._roots import Populations
from .connection import Dense, LayerUpdate, Units, hebbian
from .dynamics import Circuit, Layers, Outputs, State
from .equilibrium import Trial
from .parts import Connection, RateFunction


class Threshold(eqx.Module):
    """The line θ + δ rᴵ that stands in for φI⁻¹(rᴵ)."""

    theta: Array | float
    delta: Array | float


class Activity(eqx.Module):
    """What a rule may know about one hidden layer at the controlled equilibrium.

    Each excitatory cell sees its own interneuron's potential, rate and threshold. `excitation` is
    what that interneuron receives, which in a pair is rᴱ itself. `u` and `r` have every population
    by its name, and `local` the microcircuit's own weights.
    """

    r_pre: Float[Array, "batch pre"]
    u_exc: Units
    r_exc: Units
    u_inh: Units
    r_inh: Units
    threshold: Threshold
    weights: Float[Array, "units pre"]
    excitation: Units = None  # type: ignore[assignment]
    connection: Connection = Dense()
    counts: Bool[Array, " batch"] | None = None
    u: Populations = eqx.field(default_factory=dict)
    r: Populations = eqx.field(default_factory=dict)
    local: PyTree = None

    def __post_init__(self) -> None:
        if self.excitation is None:
            self.excitation = self.r_exc

    def hebbian(self, post: Units) -> LayerUpdate:
        """The batch means of post · preᵀ and of post, in the shape of this layer's weights."""
        return self.connection.hebbian(without_padding(post, self.counts), self.r_pre)

    def mean(self, x: Float[Array, "batch n"]) -> Float[Array, " n"]:
        """The average over the batch."""
        return without_padding(x, self.counts).mean(axis=0)


Change = tuple[PyTree, ...]  # (ΔW, Δb), and then any change of the `local` weights.
Rule = Callable[[Circuit, Activity], Change]


class SlowRule(Protocol):
    """A rule that remembers. Each layer's `state` is any tree of arrays, and is checkpointed."""

    def init(self, cells: int, weights: Array) -> PyTree:
        """The state of a layer before the first batch."""

    def step(self, state: PyTree, circuit: Circuit, layer: Activity) -> tuple[Change, PyTree]:
        """The change that this batch asks for, and the state for the next."""


class Tangent(Protocol):
    """The inhibitory rate r̃ at which the linear rule is exact."""

    def init(self, like: State) -> PyTree:
        """Its slow state before the first batch."""

    def step(self, state: PyTree, trial: Trial) -> tuple[Layers, PyTree]:
        """Each layer's r̃ for this batch, and the state for the next."""


def taylor_threshold(inhibitory: RateFunction, rate: Array) -> Threshold:
    """The tangent to φI⁻¹ at the rate r̃."""
    potential = inhibitory.inverse(rate)
    slope = inhibitory.slope(potential)
    return Threshold(potential - rate / slope, 1 / slope)


class BatchTangent(eqx.Module):
    """The paper's `Tangent`: each interneuron's rate before control, averaged over the batch."""

    def init(self, like: State) -> tuple[()]:
        return ()

    def step(self, state: object, trial: Trial) -> tuple[Layers, object]:
        return tuple(map(trial.mean, trial.r_inh)), state


def exact_error(r_exc: Array, u_inh: Array) -> Array:
    """rᴱ − φI⁻¹(rᴵ), taken from uᴵ itself because rᴵ underflows in a silenced interneuron."""
    return r_exc - u_inh


def linear_error(r_exc: Array, r_inh: Array, threshold: Threshold) -> Array:
    """rᴱ − θ − δ rᴵ."""
    return r_exc - threshold.theta - threshold.delta * r_inh


def exact_rule(circuit: Circuit, layer: Activity) -> LayerUpdate:
    """ΔW = [(rᴱ − φI⁻¹(rᴵ)) ⊙ φE′(uᴱ)] r_preᵀ."""
    error = exact_error(layer.excitation, layer.u_inh)
    return layer.hebbian(error * circuit.excitatory.slope(layer.u_exc))


def linear_rule(circuit: Circuit, layer: Activity) -> LayerUpdate:
    """ΔW = [(rᴱ − θ − δ rᴵ) ⊙ φE′(uᴱ)] r_preᵀ."""
    error = linear_error(layer.excitation, layer.r_inh, layer.threshold)
    return layer.hebbian(error * circuit.excitatory.slope(layer.u_exc))


RULES: dict[str, Rule] = {"exact": exact_rule, "linear": linear_rule}


def readout_rule(control: Outputs, r_last: Units) -> Float[Array, "outputs units"]:
    """ΔW = (y − W_out r) rᵀ, where the bracket equals the control signal at equilibrium."""
    return hebbian(control, r_last)[0]


def without_padding(x: Array, counts: Bool[Array, " batch"] | None) -> Array:
    """Rows whose mean is that of the rows of `x` that count."""
    if counts is None:
        return x
    return x * (counts * (len(counts) / counts.sum(dtype=x.dtype)))[:, None]


def control_cost(currents: Layers) -> Float[Array, " batch"]:
    """H = ½ Σ ‖q‖² of each sample, over every current that the controller sends."""
    return jnp.stack([jnp.sum(q**2, axis=-1) for q in currents]).sum(axis=0) / 2
