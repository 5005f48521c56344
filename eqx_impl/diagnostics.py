"""Measures of how well a rule does its job."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._linalg import apply
from .connections.dense import Units, hebbian
from .dynamics import Circuit, Inputs, Network, Outputs, output_error, rates
from .equilibrium import open_loop_state
from .feedback import backward_pass
from .plasticity import Threshold, linear_error


def steepest_descent(
    circuit: Circuit, network: Network, inputs: Inputs, targets: Outputs
) -> Network:
    """Minus the gradient of the batch's mean open-loop loss."""
    state = open_loop_state(circuit, network, inputs)
    error = output_error(circuit.loss, state.output, targets)
    r_exc = [inputs, *(r["exc"] for r in rates(circuit, network, state))]
    effects, _ = backward_pass(
        circuit, network, inputs, state, apply(network.readout.T, error)[:, None], "equilibrium"
    )
    changes = [
        circuit.connection(layer).hebbian(effect.dense()[:, 0], r_exc[layer])
        for layer, effect in enumerate(effects)
    ]
    weights, biases = zip(*changes, strict=True)
    return Network(weights, biases, hebbian(error, r_exc[-1])[0])


def angle(update: Array, other: Array) -> Float[Array, ""]:
    """The angle between two updates in degrees; NaN if one is zero."""
    a, b = update / jnp.linalg.norm(update), other / jnp.linalg.norm(other)
    return jnp.degrees(2 * jnp.arctan2(jnp.linalg.norm(a - b), jnp.linalg.norm(a + b)))


def relative_error(update: Array, exact: Array) -> Float[Array, ""]:
    """‖update − exact‖ / ‖exact‖."""
    return jnp.sqrt(jnp.sum((update - exact) ** 2) / jnp.sum(exact**2))


def depression_only(r_exc: Units, r_inh: Units, threshold: Threshold) -> Float[Array, ""]:
    """The share of neurons that the linear rule depresses for every sample."""
    return jnp.all(linear_error(r_exc, r_inh, threshold) < 0, axis=0).mean(dtype=r_exc.dtype)
