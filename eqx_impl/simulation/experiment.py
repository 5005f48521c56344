"""Move a circuit through a schedule, and record it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linalg import take
from .._roots import Populations
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Layers,
    Network,
    State,
    constrained,
    drive,
    driven_field,
    error_and_control,
    rates,
    time_constants,
)
from ..learning import layer_activities, mean_changes
from ..plasticity import readout_rule
from .schedule import Schedule
from .stepping import Adaptive, FixedStep, euler

_LOOK_AHEAD = 1e-3  # Seconds within which a weight is slowed down before a bound.


class Plasticity(NamedTuple):
    """τ dW/dt is the rules' ΔW. Their slow states and the tangents stay as they are."""

    rules: Any
    states: tuple[PyTree, ...]
    tangents: Layers
    tau: Any


class Preparation(NamedTuple):
    """The circuit and the samples that an experiment is done on."""

    circuit: Circuit
    network: Network
    inputs: Inputs
    start: State
    controller: Controller | None = None
    plasticity: Plasticity | None = None


def variables(state: State, sent: Sequence[Populations], control: Array) -> dict[str, Array]:
    """All that can be recorded, by name."""
    named = {"output": state.output, "control": control}
    for prefix, layers in (("", sent), ("u_", state.layers)):
        for number, layer in enumerate(layers, 1):
            named |= {f"{prefix}{name}_{number}": x for name, x in layer.items()}
    return named


def run_experiment(
    on: Preparation, schedule: Schedule, stepper: Adaptive | FixedStep, names: Sequence[str]
) -> tuple[dict[str, Array], Network | None]:
    """The named variables as (samples, intervals, cells), and each sample's change of weights."""
    if on.plasticity is None:
        return _run(on, schedule, stepper, names)
    plasticity = on.plasticity
    tangents = jax.tree.map(lambda r, u: r + jnp.zeros_like(u), plasticity.tangents, on.start.u_inh)

    def alone(sample: Array) -> tuple[dict[str, Array], Network | None]:
        inputs, start, own = take((on.inputs, on.start, tangents), sample)
        controller = on.controller and on.controller.take(sample)
        one = Preparation(*on[:2], inputs, start, controller, plasticity._replace(tangents=own))
        traces, change = _run(one, schedule, stepper, names)
        return take(traces, 0), change

    return jax.lax.map(alone, jnp.arange(len(on.inputs))[:, None])


def _run(
    on: Preparation, schedule: Schedule, stepper: Adaptive | FixedStep, names: Sequence[str]
) -> tuple[dict[str, Array], Network | None]:
    circuit, plasticity = on.circuit, on.plasticity
    first_drive = drive(circuit, on.network, 0, on.inputs)
    taus = time_constants(circuit, on.network, on.start).layers

    def interval(moving: tuple[State, Any], at: Any) -> tuple[Any, Any]:
        index, length = at
        clamps, stimuli = (
            [{name: switches.at(index) for name, switches in layer.items()} for layer in layers]
            for layers in (schedule.clamps, schedule.stimuli)
        )
        closed: Any = schedule.control.at(index)[0][0]
        gated = dataclasses.replace(circuit, k_p=closed * circuit.k_p, k_i=closed * circuit.k_i)

        def read(state: State, change: Network | None) -> tuple[Network, Any, Array]:
            network = euler(on.network, change, 1) if change else on.network
            each = zip(rates(circuit, network, state), clamps, strict=True)
            sent = [r | {n: jnp.where(*held[n], r[n]) for n in held} for r, held in each]
            return network, sent, error_and_control(gated, state, on.controller)[1]

        def field(moving: tuple[State, Any]) -> tuple[State, Any]:
            state, (network, sent, control) = moving[0], read(*moving)
            first = drive(circuit, network, 0, on.inputs) if plasticity else first_drive
            d = driven_field(gated, network, first, on.controller)(state, sent)
            layers = [
                du | {name: du[name] + current / tau[name] for name, (_, current) in given.items()}
                for du, given, tau in zip(d.layers, stimuli, taus, strict=True)
            ]
            # While the loop is open the controller sees no error, and its integral leaks away.
            integral = jnp.where(closed, d.integral, -state.integral / circuit.tau_control)
            d = State.of(layers, d.output, integral)
            if plasticity is None:
                return d, None
            seen = layer_activities(
                circuit, network, on.inputs, state, plasticity.tangents, None, sent
            )
            readout = readout_rule(control, sent[-1]["exc"])
            change, _ = mean_changes(circuit, plasticity.rules, seen, readout, plasticity.states)
            speed = schedule.plasticity.at(index)[0][0] / plasticity.tau
            return d, _within_bounds(circuit, network, jax.tree.map(lambda x: speed * x, change))

        named = variables(moving[0], *read(*moving)[1:])
        return stepper.advance(field, moving, length), {name: named[name] for name in names}

    # The change is kept apart from the weights, in whose last digits it would be lost.
    unchanged = jax.tree.map(jnp.zeros_like, on.network) if plasticity else None
    intervals = jnp.arange(len(schedule.lengths)), schedule.lengths
    (_, change), traces = jax.lax.scan(interval, (on.start, unchanged), intervals)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), traces), change


def _within_bounds(circuit: Circuit, network: Network, velocity: Network) -> Network:
    ahead = euler(network, velocity, _LOOK_AHEAD)
    excess = jax.tree.map(jnp.subtract, ahead, constrained(circuit, ahead))
    return euler(velocity, excess, -1 / _LOOK_AHEAD)
