"""The baseline: an MLP of the same sizes, without interneurons, trained along the gradient."""

from jaxtyping import Array

from ._linalg import apply
from .dynamics import Circuit, Inputs, Network, Outputs, drive, output_error
from .plasticity import readout_rule, without_padding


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
    rates, drives = [inputs], []
    for layer in range(len(network.weights)):
        drives.append(drive(circuit, network, layer, rates[-1]))
        rates.append(circuit.excitatory.rate(drives[-1]))
    error = output_error(circuit.loss, apply(network.readout, rates[-1]), targets)
    error = without_padding(error, counts)

    # By each connection's own transposes, which can be far quicker than those that JAX derives.
    changes, wanted = [], apply(network.readout.T, error)
    for layer in reversed(range(len(network.weights))):
        connection, post = (
            circuit.connection(layer),
            wanted * circuit.excitatory.slope(drives[layer]),
        )
        changes.append(connection.hebbian(post, rates[layer]))
        wanted = connection.transpose(network.weights[layer], post)
    weights, biases = zip(*reversed(changes), strict=True)
    return Network(weights, biases, readout_rule(error, rates[-1]))
