"""A stream: stimulus follows stimulus, nothing is reset, and plasticity is always on.

In motion rᴵ lags behind rᴱ, and the paper's rule would take that lag for an error. So a synapse
compares inhibition with a trace r̄ of its cell's rate, which lags just as much:

    τI dr̄/dt = rᴱ − r̄,     post = (r̄ − rᴵ/βI − γI) ⊙ φE′(uᴱ)

With straight interneurons `post` is zero until feedback arrives. It also is the signal that
descends through the backward weights B.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit, Network
from .assembly import Assembly
from .microcircuit import Microcircuit
from .simulation import Rule, Signals, State, Stimulus, System, observe, step
from .spikes import TAU_SYNAPSE


def trace_rule(circuit: Circuit, assembly: Assembly, spiking: Sequence[str] = ()) -> Rule:
    """The rule above, for a layer in which those populations spike."""
    exc, inh = circuit.excitatory, circuit.inhibitory

    def traces(layer: Signals) -> dict[str, tuple[Vector, float]]:
        kept = {
            "excitation_trace": (assembly.spread(assembly.mean(layer.r["exc"])), circuit.tau_inh)
        }
        if "inh" in spiking:  # Inhibition then passes a synapse, so r̄ must pass one too.
            kept["synapse_trace"] = layer.traces["excitation_trace"], TAU_SYNAPSE
        if spiking:  # uᴱ then jumps together with the error, and would bias it. The drive does not.
            kept["drive_trace"] = layer.drive, circuit.tau_exc
        return kept

    def factors(layer: Signals) -> tuple[Vector, Vector]:
        trace = layer.traces["synapse_trace" if "inh" in spiking else "excitation_trace"]
        potential = (
            layer.traces["drive_trace"] - inh.rate(np.zeros(1)) if spiking else layer.u["exc"]
        )
        error = trace - assembly.spread(layer.r["inh"]) / inh.beta - inh.gamma
        return error, exc.slope(potential)

    return Rule(factors, traces)


class Stream(NamedTuple):
    """The circuit, a stimulus's steps without and with its target, and how fast weights move."""

    circuit: Circuit
    cells: Sequence[Microcircuit]
    rule: Rule
    assembly: Assembly = Assembly()
    alpha: float = 1.0
    dt: float = 0.001
    waiting: int = 70
    taught: int = 80
    rate: float = 1.0
    readout_rate: float = 0.05
    decay: float = 1e-5
    every_step: bool = False


class StreamState(NamedTuple):
    """What one stimulus leaves to the next."""

    network: Network
    backward: list[Matrix]
    state: State


def as_system(stream: Stream, now: StreamState) -> System:
    """The top layer gets α c as its feedback, and each other layer the post above it."""

    def feedback(layers: list[Signals], control: Vector) -> list[Vector]:
        from_above = [*map(stream.rule.post, layers[1:]), stream.alpha * control]
        return [
            stream.assembly.mean(b.T @ x) for b, x in zip(now.backward, from_above, strict=True)
        ]

    rules = [stream.rule] * len(stream.cells)
    return System(stream.circuit, now.network, stream.cells, feedback, rules)


def learned(
    stream: Stream, now: StreamState, post: list[Vector], pre: list[Vector], share: float
) -> StreamState:
    """Every W and B gains its post · preᵀ, and all but the first layer's decay."""
    rates = [*[stream.rate / stream.alpha] * len(stream.cells), stream.readout_rate]
    post = [share * rate * factor for rate, factor in zip(rates, post, strict=True)]
    first, *changes = map(np.outer, post, pre)

    def moved(matrices: list[Matrix]) -> list[Matrix]:
        return [
            (1 - share * stream.decay) * w + dw for w, dw in zip(matrices, changes, strict=True)
        ]

    weights, biases, readout = now.network
    *above, readout = moved([*weights[1:], readout])
    network = Network([weights[0] + first, *above], list(map(np.add, biases, post)), readout)
    return StreamState(network, moved(now.backward), now.state)


def show(
    stream: Stream, now: StreamState, inputs: Vector, target: Vector
) -> tuple[StreamState, Vector]:
    """Show one stimulus. The answer is the mean output from when the target comes.

    Unless `every_step`, a short cut sums both factors, and changes the weights once at the end.
    """
    posts, pres, outputs = [], [], []
    for n in range(stream.waiting + stream.taught):
        system, stimulus = (
            as_system(stream, now),
            Stimulus(inputs, target if n >= stream.waiting else None),
        )
        layers, _, control = observe(system, now.state, stimulus)
        outputs.append(now.state.output)
        posts.append([*map(stream.rule.post, layers), control])
        pres.append([layers[0].r_pre, *(layer.r["exc"] for layer in layers)])
        now = now._replace(state=step(system, now.state, stimulus, stream.dt)[0])
        if stream.every_step:
            now = learned(stream, now, posts[-1], pres[-1], share=1 / stream.taught)
    if not stream.every_step:
        post = [np.sum(layer, axis=0) / stream.taught for layer in zip(*posts, strict=True)]
        pre = [np.mean(layer, axis=0) for layer in zip(*pres[stream.waiting :], strict=True)]
        now = learned(stream, now, post, pre, share=1)
    return now, np.mean(outputs[stream.waiting :], axis=0)
