"""The baseline: an MLP of the same sizes, without interneurons, trained along the gradient."""

from jaxtyping import Array

from ._linalg import apply
from .dynamics import Circuit, Inputs, Network, Outputs, drive, output_error
from .plasticity import readout_rule, without_padding


def mlp_rates(circuit: Circuit, network: Network, inputs: Inputs) -> list[Array]:
    """Each layer's rates with excitatory cells alone: by default a plain softplus MLP."""
    return _forward(circuit, network, inputs)[1][1:]


def backprop_update(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    targets: Outputs,
    mask: Array | None = None,
) -> Network:
    """Minus the gradient of the MLP's mean loss over the samples that `mask` marks."""
    drives, rates = _forward(circuit, network, inputs)
    error = output_error(circuit.loss, apply(network.readout, rates[-1]), targets)
    error = without_padding(error, mask)

    # By each connection's own transposes, which can be far quicker than those that JAX derives.
    changes, wanted = [], apply(network.readout.T, error)
    for layer in reversed(range(len(network.weights))):
        connection, post = (
            circuit.connection(layer),
            wanted * circuit.layer(layer).excitatory.slope(drives[layer]),
        )
        changes.append(connection.hebbian(post, rates[layer]))
        wanted = connection.transpose(network.weights[layer], post)
    weights, biases = zip(*reversed(changes), strict=True)
    return Network(weights, biases, readout_rule(error, rates[-1]))


def _forward(circuit: Circuit, network: Network, inputs: Inputs) -> tuple[list[Array], list[Array]]:
    """Each layer's drive, and the rates from the inputs up."""
    drives, rates = [], [inputs]
    for layer in range(len(network.weights)):
        drives.append(drive(circuit, network, layer, rates[-1]))
        rates.append(circuit.layer(layer).excitatory.rate(drives[-1]))
    return drives, rates
