"""The network, its controller, and how both move in time.

Everything here works on a batch: the sample is the first axis of every state array.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray

from ._linalg import FactoredMatrix, Samples, apply, take
from ._support.errors import check_choice
from .activation import Activation

Layers = tuple[Float[Array, "batch _units"], ...]
Outputs = Float[Array, "batch outputs"]
Inputs = Float[Array, "batch inputs"]
Loss = Literal["cross-entropy", "mse"]


class Circuit(eqx.Module):
    """The constants of the cells and the controller. Times are in seconds."""

    excitatory: Activation = Activation()
    inhibitory: Activation = Activation()
    tau_exc: float = 0.02
    tau_inh: float = 0.005
    tau_control: float = 0.1
    k_p: float = 0.2
    k_i: float = 0.4
    loss: Loss = eqx.field(default="cross-entropy", static=True)

    def __check_init__(self) -> None:
        check_choice("loss", self.loss, Loss)


class Network(eqx.Module):
    """The learned parameters. Matrices are (out, in); the readout has no bias."""

    weights: tuple[Float[Array, "_units _pre"], ...]
    biases: tuple[Float[Array, " _units"], ...]
    readout: Float[Array, "outputs last"]


class State(eqx.Module):
    """Everything that moves in time."""

    u_exc: Layers
    u_inh: Layers
    output: Outputs
    integral: Outputs

    def flatten(self) -> tuple[Float[Array, "batch variables"], Callable[[Array], "State"]]:
        """One row of variables per sample, and the function that undoes this."""
        parts, structure = jax.tree.flatten(self)
        ends = list(accumulate(part.shape[-1] for part in parts[:-1]))
        return jnp.concatenate(parts, -1), lambda flat: jax.tree.unflatten(
            structure, jnp.split(flat, ends, -1)
        )


class Controller(eqx.Module):
    """What closes the loop: targets, each layer's Q, and any current into the interneurons."""

    targets: Outputs
    feedback: tuple[FactoredMatrix, ...]
    injected: Layers | None = None

    def take(self, samples: Samples) -> "Controller":
        """The controller of some of the samples."""
        targets, injected = take((self.targets, self.injected), samples)
        return Controller(targets, tuple(q.take(samples) for q in self.feedback), injected)

    def currents(self, control: Outputs) -> Layers:
        """The current q = Qc that each layer's interneurons lose, less what is injected."""
        currents = tuple(weights.to_units(control) for weights in self.feedback)
        if self.injected is None:
            return currents
        return tuple(q - extra for q, extra in zip(currents, self.injected, strict=True))


def random_network(
    key: PRNGKeyArray,
    sizes: Sequence[int],
    initialiser: Initializer | None = None,
    dtype: str = "float32",
) -> Network:
    """Random weights (by default Xavier normal) and zero biases. Sizes run input to output."""
    initialiser = initialiser or jax.nn.initializers.xavier_normal()
    keys = jax.random.split(key, len(sizes) - 1)
    *weights, readout = (
        initialiser(key, shape, dtype).T for key, shape in zip(keys, pairwise(sizes), strict=True)
    )
    return Network(tuple(weights), tuple(jnp.zeros(n, dtype) for n in sizes[1:-1]), readout)


def resting_state(network: Network, batch: int) -> State:
    """Every potential at zero."""
    potentials = tuple(jnp.zeros((batch, bias.size), bias.dtype) for bias in network.biases)
    output = jnp.zeros((batch, len(network.readout)), network.readout.dtype)
    return State(potentials, potentials, output, output)


def soft_targets(labels: Array, classes: int, confidence: float = 0.99) -> Outputs:
    """`confidence` for the right class, with the rest shared among the others."""
    is_label = labels[..., None] == jnp.arange(classes)
    return jnp.where(is_label, confidence, (1 - confidence) / (classes - 1))


def output_loss(loss: Loss, output: Outputs, targets: Outputs) -> Float[Array, " batch"]:
    """The loss L of each sample."""
    if loss == "mse":
        return jnp.sum((targets - output) ** 2, axis=-1) / 2
    return -jnp.sum(targets * jax.nn.log_softmax(output), axis=-1)


def output_error(loss: Loss, output: Outputs, targets: Outputs) -> Outputs:
    """e = −∂L/∂y."""
    return targets - (output if loss == "mse" else jax.nn.softmax(output))


def control_signal(circuit: Circuit, error: Outputs, integral: Outputs) -> Outputs:
    """c = k_p e + k_i c_int."""
    return circuit.k_p * error + circuit.k_i * integral


def drive(network: Network, layer: int, r_pre: Array) -> Float[Array, "batch units"]:
    """a = W r + b."""
    return apply(network.weights[layer], r_pre) + network.biases[layer]


def pair_velocity(
    circuit: Circuit, u_exc: Array, u_inh: Array, drive: Array, current: Array | float
) -> tuple[Array, Array]:
    """duᴱ/dt and duᴵ/dt of E/I pairs under a drive a and a feedback current q."""
    return (
        (drive - circuit.inhibitory.rate(u_inh) - u_exc) / circuit.tau_exc,
        (circuit.excitatory.rate(u_exc) - current - u_inh) / circuit.tau_inh,
    )


def vector_field(
    circuit: Circuit, network: Network, inputs: Inputs, controller: Controller | None = None
) -> Callable[[State], State]:
    """The function from a state to its time derivative; open loop without a controller."""
    first_drive = drive(network, 0, inputs)

    def velocity(state: State) -> State:
        currents: Sequence[Array | float] = [0.0] * len(network.weights)
        error = control = jnp.zeros_like(state.output)
        if controller is not None:
            error = output_error(circuit.loss, state.output, controller.targets)
            control = control_signal(circuit, error, state.integral)
            currents = controller.currents(control)
        rates = [circuit.excitatory.rate(u) for u in state.u_exc]
        drives = [first_drive, *(drive(network, i, r) for i, r in enumerate(rates[:-1], 1))]
        layers = zip(state.u_exc, state.u_inh, drives, currents, strict=True)
        du_exc, du_inh = zip(*(pair_velocity(circuit, *layer) for layer in layers), strict=True)
        return State(
            du_exc,
            du_inh,
            (apply(network.readout, rates[-1]) + control - state.output) / circuit.tau_exc,
            (error - state.integral) / circuit.tau_control,
        )

    return velocity
