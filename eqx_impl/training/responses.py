"""A trained network's answers, in chunks of one size so that one compiled program serves any."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import apply, take
from .._support.compiling import Compiled
from ..activation import HERTZ
from ..dynamics import Circuit, Inputs, Network, Outputs, State, rates, with_traced_numbers
from ..equilibrium import open_loop_state
from ..runs.checkpoint import Metrics
from ..simulation.schedule import Schedule
from ..simulation.stream import Stream
from ..simulation.system import System, by_name
from .streaming import watch

CHUNK = 250

ExcitatoryRates = Callable[[Circuit, Network, Inputs], list[Array]]


class Answers(NamedTuple):
    """Each sample's open-loop output and each layer's largest rate; a stream's mean rates in Hz."""

    outputs: np.ndarray
    peak_rates: np.ndarray
    hertz: Metrics


class Responder(Protocol):
    def answers(self, inputs: np.ndarray, seed: int) -> Answers:
        """For scaled inputs. The seed chooses any noise."""

    def prepare(self, blank: np.ndarray) -> None:
        """Start compiling for chunks like `blank`. The network may be only shapes."""


def circuit_rates(circuit: Circuit, network: Network, inputs: Inputs) -> list[Array]:
    """Each layer's excitatory rates at the open-loop steady state."""
    return [r["exc"] for r in rates(circuit, network, open_loop_state(circuit, network, inputs))]


class SteadyResponder(NamedTuple):
    """Each sample is answered by itself."""

    circuit: Circuit
    network: Network
    schedule: Schedule
    excitatory_rates: ExcitatoryRates

    def answers(self, inputs: np.ndarray, seed: int) -> Answers:
        own = with_traced_numbers(self, inputs.dtype)
        chunks = [
            take(jax.device_get(_answer(own, x)), slice(count))
            for x, count in _chunks(inputs, np.arange(len(inputs)))
        ]
        outputs, peaks = map(np.concatenate, zip(*chunks, strict=True))
        return Answers(outputs, peaks, {})

    def prepare(self, blank: np.ndarray) -> None:
        _answer.prepare(with_traced_numbers(self, blank.dtype), blank)


@Compiled
def _answer(own: SteadyResponder, inputs: Inputs) -> tuple[Outputs, Array]:
    shown = own.schedule.stimulus(0.0, inputs).shown
    r_exc = own.excitatory_rates(own.circuit, own.network, shown)
    peaks = jnp.stack([jnp.abs(rate).max(axis=1) for rate in r_exc], axis=1)
    return apply(own.network.readout, r_exc[-1]), peaks


class StreamResponder(NamedTuple):
    """The samples come in a fixed random order, lest one of the same class give the answer away."""

    system: System
    stream: Stream

    def answers(self, inputs: np.ndarray, seed: int) -> Answers:
        system, stream = with_traced_numbers(self, inputs.dtype)
        state = _start(stream, system, inputs[:1])
        order, chunks = np.random.default_rng(0).permutation(len(inputs)), []
        for number, (x, count) in enumerate(_chunks(inputs, order)):
            state, seen = watch(system, stream, state, x, np.int32(number * CHUNK), np.uint32(seed))
            outputs, layers = take(jax.device_get(seen), slice(count))
            peaks = np.stack([r["exc"].max(axis=1) for r in layers], axis=1)
            chunks.append((outputs, peaks, {n: r.mean(axis=1) for n, r in by_name(layers).items()}))
        back = np.argsort(order)
        outputs, peaks, means = jax.tree.map(lambda *x: np.concatenate(x)[back], *chunks)
        hertz: Metrics = {f"hertz_{name}": HERTZ * float(r.mean()) for name, r in means.items()}
        return Answers(outputs, peaks, hertz)

    def prepare(self, blank: np.ndarray) -> None:
        system, stream = with_traced_numbers(self, blank.dtype)
        state = _start.prepare(stream, system, blank[:1])
        watch.prepare(system, stream, state, blank, np.int32(0), np.uint32(0))


@Compiled
def _start(stream: Stream, system: System, inputs: Inputs) -> State:
    return stream.start(system, inputs)


def _chunks(inputs: np.ndarray, order: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Each is filled up with zeros, and comes with the number of its samples."""
    for rows in np.split(order, range(CHUNK, len(order), CHUNK)):
        yield np.pad(inputs[rows], [(0, CHUNK - len(rows)), *[(0, 0)] * inputs[0].ndim]), len(rows)
