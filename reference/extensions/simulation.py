"""One step in time, for any cells and any rule. A stream and an experiment are loops over it.

In a step, everything moves along its velocity. Then noise is added, and then cells fire.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..activation import Vector
from ..dynamics import Circuit, Network, control_signal, output_error
from .microcircuit import Cells, Microcircuit
from .spikes import advanced_inputs

ByPopulation = Mapping[tuple[int, str], Vector]  # The keys are (layer, population).
NONE: ByPopulation = {}


class Layer(NamedTuple):
    """What moves in a layer: potentials, the rule's traces, and each cell's refractory time."""

    u: Cells
    traces: Cells
    refractory: Cells


class State(NamedTuple):
    """The layers, the output y, the controller's c_int, and the input cells if they spike."""

    layers: list[Layer]
    output: Vector
    integral: Vector
    inputs: Cells | None = None


class Stimulus(NamedTuple):
    """What the outside does at one time. Without a target the loop is open. NaN is no clamp."""

    inputs: Vector
    target: Vector | None = None
    currents: ByPopulation = NONE
    noise: ByPopulation = NONE
    clamps: ByPopulation = NONE


class Signals(NamedTuple):
    """All that the synapses of a layer can see."""

    r_pre: Vector
    drive: Vector
    u: Cells
    r: Cells
    traces: Cells


class Rule(NamedTuple):
    """ΔW = post · preᵀ. Each trace x has a signal and a τ, and follows τ dx/dt = signal − x."""

    factors: Callable[[Signals], tuple[Vector, Vector]]
    traces: Callable[[Signals], dict[str, tuple[Vector, float]]]

    def post(self, layer: Signals) -> Vector:
        """The product of its two factors: an error, and a gate such as φE′."""
        error, gate = self.factors(layer)
        return error * gate


class System(NamedTuple):
    """`feedback` turns the layers' signals and the control signal c into each layer's current q."""

    circuit: Circuit
    network: Network
    cells: Sequence[Microcircuit]
    feedback: Callable[[list[Signals], Vector], list[Vector]]
    rules: Sequence[Rule] = ()
    tau_readout: float | None = None  # By default, τE.


def observe(
    system: System, state: State, stimulus: Stimulus
) -> tuple[list[Signals], Vector, Vector]:
    """Each layer's signals, the error e, and the control signal c."""
    error = control = np.zeros_like(state.output)
    if stimulus.target is not None:
        error = output_error(system.circuit.loss, state.output, stimulus.target)
        control = control_signal(system.circuit, error, state.integral)

    layers, r_pre = [], state.inputs["synapse"] if state.inputs else stimulus.inputs
    for i, (cells, layer) in enumerate(zip(system.cells, state.layers, strict=True)):
        r = cells.rates(layer.u)
        for name in r:
            held = stimulus.clamps.get((i, name), np.nan)
            r[name] = np.where(np.isnan(held), r[name], held)
        drive = system.network.weights[i] @ r_pre + system.network.biases[i]
        layers.append(Signals(r_pre, drive, layer.u, r, layer.traces))
        r_pre = r["exc"]
    return layers, error, control


def step(
    system: System,
    state: State,
    stimulus: Stimulus,
    dt: float,
    normal: ByPopulation = NONE,
    uniform: Vector | None = None,
) -> tuple[State, list[Cells]]:
    """The next state, and each layer's spikes.

    `normal` has this step's standard normal numbers, and `uniform` makes input cells Poisson.
    """
    seen, error, control = observe(system, state, stimulus)
    feedback = system.feedback(seen, control)

    layers, spikes = [], []
    for i, (cells, layer) in enumerate(zip(system.cells, state.layers, strict=True)):
        change = cells.change(layer.u, seen[i].r, seen[i].drive, feedback[i])
        u = {}
        for name, old in layer.u.items():
            share = dt / cells.taus[name]
            u[name] = old + share * (change[name] + stimulus.currents.get((i, name), 0))
            # The leak takes away 1 − (1 − dt/τ)² of the variance σ², and the noise puts it back.
            variance = cells.noise.get(name, 0) ** 2 + stimulus.noise.get((i, name), 0) ** 2
            if np.any(variance):
                u[name] += np.sqrt(variance * (1 - (1 - share) ** 2)) * normal[i, name]

        u, fired, refractory = fire(cells, layer, u, dt)
        traces = {
            name: layer.traces[name] + dt / tau * (signal - layer.traces[name])
            for name, (signal, tau) in (
                system.rules[i].traces(seen[i]) if system.rules else {}
            ).items()
        }
        layers.append(Layer(u, traces, refractory))
        spikes.append(fired)

    readout = system.network.readout @ seen[-1].r["exc"]
    tau_readout = system.tau_readout or system.circuit.tau_exc
    output = state.output + dt / tau_readout * (-state.output + readout + control)
    integral = state.integral + dt / system.circuit.tau_control * (-state.integral + error)
    inputs = advanced_inputs(state.inputs, stimulus.inputs, dt, uniform) if state.inputs else None
    return State(layers, output, integral, inputs), spikes


def fire(cells: Microcircuit, before: Layer, u: Cells, dt: float) -> tuple[Cells, Cells, Cells]:
    """The potentials after any spikes, the spikes, and the refractory time that is left.

    A refractory cell cannot reach its threshold, and keeps the potential that it had.
    """
    is_held = {name: left > dt / 2 for name, left in before.refractory.items()}
    u, spikes = cells.fire(
        u | {name: np.where(held, -np.inf, u[name]) for name, held in is_held.items()}
    )
    refractory = {}
    for name, held in is_held.items():
        u[name] = np.where(held, before.u[name], u[name])
        left = np.maximum(before.refractory[name] - dt, 0)
        refractory[name] = np.where(spikes[name] > 0, cells.refractory[name], left)
    return u, spikes, refractory
