"""What every simulation does in an instant: close or open the loop, and let cells fire."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._roots import Populations
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Network,
    Outputs,
    State,
    driven_field,
    error_and_control,
    microcircuits,
)


class Instant(NamedTuple):
    """The circuit at one time."""

    circuit: Circuit
    network: Network
    inputs: Inputs
    state: State
    sent: Sequence[Populations]


def switched_velocity(
    circuit: Circuit,
    network: Network,
    first_drive: Array,
    controller: Controller | None,
    closed: Any,
    state: State,
    sent: Sequence[Populations],
) -> tuple[State, Outputs]:
    """The state's velocity, and c. Unless the loop is `closed`, e and c are 0."""
    gated = dataclasses.replace(circuit, k_p=closed * circuit.k_p, k_i=closed * circuit.k_i)
    d = driven_field(gated, network, first_drive, controller)(state, sent)
    integral = jnp.where(closed, d.integral, -state.integral / circuit.tau_control)
    return dataclasses.replace(d, integral=integral), error_and_control(gated, state, controller)[1]


def fired(circuit: Circuit, network: Network, state: State) -> tuple[State, Sequence[Populations]]:
    """The state after the spikes of a time step, and each layer's counts of them."""
    each = zip(microcircuits(circuit, network), state.layers, strict=True)
    layers, spikes = zip(*(cells.fire(u) for cells, u in each), strict=True)
    return State.of(layers, state.output, state.integral), spikes


def by_layer(prefix: str, layers: Sequence[Populations]) -> dict[str, Array]:
    """Each population under a name such as exc_1."""
    each = ((name, n, x) for n, layer in enumerate(layers, 1) for name, x in layer.items())
    return {f"{prefix}{name}_{n}": x for name, n, x in each if not name.startswith("_")}
