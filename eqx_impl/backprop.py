"""The baseline: an MLP of the same sizes, without interneurons, trained along the gradient."""

import jax

from ._linalg import apply
from .dynamics import Circuit, Inputs, Network, Outputs, drive, output_loss


def mlp_output(circuit: Circuit, network: Network, inputs: Inputs) -> Outputs:
    """The output of the excitatory cells alone: by default a plain softplus MLP."""
    rate = inputs
    for layer in range(len(network.weights)):
        rate = circuit.excitatory.rate(drive(network, layer, rate))
    return apply(network.readout, rate)


def backprop_update(
    circuit: Circuit, network: Network, inputs: Inputs, targets: Outputs
) -> Network:
    """Minus the gradient of the MLP's mean loss."""
    return jax.grad(
        lambda net: -output_loss(circuit.loss, mlp_output(circuit, net, inputs), targets).mean()
    )(network)
