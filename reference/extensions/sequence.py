"""Stimuli that change in time, whose target comes after they have gone.

A sample's frames are shown one after another, and silence follows. Four things bridge the gap:

- Delays. Each input reaches each cell through K synapses, delayed by 0, d, …, (K − 1)d.
- Unequal time constants. Slow cells hold an input for longer than any delay.
- A slow readout, τy dy/dt = −y + W_out rᴱ + c. It learns from c and a trace of rᴱ with that τy.
- An eligibility trace e in each synapse, which keeps the credit until the error comes:

      τx dx̄/dt = −x̄ + pre,     τe de/dt = −e + φE′ x̄,     dW/dt ∝ (r̄ − rᴵ/βI − γI) · e

  x̄ is the input as its cell still feels it, so τx is a little below that cell's τE.

That is the factorisation of e-prop (Bellec et al., 2020), with the error read from inhibition.
"""

from typing import NamedTuple

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Network
from .microcircuit import Microcircuit
from .simulation import Stimulus, observe, step
from .stream import Stream, StreamState, as_system


class Additions(NamedTuple):
    """The steps of a frame and between two delays. What has no time constant is switched off."""

    frame: int
    delays: int = 1
    spacing: int = 0
    tau_eligibility: float | None = None
    lag: float = 2 / 3
    tau_readout: float | None = None


class Traces(NamedTuple):
    """Past inputs, the newest first; each layer's x̄ and e; and the readout's trace of rᴱ.

    x̄ and e have the shape of W, with one more column for the bias.
    """

    past: list[Vector]
    filtered: list[Matrix]
    eligibility: list[Matrix]
    readout: Vector


def with_unequal_taus(cells: Microcircuit, tau: float, slowest: float, groups: int) -> Microcircuit:
    """Neighbouring cells form groups, whose τE rise in equal ratios from `tau` to `slowest`."""
    group = np.arange(cells.sizes["exc"]) * groups // cells.sizes["exc"]
    slowing = np.geomspace(1, slowest / tau, groups)[group]
    return cells._replace(taus=cells.taus | {"exc": cells.taus["exc"] * slowing})


def show(
    stream: Stream,
    added: Additions,
    now: StreamState,
    traces: Traces,
    frames: Matrix,
    targets: list[Vector | None],
) -> tuple[StreamState, Traces, Matrix]:
    """Show one trial, which has a target or None in each step. Returns every step's output too."""
    system = as_system(stream, now)._replace(tau_readout=added.tau_readout)
    state, dt, outputs = now.state, stream.dt, []
    past, filtered, eligibility, held = traces
    filtered, eligibility = list(filtered), list(eligibility)
    changes = [np.zeros_like(e) for e in eligibility]
    readout_change = np.zeros_like(now.network.readout)

    for n, target in enumerate(targets):
        shown = frames[n // added.frame] if n // added.frame < len(frames) else 0 * frames[0]
        line = [shown, *past]
        arriving = np.concatenate([line[k * added.spacing] for k in range(added.delays)])
        stimulus, past = Stimulus(arriving, target), line[:-1]
        layers, _, control = observe(system, state, stimulus)

        for i, layer in enumerate(layers):
            (error, gate), pre = stream.rule.factors(layer), np.append(layer.r_pre, 1)
            if added.tau_eligibility is None:
                changes[i] += np.outer(error * gate, pre)
                continue
            x, e = filtered[i], eligibility[i]
            changes[i] += error[:, None] * e
            tau_input = added.lag * np.reshape(stream.cells[i].taus["exc"], (-1, 1))
            filtered[i] = x + dt / tau_input * (-x + pre)
            eligibility[i] = e + dt / added.tau_eligibility * (-e + gate[:, None] * x)

        last = layers[-1].r["exc"]
        readout_change += np.outer(control, held if added.tau_readout else last)
        if added.tau_readout:
            held = held + dt / added.tau_readout * (-held + last)
        outputs.append(state.output)
        state = step(system, state, stimulus, dt)[0]

    taught = max(sum(target is not None for target in targets), 1)
    changes = [stream.rate / stream.alpha * change / taught for change in changes]
    now = learned(stream, now, changes, stream.readout_rate * readout_change / taught)
    return now._replace(state=state), Traces(past, filtered, eligibility, held), np.array(outputs)


def learned(
    stream: Stream, now: StreamState, changes: list[Matrix], readout_change: Matrix
) -> StreamState:
    """As in any stream, B gets the change of its W, and all but the first layer's W decay."""
    first, *above = [*(change[:, :-1] for change in changes), readout_change]

    def moved(matrices: list[Matrix]) -> list[Matrix]:
        return [(1 - stream.decay) * w + dw for w, dw in zip(matrices, above, strict=True)]

    weights, biases, readout = now.network
    biases = [b + change[:, -1] for b, change in zip(biases, changes, strict=True)]
    *hidden, readout = moved([*weights[1:], readout])
    network = Network([weights[0] + first, *hidden], biases, readout)
    return StreamState(network, moved(now.backward), now.state)
