"""The network, its controller, and how both move in time.

Everything here works on a batch: the sample is the first axis of every state array.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray

from ._linalg import Samples, apply, take
from ._support.errors import check_choice
from ._support.names import Loss
from .activation import Activation
from .connection import Dense
from .pair import Pair, has_closed_form
from .parts import Connection, FeedbackWeights, Microcircuit, RateFunction

Layers = tuple[Float[Array, "batch _units"], ...]
Outputs = Float[Array, "batch outputs"]
Inputs = Float[Array, "batch inputs"]
Tree = TypeVar("Tree")


class Circuit(eqx.Module):
    """All that is not learned: cells, wiring and controller. Times are in seconds.

    `connections` are those into the first hidden layers. The remaining layers are dense.
    """

    excitatory: RateFunction = Activation()
    inhibitory: RateFunction = Activation()
    tau_exc: float = 0.02
    tau_inh: float = 0.005
    tau_control: float = 0.1
    k_p: float = 0.2
    k_i: float = 0.4
    loss: Loss = eqx.field(default="cross-entropy", static=True)
    microcircuit: Microcircuit = Pair()
    connections: tuple[Connection, ...] = eqx.field(default=(), converter=tuple)

    def __check_init__(self) -> None:
        check_choice("loss", self.loss, Loss)

    def connection(self, layer: int) -> Connection:
        """The connection into a hidden layer."""
        return self.connections[layer] if layer < len(self.connections) else Dense()

    @property
    def fastest_time_constant(self) -> Float[Array, ""]:
        """The shortest of the three."""
        return jnp.minimum(jnp.minimum(self.tau_exc, self.tau_inh), self.tau_control)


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
    feedback: tuple[FeedbackWeights, ...]
    injected: Layers | None = None

    def take(self, samples: Samples) -> "Controller":
        """The controller of some of the samples."""
        targets, injected = take((self.targets, self.injected), samples)
        return Controller(targets, tuple(q.take(samples) for q in self.feedback), injected)

    def currents(self, control: Outputs) -> Layers:
        """The current q = Qc that each layer's interneurons lose, less what is injected."""
        currents = tuple(jax.tree.leaves([weights.to_units(control) for weights in self.feedback]))
        if self.injected is None:
            return currents
        return tuple(q - extra for q, extra in zip(currents, self.injected, strict=True))


def random_network(
    key: PRNGKeyArray,
    sizes: Sequence[int],
    initialiser: Initializer | None = None,
    dtype: str = "float32",
    circuit: Circuit = Circuit(),
) -> Network:
    """Random weights (by default Xavier normal) and zero biases. Sizes run input to output."""
    initialiser = initialiser or jax.nn.initializers.xavier_normal()
    *keys, readout_key = jax.random.split(key, len(sizes) - 1)
    weights, biases, pre = [], [], sizes[0]
    for layer, (key, size) in enumerate(zip(keys, sizes[1:-1], strict=True)):
        connection = circuit.connection(layer)
        matrix, bias = connection.init(key, pre, size, initialiser, dtype)
        weights.append(connection.constrain(matrix))
        biases.append(bias)
        pre = connection.units(matrix)
    readout = initialiser(readout_key, (pre, sizes[-1]), dtype).T
    return Network(tuple(weights), tuple(biases), readout)


def constrained(circuit: Circuit, network: Network) -> Network:
    """The network with the nearest weights that its connections allow."""
    weights = tuple(circuit.connection(i).constrain(w) for i, w in enumerate(network.weights))
    return Network(weights, network.biases, network.readout)


def resting_state(circuit: Circuit, network: Network, batch: int) -> State:
    """Every potential at zero."""
    output = jnp.zeros((batch, len(network.readout)), network.readout.dtype)
    u_exc = tuple(
        jnp.zeros((batch, circuit.connection(layer).units(weights)), output.dtype)
        for layer, weights in enumerate(network.weights)
    )
    return State(u_exc, tuple(map(circuit.microcircuit.excitation, u_exc)), output, output)


def with_traced_numbers(tree: Tree, dtype: Any) -> Tree:
    """Every float as an array, so that one compiled program serves all of its values.

    Only β = 1 stays as it is, where it selects the pair's closed form.
    """

    def convert(node: Any) -> Any:
        traced = jax.tree.map(lambda x: np.asarray(x, dtype) if isinstance(x, float) else x, node)
        if isinstance(node, Circuit) and has_closed_form(node.excitatory, node.inhibitory):
            return eqx.tree_at(lambda c: (c.excitatory.beta, c.inhibitory.beta), traced, (1.0, 1.0))
        return traced

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Circuit))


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


def drive(
    circuit: Circuit, network: Network, layer: int, r_pre: Array
) -> Float[Array, "batch units"]:
    """a = W r + b."""
    return circuit.connection(layer).drive(network.weights[layer], network.biases[layer], r_pre)


def vector_field(
    circuit: Circuit, network: Network, inputs: Inputs, controller: Controller | None = None
) -> Callable[[State], State]:
    """The function from a state to its time derivative; open loop without a controller."""
    return driven_field(circuit, network, drive(circuit, network, 0, inputs), controller)


def driven_field(
    circuit: Circuit, network: Network, first_drive: Array, controller: Controller | None
) -> Callable[[State], State]:
    """`vector_field` from the first layer's drive, which is all that the inputs change."""

    def velocity(state: State) -> State:
        currents: Sequence[Array | float] = [0.0] * len(network.weights)
        error = control = jnp.zeros_like(state.output)
        if controller is not None:
            error = output_error(circuit.loss, state.output, controller.targets)
            control = control_signal(circuit, error, state.integral)
            currents = controller.currents(control)
        rates = [circuit.excitatory.rate(u) for u in state.u_exc]
        drives = [
            first_drive,
            *(drive(circuit, network, i, r) for i, r in enumerate(rates[:-1], 1)),
        ]
        layers = zip(state.u_exc, state.u_inh, drives, currents, strict=True)
        du_exc, du_inh = zip(
            *(circuit.microcircuit.velocity(circuit, *layer) for layer in layers), strict=True
        )
        return State(
            du_exc,
            du_inh,
            (apply(network.readout, rates[-1]) + control - state.output) / circuit.tau_exc,
            (error - state.integral) / circuit.tau_control,
        )

    return velocity
