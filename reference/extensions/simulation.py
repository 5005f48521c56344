"""An experiment: let time run in Euler steps, while currents are injected and rates are clamped."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..activation import Vector
from ..dynamics import Circuit, Controller, Network, control_signal, output_error
from .microcircuit import Cells, Microcircuit


class State(NamedTuple):
    """Each layer's potentials, the output y, and the controller's c_int."""

    layers: list[Cells]
    output: Vector
    integral: Vector


class Setup(NamedTuple):
    """What the experimenter does at one time. Keys are (layer, population); NaN is no clamp."""

    currents: dict[tuple[int, str], Vector]
    clamps: dict[tuple[int, str], Vector]
    controller: Controller | None = None


def advanced(
    circuit: Circuit,
    network: Network,
    layers: Sequence[Microcircuit],
    inputs: Vector,
    state: State,
    setup: Setup,
    dt: float,
) -> State:
    """The state one step later."""
    error = control = np.zeros_like(state.output)
    feedback = [np.zeros(layer.sizes["inh"]) for layer in layers]
    if setup.controller:
        error = output_error(circuit.loss, state.output, setup.controller.targets)
        control = control_signal(circuit, error, state.integral)
        feedback = setup.controller.currents(control)

    moved, below = [], inputs
    for i, (layer, u) in enumerate(zip(layers, state.layers, strict=True)):
        r = layer.rates(u)
        for name in r:
            held = setup.clamps.get((i, name), np.nan)
            r[name] = np.where(np.isnan(held), r[name], held)
        change = layer.change(u, r, network.weights[i] @ below + network.biases[i], feedback[i])
        total = {name: change[name] + setup.currents.get((i, name), 0) for name in u}
        moved.append({name: u[name] + dt / layer.taus[name] * total[name] for name in u})
        below = r["exc"]

    return State(
        moved,
        state.output + dt / circuit.tau_exc * (-state.output + network.readout @ below + control),
        state.integral + dt / circuit.tau_control * (-state.integral + error),
    )


def simulate(
    circuit: Circuit,
    network: Network,
    layers: Sequence[Microcircuit],
    inputs: Vector,
    start: State,
    protocol: Callable[[float], Setup],
    dt: float,
    steps: int,
) -> list[State]:
    """The start, and the state after each step. The protocol is read in the middle of a step."""
    states = [start]
    for n in range(steps):
        setup = protocol((n + 0.5) * dt)
        states.append(advanced(circuit, network, layers, inputs, states[-1], setup, dt))
    return states
