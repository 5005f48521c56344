"""One circuit that sees a stimulus after another, and is never reset or solved for a steady state.

States have a batch axis of length one. The rows of a rule's `Activity` are a stimulus's steps.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from .._support.kernels import as_one_kernel
from ..dynamics import Inputs, Network, Outputs, Signals, State, constrained
from ..plasticity import Activity, readout_rule
from ..synapses import LearnerState
from .noise import random_numbers
from .schedule import NO_SCHEDULE, Schedule
from .stepping import step
from .system import System


class Plasticity(NamedTuple):
    """For each array of the network, its learning rate and its decay for one stimulus."""

    rates: Network
    decays: Network

    def applied(self, system: System, change: Network, share: ArrayLike) -> Network:
        """The system's weights after that `share` of a stimulus's change and decay."""
        each = system.network, change, self.rates, self.decays
        moved = jax.tree.map(lambda w, dw, rate, decay: w + share * (rate * dw - decay * w), *each)
        return constrained(system.circuit, moved)


class Summary(NamedTuple):
    """A stimulus's answer, each population's mean rates and, if it learned, each layer's post."""

    answer: Array
    rates: list[dict[str, Array]]
    posts: tuple[Array, ...] = ()


class History(NamedTuple):
    """What happened in each step of a stimulus. Only what is used of it is ever computed."""

    signals: Signals
    output: Float[Array, "steps outputs"]
    spikes: dict[str, Array]
    summary: Summary = None  # type: ignore[assignment]


class Stream(eqx.Module):
    """A stimulus is shown in steps of `dt`, and its target comes after `waiting` of them.

    `onsets` has the time at which each step begins, for the `schedule`. The weights change once at
    the end of a stimulus, or else in `every_step`.
    """

    onsets: Float[np.ndarray, " steps"]
    dt: float
    waiting: int = eqx.field(static=True)
    every_step: bool = eqx.field(default=False, static=True)
    schedule: Schedule = NO_SCHEDULE

    @property
    def taught(self) -> int:
        """The number of steps with a target."""
        return len(self.onsets) - self.waiting

    def before(self, inputs: Inputs) -> Inputs:
        """What reaches the first layer just before an experiment on these samples."""
        return inputs

    def start(self, system: System, inputs: Inputs) -> State:
        """The state before the first stimulus, which has the shape of these inputs."""
        return system.zero_state(inputs)

    def show(
        self,
        system: System,
        state: State,
        inputs: Inputs,
        targets: Outputs | None,
        key: PRNGKeyArray,
        plasticity: Plasticity | None = None,
        speed: ArrayLike = 1.0,
    ) -> tuple[System, State, History]:
        """Show one stimulus. With `plasticity`, its rates and decays are multiplied by `speed`."""
        each_step = plasticity if self.every_step else None
        first_drive = None if each_step else self.schedule.constant_drive(system, inputs)
        # One call for a whole stimulus is much faster than one in each step.
        random = random_numbers(system, key, len(self.onsets), inputs, self.schedule.variances)
        Carry = tuple[State, Network | None]

        def stretch(start: Carry, steps: Array, targets: Outputs | None) -> tuple[Carry, History]:
            def advance(carry: Carry, n: Array) -> tuple[Carry, History]:
                state, network = carry
                now = dataclasses.replace(system, network=network or system.network)
                stimulus = self.schedule.stimulus(jnp.asarray(self.onsets)[n], inputs, targets)
                drawn = {name: x[n][None] for name, x in random.items()}
                stimulus = dataclasses.replace(stimulus, first_drive=first_drive, random=drawn)
                after, spikes = step(now, state, stimulus, self.dt)
                if each_step:
                    network = each_step.applied(
                        now, now.changes(state, stimulus), speed / self.taught
                    )
                seen = History(now.signals(state, stimulus), state.output, spikes)
                return (after, network), jax.tree.map(lambda x: x[0], seen)

            return as_one_kernel(lambda: jax.lax.scan(advance, start, steps))

        steps = jnp.arange(len(self.onsets))
        start = state, system.network if each_step else None
        middle, early = stretch(start, steps[: self.waiting], None)
        (state, network), late = stretch(middle, steps[self.waiting :], targets)
        history = jax.tree.map(lambda *parts: jnp.concatenate(parts), early, late)
        each = zip(history.signals.layers, system.sizes, strict=True)
        rates = [{name: layer.r[name].mean(axis=0) for name in names} for layer, names in each]
        summary = Summary(self.while_taught(history.output)[0], rates)
        if plasticity:
            change, memory, posts = self._changes(system, history, inputs)
            summary = summary._replace(posts=posts)
            network = network or plasticity.applied(system, change, speed)
            system = dataclasses.replace(system, network=network, memory=memory)
        return system, state, history._replace(summary=summary)

    def while_taught(self, x: Float[Array, "steps n"]) -> Float[Array, "1 n"]:
        """The mean from the target's time on. That of the output is the stream's answer."""
        return x[self.waiting :].mean(axis=0, keepdims=True)

    def _activities(self, system: System, history: History, inputs: Inputs) -> list[Activity]:
        """What each layer's rule sees of a whole stimulus."""
        layers = [
            dataclasses.replace(layer, mean_pre=self.while_taught(layer.r_pre))
            for layer in system.activities(history.signals.layers)
        ]
        if (constant := self.schedule.constant_drive(system, inputs)) is not None:
            layers[0] = dataclasses.replace(
                layers[0],
                r_pre=jnp.broadcast_to(inputs, layers[0].r_pre.shape),
                drive=jnp.broadcast_to(constant, layers[0].drive.shape),
                mean_pre=inputs,
                pre_is_constant=True,
            )
        return layers

    def _changes(
        self, system: System, history: History, inputs: Inputs
    ) -> tuple[Network, LearnerState, tuple[Array, ...]]:
        control, last = history.signals.control, history.signals.layers[-1].r["exc"]
        readout = readout_rule(control.mean(axis=0, keepdims=True), self.while_taught(last))
        layers = self._activities(system, history, inputs)
        change, memory = system.apply_rules(layers, readout)
        posts = tuple(system.mean_post(layer, i) for i, layer in enumerate(layers))
        # A rule's mean over all steps becomes its sum over the number of taught ones.
        change, posts = jax.tree.map(lambda x: len(self.onsets) / self.taught * x, (change, posts))
        return change, memory, posts
