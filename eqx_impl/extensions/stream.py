"""One circuit that sees a stimulus after another, and is never reset or solved for its rest.

Its microcircuits are `Traced`. States have a batch axis, of length one in a stream.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import euler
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
    rates,
    resting_state,
)
from ..plasticity import readout_rule
from ..simulation.motion import Instant, fired, switched_velocity
from .layered import Pathway
from .spikes import SpikingInputs, Train


class Living(eqx.Module):
    """All that one stimulus leaves to the next, but for the weights."""

    state: State
    inputs: Train | None


class Signals(NamedTuple):
    """What the synapses and an observer see: in an instant, or summed over time."""

    post: Layers
    inputs: Any  # Steady ones are left out of the sums.
    sent: Sequence[Populations]
    control: Outputs
    output: Outputs


class Plasticity(NamedTuple):
    """For each array of the network, its learning rate and its decay for one stimulus."""

    rates: Network
    decays: Network

    def applied(self, circuit: Circuit, network: Network, change: Network, share: Any) -> Network:
        """The network after that `share` of a stimulus's change and decay."""
        each = network, change, self.rates, self.decays
        moved = jax.tree.map(lambda w, dw, rate, decay: w + share * (rate * dw - decay * w), *each)
        return constrained(circuit, moved)


class _Live(eqx.Module):
    """Each layer gets the present `post` of the one above, and the top one gets c."""

    pathway: Pathway
    post: Layers
    scale: tuple[Any, ...]

    def to_units(self, x: Outputs) -> Layers:
        each = enumerate(zip(self.scale, (*self.post[1:], x), strict=True))
        return tuple(scale * self.pathway.down(layer, signal) for layer, (scale, signal) in each)


class Stream(eqx.Module):
    """A stimulus lasts `waiting` Euler steps without its target, and then `taught` steps with it.

    `scale` multiplies each layer's feedback: α at the top. Unless `every_step`, the synapses sum
    their two factors over a stimulus, and change once at its end.
    """

    scale: tuple[Any, ...]
    step: float = 0.001
    waiting: int = eqx.field(default=70, static=True)
    taught: int = eqx.field(default=80, static=True)
    every_step: bool = eqx.field(default=False, static=True)
    afferents: SpikingInputs | None = None

    def start(self, circuit: Circuit, network: Network, like: Inputs) -> Living:
        """Every potential at zero."""
        inputs = self.afferents.start(jnp.zeros_like(like)) if self.afferents else None
        return Living(resting_state(circuit, network, len(like)), inputs)

    def controller(
        self, circuit: Circuit, network: Network, post: Layers, targets: Outputs
    ) -> Controller:
        """The feedback of this instant."""
        live: Any = _Live(Pathway.of(circuit, network), post, self.scale)
        return Controller(targets, (live,))

    def post(
        self, circuit: Circuit, network: Network, state: State, sent: Sequence[Populations]
    ) -> Layers:
        """The postsynaptic factor in each excitatory cell."""
        layers: Any = microcircuits(circuit, network)
        return tuple(c.post(u, r) for c, u, r in zip(layers, state.layers, sent, strict=True))

    def changes(self, circuit: Circuit, network: Network, seen: Signals) -> Network:
        """post · preᵀ at every synapse, forwards and backwards alike."""
        pre = seen.inputs, *(r["exc"] for r in seen.sent)
        each = (circuit.connection(i).hebbian(post, pre[i]) for i, post in enumerate(seen.post))
        weights, biases = zip(*each, strict=True)
        readout, local = readout_rule(seen.control, pre[-1]), network.local
        return Network(
            weights, biases, readout, jax.tree.map(jnp.zeros_like, local), (*weights[1:], readout)
        )

    def show(
        self,
        circuit: Circuit,
        network: Network,
        living: Living,
        inputs: Inputs,
        targets: Outputs | None = None,
        plasticity: Plasticity | None = None,
        speed: Any = 1.0,
    ) -> tuple[Network, Living, Signals, Sequence[Populations]]:
        """Live through one stimulus. Also the signals' means when taught, and the mean rates."""
        moving = plasticity if self.every_step else None
        steady = drive(circuit, network, 0, inputs)
        goal = jnp.zeros_like(living.state.output) if targets is None else targets

        def instant(now: Network, living: Living, closed: bool) -> tuple[Living, Signals]:
            state, r_in = living.state, living.inputs.synapse if living.inputs else inputs
            first = drive(circuit, now, 0, r_in) if moving or self.afferents else steady
            sent = rates(circuit, now, state)
            post = self.post(circuit, now, state, sent)
            controller = self.controller(circuit, now, post, goal)
            d, control = switched_velocity(circuit, now, first, controller, closed, state, sent)
            after = fired(circuit, now, euler(state, d, self.step))[0]
            train: Any = living.inputs
            train = self.afferents and self.afferents.step(train, inputs, self.step)[0]
            return Living(after, train), Signals(post, r_in, sent, control, state.output)

        def stretch(start: tuple[Any, Living], steps: int, closed: bool) -> tuple[Any, Signals]:
            def step(_: Array, carry: Any) -> Any:
                (changed, living), sums = carry
                living, seen = instant(changed or network, living, closed)
                if moving:
                    change = self.changes(circuit, changed, seen)
                    changed = moving.applied(circuit, changed, change, speed / self.taught)
                seen = seen if self.afferents else seen._replace(inputs=None)
                return (changed, living), euler(sums, seen, 1)

            blank = jax.eval_shape(lambda: instant(network, living, closed)[1])
            blank = blank if self.afferents else blank._replace(inputs=None)
            return jax.lax.fori_loop(0, steps, step, (start, jax.tree.map(jnp.zeros_like, blank)))

        middle, early = stretch((network if moving else None, living), self.waiting, False)
        (changed, living), late = stretch(middle, self.taught, targets is not None)
        whole = euler(early, late, 1)
        # `post` counts from the first step on, and the presynaptic rate only while taught.
        seen = jax.tree.map(lambda x: x / self.taught, late._replace(post=whole.post))
        seen = seen if self.afferents else seen._replace(inputs=inputs)
        if plasticity and not moving:
            changed = plasticity.applied(
                circuit, network, self.changes(circuit, network, seen), speed
            )
        mean_rates = jax.tree.map(lambda x: x / (self.waiting + self.taught), whole.sent)
        return changed or network, living, seen, mean_rates


class LiveTeacher(NamedTuple):
    """A stream's feedback and rule, for an experiment. B moves only if `reciprocal`."""

    stream: Stream
    targets: Outputs
    reciprocal: bool

    def controller(self, now: Instant) -> Controller:
        return self.stream.controller(now.circuit, now.network, self._post(now), self.targets)

    def changes(self, now: Instant, control: Outputs) -> Network:
        seen = Signals(self._post(now), now.inputs, now.sent, control, now.state.output)
        change = self.stream.changes(now.circuit, now.network, seen)
        backward = tuple(self.reciprocal * db for db in change.backward)
        return dataclasses.replace(change, backward=backward)

    def take(self, samples: Array) -> "LiveTeacher":
        return self._replace(targets=self.targets[samples])

    def _post(self, now: Instant) -> Layers:
        return self.stream.post(now.circuit, now.network, now.state, now.sent)
