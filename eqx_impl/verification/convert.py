"""Parameters from one implementation to the other."""

import dataclasses
from typing import Any

import jax
import numpy as np

import reference

from .._support.errors import InputError
from .._support.flags import Values
from ..activation import Activation
from ..cells.assembly import Assembly
from ..cells.pair import Pair
from ..connections.convolution import Convolution
from ..connections.dense import Dense
from ..dynamics import Circuit, Network
from .cases import Case

_NUMBERS = ("tau_exc", "tau_inh", "tau_control", "k_p", "k_i")


def to_reference(circuit: Circuit, network: Network) -> tuple[reference.Circuit, reference.Network]:
    """The same circuit and network for `reference`.

    Args:
        circuit: The paper's circuit, with dense layers of pairs.
        network: Its weights.

    Returns:
        The reference's `Circuit` and `Network`, in float64.
    """
    cells: Any = circuit.excitatory, circuit.inhibitory
    parts = {type(part) for part in (*cells, circuit.microcircuit, *circuit.connections)}
    if others := parts - {Activation, Pair, Dense}:
        raise InputError(f"The paper's reference has no {min(part.__name__ for part in others)}.")
    if circuit.tau_readout is not None:
        raise InputError("The paper's reference has no slow readout.")
    exc, inh = (reference.Activation(float(phi.beta), float(phi.gamma)) for phi in cells)
    numbers: Values = {name: float(getattr(circuit, name)) for name in _NUMBERS}
    plain = jax.tree.map(lambda x: np.array(x, np.float64), network)
    return (
        reference.Circuit(exc, inh, loss=circuit.loss, **numbers),
        reference.Network(list(plain.weights), list(plain.biases), plain.readout),
    )


def from_case(case: Case, dtype: str = "float64") -> tuple[Circuit, Network]:
    """A case's circuit and network for `eqx_impl`, with kernels in place of unrolled matrices."""
    dense = case.network.weights, case.network.biases
    sums, counts = case.folded(*dense), case.folded(*jax.tree.map(np.ones_like, dense))
    weights, biases = jax.tree.map(lambda total, n: total / np.maximum(n, 1), sums, counts)
    circuit, network = from_reference(
        case.circuit, case.network._replace(weights=weights, biases=biases), dtype
    )
    connections = tuple(Convolution(*geometry) for geometry in case.convolutions)
    cells = Assembly(case.assembly.size, float(case.assembly.kappa)) if case.assembly else Pair()
    return dataclasses.replace(circuit, microcircuit=cells, connections=connections), network


def from_reference(
    circuit: reference.Circuit, network: reference.Network, dtype: str = "float32"
) -> tuple[Circuit, Network]:
    """The reference's circuit and network, for the compiled implementation.

    Args:
        circuit: The reference's `Circuit`.
        network: The reference's `Network`.
        dtype: "float32", or "float64", which needs `jax.enable_x64`.

    Returns:
        A `Circuit` and a `Network`.
    """
    exc, inh = (Activation(*map(float, phi)) for phi in (circuit.excitatory, circuit.inhibitory))
    numbers: Values = {name: float(getattr(circuit, name)) for name in _NUMBERS}
    weights, biases, readout = jax.tree.map(lambda x: np.array(x, dtype), network)
    return (
        Circuit(exc, inh, loss=circuit.loss, **numbers),
        Network(tuple(weights), tuple(biases), readout),
    )
