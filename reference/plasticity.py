"""5. The learning rules.

At a steady state uᴵ = rᴱ − q. So the controller's request to a unit is q = rᴱ − uᴵ, and a synapse
that moves the unit that way makes it unnecessary. Learning is the minimisation of control.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .activation import Activation, Matrix, Vector
from .dynamics import Circuit


class Threshold(NamedTuple):
    """A plasticity threshold θ + δ rᴵ that slides with inhibition."""

    theta: Vector
    delta: Vector


class Activity(NamedTuple):
    """What a rule may know about one hidden layer at the controlled equilibrium."""

    r_pre: Vector
    u_exc: Vector
    r_exc: Vector
    u_inh: Vector
    r_inh: Vector
    threshold: Threshold
    weights: Matrix


Rule = Callable[[Circuit, Activity], tuple[Matrix, Vector]]


def control_cost(currents: list[Vector]) -> float:
    """H = ½ Σ ‖q‖²: how much help the network needed. The readout's share is c itself."""
    return float(sum(q @ q for q in currents) / 2)


def exact_error(r_exc: Vector, u_inh: Vector) -> Vector:
    """rᴱ − φI⁻¹(rᴵ), which is the feedback current q itself.

    A cell would have to invert its interneuron's activation to know this. We read uᴵ = φI⁻¹(rᴵ)
    directly, since the rate of a deeply silenced interneuron rounds to zero.
    """
    return r_exc - u_inh


def taylor_threshold(inhibitory: Activation, rate: Vector) -> Threshold:
    """The tangent to φI⁻¹ at a typical rate r̃: ũ = φI⁻¹(r̃), δ = 1/φI′(ũ), θ = ũ − δ r̃.

    >>> theta, delta = taylor_threshold(Activation(gamma=3), np.array([0.5]))
    >>> theta.round(2).tolist(), delta.round(2).tolist()
    ([1.3], [2.54])
    """
    potential = inhibitory.inverse(rate)
    delta = 1 / inhibitory.slope(potential)
    return Threshold(theta=potential - delta * rate, delta=delta)


def batch_tangent(r_inh_open: list[Matrix]) -> list[Matrix]:
    """r̃ for each layer, (samples, units): each interneuron's mean rate before control."""
    return [np.broadcast_to(rates.mean(axis=0), rates.shape) for rates in r_inh_open]


def linear_error(r_exc: Vector, r_inh: Vector, threshold: Threshold) -> Vector:
    """rᴱ − (θ + δ rᴵ): the error from quantities that the excitatory cell has at hand.

    Firing above the threshold potentiates, and firing below it depresses. A tangent lies above
    the concave φI⁻¹, so away from r̃ this estimate errs towards depression.
    """
    return r_exc - (threshold.theta + threshold.delta * r_inh)


def hebbian(post: Vector, r_pre: Vector) -> tuple[Matrix, Vector]:
    """ΔW = post · preᵀ, and Δb: a bias is a synapse whose input is always 1."""
    return np.outer(post, r_pre), post


def exact_rule(circuit: Circuit, layer: Activity) -> tuple[Matrix, Vector]:
    """ΔW = [(rᴱ − φI⁻¹(rᴵ)) ⊙ φE′(uᴱ)] r_preᵀ. The slope spares cells that would not respond."""
    error = exact_error(layer.r_exc, layer.u_inh)
    return hebbian(error * circuit.excitatory.slope(layer.u_exc), layer.r_pre)


def linear_rule(circuit: Circuit, layer: Activity) -> tuple[Matrix, Vector]:
    """ΔW = [(rᴱ − θ − δ rᴵ) ⊙ φE′(uᴱ)] r_preᵀ: the paper's local, Hebbian rule."""
    error = linear_error(layer.r_exc, layer.r_inh, layer.threshold)
    return hebbian(error * circuit.excitatory.slope(layer.u_exc), layer.r_pre)


def readout_rule(readout: Matrix, output: Vector, r_last: Vector) -> Matrix:
    """ΔW = (y − W_out r) rᵀ: learn to produce, unaided, the output that control brought about."""
    return np.outer(output - readout @ r_last, r_last)
