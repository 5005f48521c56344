"""The learning rules, and the cost that they lower."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._linalg import einsum
from .activation import Activation
from .dynamics import Circuit, Layers, Outputs

Units = Float[Array, "batch units"]
LayerUpdate = tuple[Float[Array, "units pre"], Float[Array, " units"]]


class Threshold(eqx.Module):
    """The line θ + δ rᴵ that stands in for φI⁻¹(rᴵ)."""

    theta: Array | float
    delta: Array | float


class Activity(eqx.Module):
    """What a rule may know about one hidden layer at the controlled equilibrium."""

    r_pre: Float[Array, "batch pre"]
    u_exc: Units
    r_exc: Units
    u_inh: Units
    r_inh: Units
    threshold: Threshold
    weights: Float[Array, "units pre"]


Rule = Callable[[Circuit, Activity], LayerUpdate]


def taylor_threshold(inhibitory: Activation, rate: Array) -> Threshold:
    """The tangent to φI⁻¹ at the rate r̃."""
    delta = -1 / (inhibitory.beta * jnp.expm1(-rate / inhibitory.beta))
    return Threshold(inhibitory.inverse(rate) - delta * rate, delta)


def exact_error(r_exc: Array, u_inh: Array) -> Array:
    """rᴱ − φI⁻¹(rᴵ), taken from uᴵ itself because rᴵ underflows in a silenced interneuron."""
    return r_exc - u_inh


def linear_error(r_exc: Array, r_inh: Array, threshold: Threshold) -> Array:
    """rᴱ − θ − δ rᴵ."""
    return r_exc - threshold.theta - threshold.delta * r_inh


def hebbian(post: Units, r_pre: Float[Array, "batch pre"]) -> LayerUpdate:
    """The batch means of post · preᵀ for the weights, and of post for the biases."""
    post = post / len(post)
    return einsum("bu,bp->up", post, r_pre), post.sum(axis=0)


def exact_rule(circuit: Circuit, layer: Activity) -> LayerUpdate:
    """ΔW = [(rᴱ − φI⁻¹(rᴵ)) ⊙ φE′(uᴱ)] r_preᵀ."""
    error = exact_error(layer.r_exc, layer.u_inh)
    return hebbian(error * circuit.excitatory.slope(layer.u_exc), layer.r_pre)


def linear_rule(circuit: Circuit, layer: Activity) -> LayerUpdate:
    """ΔW = [(rᴱ − θ − δ rᴵ) ⊙ φE′(uᴱ)] r_preᵀ."""
    error = linear_error(layer.r_exc, layer.r_inh, layer.threshold)
    return hebbian(error * circuit.excitatory.slope(layer.u_exc), layer.r_pre)


RULES: dict[str, Rule] = {"exact": exact_rule, "linear": linear_rule}


def readout_rule(control: Outputs, r_last: Units) -> Float[Array, "outputs units"]:
    """ΔW = (y − W_out r) rᵀ, where the bracket equals the control signal at equilibrium."""
    return hebbian(control, r_last)[0]


def control_cost(currents: Layers) -> Float[Array, " batch"]:
    """H = ½ Σ ‖q‖² of each sample, over every current that the controller sends."""
    return jnp.stack([jnp.sum(q**2, axis=-1) for q in currents]).sum(axis=0) / 2
