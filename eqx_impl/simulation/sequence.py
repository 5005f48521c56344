"""A stream whose inputs change in time, or whose synapses remember.

A stimulus is shown in short stretches of equal length, and nothing is kept of one but its sums.
So memory does not grow with a trial's length. The rows of a rule's `Activity` are a stretch's
steps. Within a stretch, the first layer's inputs change only from one tick to the next.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._linalg import take
from .._support.kernels import as_one_kernel
from ..dynamics import Inputs, Network, Outputs, State, drive
from ..plasticity import Stretch, readout_rule
from ..synapses import LearnerState
from .noise import random_numbers
from .playback import Playback, behind_delays
from .stepping import step
from .stream import History, Plasticity, Stream, Summary
from .system import System

LONGEST_STRETCH = 128  # Steps. All that a rule sees of them should fit in a processor's cache.


class _Lesson(NamedTuple):
    """The outside's part in a stretch. `due` marks the steps in which a target is there."""

    steps: Int[Array, " steps"]
    arriving: Float[Array, "ticks synapses"]
    targets: Float[Array, "steps outputs"] | None
    due: Bool[Array, " steps"]
    random: dict[str, Array]


class SequenceStream(Stream):
    """A target that stands still comes for `lasting` steps. One in time is NaN where it is not.

    The state's `inputs` are those that are still on their way through the delays.
    """

    playback: Playback = eqx.field(kw_only=True)
    lasting: int = eqx.field(kw_only=True, static=True)
    timed_targets: bool = eqx.field(kw_only=True, static=True)

    @property
    def taught(self) -> int:
        return self.lasting

    def before(self, inputs: Inputs) -> Inputs:
        return self.playback.before(inputs)

    def start(self, system: System, inputs: Inputs) -> State:
        """At rest in silence. From zero, slow cells would take several trials to get there."""
        silence = self.before(jnp.zeros_like(inputs))
        state = jax.tree.map(
            lambda rest, zero: jnp.where(jnp.isnan(rest), zero, rest),
            *(system.steady_state(silence), system.zero_state(silence)),
        )
        if self.playback.delays == 1:
            return state
        past = self.playback.lags[-1] // self.tick(system), inputs.shape[-1]
        return dataclasses.replace(state, inputs=jnp.zeros(past, inputs.dtype))

    def tick(self, system: System) -> int:
        """For how many steps on end the first layer's inputs are sure to stay the same."""
        if system.afferents or "input" in self.schedule.clamps:
            return 1
        common = math.gcd(len(self.onsets), self.playback.frame, self.playback.spacing)
        return _largest_divisor(common, LONGEST_STRETCH)

    def stretch(self, system: System) -> int:
        """The steps of a stretch."""
        tick = self.tick(system)
        return tick * _largest_divisor(len(self.onsets) // tick, LONGEST_STRETCH // tick)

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
        length, steps = self.stretch(system), len(self.onsets)
        Carry = tuple[State, LearnerState | None, Network | None, Summary]

        def one_stretch(carry: Carry, number: Array) -> tuple[Carry, History]:
            state, memory, change, total = carry
            now = dataclasses.replace(system, memory=memory)
            own_key = jax.random.fold_in(key, number)
            steps = number * length + jnp.arange(length)
            state, lesson = self._lesson(now, state, inputs, targets, steps, own_key)
            state, history = self._moved(now, state, lesson)
            if plasticity:
                state, more, memory = self._learned(now, state, history, lesson)
                change = jax.tree.map(jnp.add, change, more)
            return (state, memory, change, self._added(total, history, steps)), history

        change = jax.tree.map(jnp.zeros_like, system.network) if plasticity else None
        memory = system.slow_state if plasticity else system.memory
        start = state, memory, change, self._empty_summary(system, inputs)
        (state, memory, change, summary), history = jax.lax.scan(
            one_stretch, start, jnp.arange(steps // length)
        )
        if plasticity:
            share = jnp.asarray(length / self._steps_with_target(targets), inputs.dtype)
            change = jax.tree.map(lambda x: share * x, change)
            network = plasticity.applied(system, change, speed)
            system = dataclasses.replace(system, network=network, memory=memory)
            summary = summary._replace(posts=change.biases)
        history = jax.tree.map(lambda x: x.reshape(steps, *x.shape[2:]), history)
        return system, state, history._replace(summary=summary)

    def _lesson(
        self,
        system: System,
        state: State,
        inputs: Inputs,
        targets: Outputs | None,
        steps: Array,
        key: PRNGKeyArray,
    ) -> tuple[State, _Lesson]:
        """What comes in these steps, and the state with the delays moved on."""
        playback, ticks = self.playback, steps[:: (tick := self.tick(system))]
        arriving = playback.shown(self.schedule, inputs[0], ticks, jnp.asarray(self.onsets)[ticks])
        if playback.delays > 1:
            line = jnp.concatenate([state.inputs, arriving])
            places = len(state.inputs) + np.arange(len(ticks))[:, None] - playback.lags // tick
            arriving = line[places].reshape(len(ticks), -1)
            state = dataclasses.replace(state, inputs=line[len(ticks) :])
        due = self._in_window(steps)
        if targets is not None:
            targets = playback.at(targets[0], steps, jnp.nan)
            due = ~jnp.isnan(targets[:, 0]) if self.timed_targets else due
            targets = jnp.nan_to_num(targets)
        random = random_numbers(system, key, len(steps), arriving, self.schedule.variances)
        return state, _Lesson(steps, arriving, targets, due, random)

    def _moved(self, system: System, state: State, lesson: _Lesson) -> tuple[State, History]:
        """Step all but what has a short cut: the delays, and the eligibility traces."""
        tick, summed = self.tick(system), system.eligibility.names if system.eligibility else ()
        system = dataclasses.replace(system, eligibility=None)
        drives = drive(system.circuit, system.network, 0, lesson.arriving)

        def advance(is_closed: bool, state: State, n: Array) -> tuple[State, History]:
            now = jax.lax.div(n, jnp.asarray(tick, n.dtype))  # With `//`, it would be no kernel.
            stimulus = self.schedule.stimulus(
                jnp.asarray(self.onsets)[lesson.steps[n]], lesson.arriving[now][None]
            )
            stimulus = dataclasses.replace(
                behind_delays(stimulus),
                targets=take(lesson.targets, (n, None)) if is_closed else None,
                control=lesson.due[n],
                first_drive=None if system.afferents else drives[now][None],
                random={name: x[n][None] for name, x in lesson.random.items()},
            )
            after, spikes = step(system, state, stimulus, self.dt)
            seen = History(system.signals(state, stimulus), state.output, spikes)
            return after, jax.tree.map(lambda x: x[0], seen)

        def stepped(is_closed: bool, state: State) -> tuple[State, History]:
            steps = jnp.arange(len(lesson.steps))
            return as_one_kernel(lambda: jax.lax.scan(partial(advance, is_closed), state, steps))

        traces = tuple({n: x for n, x in own.items() if n not in summed} for own in state.traces)
        cells = dataclasses.replace(
            state, traces=traces, inputs=state.inputs if system.afferents else None
        )
        if lesson.targets is None:
            cells, history = stepped(False, cells)
        else:  # Most stretches have no target, and are spared the controller.
            both = partial(stepped, True), partial(stepped, False)
            cells, history = jax.lax.cond(lesson.due.any(), *both, cells)
        traces = tuple(old | new for old, new in zip(state.traces, cells.traces, strict=True))
        inputs = cells.inputs if system.afferents else state.inputs
        return dataclasses.replace(cells, traces=traces, inputs=inputs), history

    def _learned(
        self, system: System, state: State, history: History, lesson: _Lesson
    ) -> tuple[State, Network, LearnerState]:
        """The state with its eligibility moved on, the mean change, and the rules' states."""
        signals, traces = history.signals, list(state.traces)
        layers = list(dataclasses.replace(system, eligibility=None).activities(signals.layers))
        by_tick = [layer.r_pre for layer in layers]
        if not system.afferents:
            by_tick[0] = lesson.arriving
            by_step = jnp.repeat(lesson.arriving, self.tick(system), axis=0)
            layers[0] = dataclasses.replace(layers[0], r_pre=by_step)
        if eligibility := system.eligibility:
            for i, (layer, cells) in enumerate(zip(layers, system.microcircuits, strict=True)):
                taus = cells.time_constants(state.layers[i])["exc"] + jnp.zeros_like(state.u_exc[i])
                stretch = Stretch(by_tick[i], traces[i], taus[0], self.dt)
                traces[i] = traces[i] | eligibility.moved(system.gate(layer, i), stretch)
                summed = partial(eligibility.summed, layer, stretch=stretch)
                layers[i] = dataclasses.replace(layer, eligible=summed)
        readout = readout_rule(signals.control, system.seen_by_readout(signals.layers[-1]))
        change, memory = system.apply_rules(layers, readout)
        return dataclasses.replace(state, traces=tuple(traces)), change, memory

    def _empty_summary(self, system: System, inputs: Inputs) -> Summary:
        frames = inputs.shape[1:2] if self.timed_targets else ()
        answer = jnp.zeros((*frames, len(system.network.readout)), inputs.dtype)
        return Summary(answer, jax.tree.map(lambda n: jnp.zeros(n, inputs.dtype), system.sizes))

    def _added(self, total: Summary, history: History, steps: Array) -> Summary:
        """With this stretch's share of the mean output and of the mean rates."""
        if self.timed_targets:
            frame = self.playback.frame
            answer = total.answer.at[steps // frame].add(history.output / frame, mode="drop")
        else:
            answered = jnp.where(self._in_window(steps)[:, None], history.output, 0)
            answer = total.answer + answered.sum(axis=0) / self.lasting
        rates = [
            {name: x + layer.r[name].sum(axis=0) / len(self.onsets) for name, x in own.items()}
            for layer, own in zip(history.signals.layers, total.rates, strict=True)
        ]
        return Summary(answer, rates)

    def _in_window(self, steps: Array) -> Array:
        return (steps >= self.waiting) & (steps < self.waiting + self.lasting)

    def _steps_with_target(self, targets: Outputs | None) -> ArrayLike:
        if targets is None or not self.timed_targets:
            return self.lasting
        return self.playback.frame * jnp.maximum(jnp.sum(~jnp.isnan(targets[0, :, 0])), 1)


def _largest_divisor(number: int, limit: int) -> int:
    return next(n for n in range(min(number, limit), 0, -1) if number % n == 0)
