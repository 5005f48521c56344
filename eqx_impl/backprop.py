"""The baseline: an MLP of the same sizes, without interneurons, trained along the gradient."""

import jax
from jaxtyping import Array

from ._linalg import apply
from .dynamics import Circuit, Inputs, Network, Outputs, drive, output_loss


def mlp_rates(circuit: Circuit, network: Network, inputs: Inputs) -> list[Array]:
    """Each layer's rates with excitatory cells alone: by default a plain softplus MLP."""
    rates = [inputs]
    for layer in range(len(network.weights)):
        rates.append(circuit.excitatory.rate(drive(circuit, network, layer, rates[-1])))
    return rates[1:]


def backprop_update(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    targets: Outputs,
    counts: Array | None = None,
) -> Network:
    """Minus the gradient of the MLP's mean loss over the samples that `counts` marks."""

    def loss(network: Network) -> Array:
        output = apply(network.readout, mlp_rates(circuit, network, inputs)[-1])
        return output_loss(circuit.loss, output, targets).mean(where=counts)

    return jax.grad(lambda network: -loss(network))(network)
