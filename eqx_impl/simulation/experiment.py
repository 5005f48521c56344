"""Move a circuit through a schedule, and record it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._linalg import euler, take
from .._roots import Populations
from ..dynamics import (
    Circuit,
    Controller,
    Inputs,
    Layers,
    Network,
    Outputs,
    State,
    constrained,
    drive,
    microcircuits,
    time_constants,
)
from ..learning import Learner, layer_activities
from ..plasticity import readout_rule
from .motion import Instant, by_layer, fired, switched_velocity
from .schedule import Schedule
from .stepping import Adaptive, FixedStep

_LOOK_AHEAD = 1e-3  # Seconds within which a weight is slowed down before a bound.


class Teacher(Protocol):
    """The control and the plasticity that a protocol can switch on."""

    def controller(self, now: Instant) -> Controller:
        """The targets and the feedback."""

    def changes(self, now: Instant, control: Outputs) -> Network:
        """τ dW/dt."""

    def take(self, samples: Array) -> "Teacher":
        """That of some of the samples."""


class RestingTeacher(NamedTuple):
    """Q, the tangents and the rules' slow states stay as they were at the open-loop rest."""

    fixed: Controller
    learner: Learner
    states: tuple[PyTree, ...]
    tangents: Layers

    def controller(self, now: Instant) -> Controller:
        return self.fixed

    def changes(self, now: Instant, control: Outputs) -> Network:
        seen = layer_activities(*now[:4], self.tangents, None, now.sent)
        readout = readout_rule(control, now.sent[-1]["exc"])
        return self.learner.changes(now.circuit, now.network, seen, readout, self.states)[0]

    def take(self, samples: Array) -> "RestingTeacher":
        return self._replace(fixed=self.fixed.take(samples), tangents=take(self.tangents, samples))


class Preparation(NamedTuple):
    """The circuit and the samples of an experiment. With `tau_weights` the weights can move.

    `afferents` turn the inputs into spikes.
    """

    circuit: Circuit
    network: Network
    inputs: Inputs
    start: State
    teacher: Teacher | None = None
    tau_weights: Any = None
    afferents: Any = None


def variables(state: State, sent: Sequence[Populations], control: Array) -> dict[str, Array]:
    """All that can be recorded, by name."""
    named = {"output": state.output, "control": control}
    return named | by_layer("", sent) | by_layer("u_", state.layers)


def run_experiment(
    on: Preparation, schedule: Schedule, stepper: Adaptive | FixedStep, names: Sequence[str]
) -> tuple[dict[str, Array], Network | None]:
    """The named variables as (samples, intervals, cells), and each sample's change of weights.

    Cells fire at the end of an interval, and `spikes_exc_1` and so on count that.
    """
    if on.tau_weights is None:
        return _run(on, schedule, stepper, names)

    def alone(sample: Array) -> tuple[dict[str, Array], Network | None]:
        inputs, start = take((on.inputs, on.start), sample)
        one = on._replace(
            inputs=inputs, start=start, teacher=on.teacher and on.teacher.take(sample)
        )
        traces, change = _run(one, schedule, stepper, names)
        return take(traces, 0), change

    return jax.lax.map(alone, jnp.arange(len(on.inputs))[:, None])


def _run(
    on: Preparation, schedule: Schedule, stepper: Adaptive | FixedStep, names: Sequence[str]
) -> tuple[dict[str, Array], Network | None]:
    circuit, teacher, plastic = on.circuit, on.teacher, on.tau_weights is not None
    steady = drive(circuit, on.network, 0, on.inputs)
    taus = time_constants(circuit, on.network, on.start).layers

    def interval(carry: tuple[State, Any, Any], at: Any) -> tuple[Any, Any]:
        (index, length), train = at, carry[2]
        inputs = train.synapse if on.afferents else on.inputs
        clamps, stimuli = (
            [{name: switches.at(index) for name, switches in layer.items()} for layer in layers]
            for layers in (schedule.clamps, schedule.stimuli)
        )

        def read(state: State, change: Network | None) -> tuple[Instant, State, Outputs]:
            network, sent = euler(on.network, change, 1) if change else on.network, []
            for cells, u, held in zip(
                microcircuits(circuit, network), state.layers, clamps, strict=True
            ):
                sent.append(cells.rates(u))
                for name in held:
                    sent[-1] = cells.clamp(sent[-1], name, *held[name])
            now = Instant(circuit, network, inputs, state, sent)
            first = drive(circuit, network, 0, inputs) if plastic or on.afferents else steady
            controller = teacher.controller(now) if teacher else None
            closed = schedule.control.at(index)[0][0]
            return now, *switched_velocity(circuit, network, first, controller, closed, state, sent)

        def field(moving: tuple[State, Any]) -> tuple[State, Any]:
            now, d, control = read(*moving)
            layers = [
                du | {name: du[name] + current / tau[name] for name, (_, current) in given.items()}
                for du, given, tau in zip(d.layers, stimuli, taus, strict=True)
            ]
            d = State.of(layers, d.output, d.integral)
            if not (plastic and teacher):
                return d, None
            speed = schedule.plasticity.at(index)[0][0] / on.tau_weights
            change = jax.tree.map(lambda x: speed * x, teacher.changes(now, control))
            return d, _within_bounds(circuit, now.network, change)

        now, _, control = read(*carry[:2])
        state, change = stepper.advance(field, carry[:2], length)
        state, counts = fired(circuit, on.network, state)
        spikes = by_layer("spikes_", counts)
        if on.afferents:
            train, spikes["spikes_input"] = on.afferents.step(train, on.inputs, length)
        named = variables(now.state, now.sent, control)
        recorded = {name: named[name] for name in names}
        return (state, change, train), recorded | {n: x.astype("int16") for n, x in spikes.items()}

    # The change is kept apart from the weights, in whose last digits it would be lost.
    unchanged = jax.tree.map(jnp.zeros_like, on.network) if plastic else None
    start = on.start, unchanged, on.afferents and on.afferents.start(on.inputs)
    intervals = jnp.arange(len(schedule.lengths)), schedule.lengths
    (_, change, _), traces = jax.lax.scan(interval, start, intervals)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), traces), change


def _within_bounds(circuit: Circuit, network: Network, velocity: Network) -> Network:
    ahead = euler(network, velocity, _LOOK_AHEAD)
    excess = jax.tree.map(jnp.subtract, ahead, constrained(circuit, ahead))
    return euler(velocity, excess, -1 / _LOOK_AHEAD)
