"""Parameters from one implementation to the other."""

import jax
import numpy as np

import reference

from ..activation import Activation
from ..dynamics import Circuit, Network

_NUMBERS = ("tau_exc", "tau_inh", "tau_control", "k_p", "k_i")


def to_reference(circuit: Circuit, network: Network) -> tuple[reference.Circuit, reference.Network]:
    """The same circuit and network for `reference`, in float64."""
    exc, inh = (
        reference.Activation(float(phi.beta), float(phi.gamma))
        for phi in (circuit.excitatory, circuit.inhibitory)
    )
    numbers = {name: float(getattr(circuit, name)) for name in _NUMBERS}
    plain = jax.tree.map(lambda x: np.array(x, np.float64), network)
    return (
        reference.Circuit(exc, inh, loss=circuit.loss, **numbers),
        reference.Network(list(plain.weights), list(plain.biases), plain.readout),
    )


def from_reference(
    circuit: reference.Circuit, network: reference.Network, dtype: str = "float32"
) -> tuple[Circuit, Network]:
    """The same circuit and network for `eqx_impl`. Computing in float64 needs `jax.enable_x64`."""
    exc, inh = (Activation(*map(float, phi)) for phi in (circuit.excitatory, circuit.inhibitory))
    numbers = {name: float(getattr(circuit, name)) for name in _NUMBERS}
    weights, biases, readout = jax.tree.map(lambda x: np.array(x, dtype), network)
    return (
        Circuit(exc, inh, loss=circuit.loss, **numbers),
        Network(tuple(weights), tuple(biases), readout),
    )
