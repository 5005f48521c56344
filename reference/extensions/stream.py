"""A circuit that lives: stimulus follows stimulus, nothing is reset, and plasticity is always on.

In motion rᴵ lags behind rᴱ, and the paper's rule would take that lag for an error. So a synapse
compares inhibition with a trace r̄ of its cell's rate, which lags just as much:

    τI dr̄/dt = rᴱ − r̄,     post = (r̄ − rᴵ/βI − γI) ⊙ φE′(uᴱ)

With straight interneurons `post` is zero until feedback arrives. It also is the signal that
descends through B. Cells may talk in spikes: each integrates its rate, fires when that reaches 1,
and sends its spikes through a synapse's filter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit, Network, control_signal, output_error
from .assembly import Assembly
from .microcircuit import Cells, Microcircuit

HERTZ, TAU_SYNAPSE = 10.0, 0.01


class Train(NamedTuple):
    """A spiking population: dv/dt = hertz · rate, and τs dr/dt = −r + Σ δ(t − t_spike) / hertz."""

    phase: Vector
    sent: Vector

    def advanced(self, rate: Vector, dt: float, hertz: float = HERTZ) -> "Train":
        """One step later. A steady rate arrives unchanged, on average:

        >>> trains = [Train(np.zeros(1), np.zeros(1))]
        >>> for _ in range(2000):
        ...     trains.append(trains[-1].advanced(np.array([5.0]), dt=0.001))
        >>> round(float(np.mean([train.sent for train in trains[1001:]])), 2)
        5.0
        """
        spikes, phase = np.divmod(self.phase + dt * hertz * rate, 1)
        return Train(phase, self.sent + (spikes / hertz - dt * self.sent) / TAU_SYNAPSE)


class Layer(NamedTuple):
    """All that moves in a layer. Only spikes need the last three."""

    u: Cells
    trace: Vector
    trains: dict[str, Train]
    late_trace: Vector  # r̄ after one more synapse, which spiking inhibition passes too.
    slow_drive: Vector  # The drive, filtered by τE.


class Life(NamedTuple):
    """What one stimulus leaves to the next. `inputs` is their train, if they spike."""

    network: Network
    backward: list[Matrix]
    layers: list[Layer]
    output: Vector
    integral: Vector
    inputs: Train | None = None


class Stream(NamedTuple):
    """The circuit, a stimulus's steps without and with its target, and how fast weights move."""

    circuit: Circuit
    cells: Sequence[Microcircuit]
    assembly: Assembly = Assembly()
    alpha: float = 1.0
    dt: float = 0.001
    waiting: int = 70
    taught: int = 80
    rate: float = 1.0
    readout_rate: float = 0.05
    decay: float = 1e-5
    every_step: bool = False
    input_hertz: float = 100.0


def post_factor(stream: Stream, layer: Layer, r: Cells) -> Vector:
    """What each cell's synapses multiply their input by."""
    exc, inh = stream.circuit.excitatory, stream.circuit.inhibitory
    trace = layer.late_trace if "inh" in layer.trains else layer.trace
    # With spikes, uᴱ jumps together with the error, and would bias it. The drive does not.
    potential = layer.slow_drive - inh.rate(np.zeros(1)) if layer.trains else layer.u["exc"]
    return stream.assembly.spread(trace - r["inh"] / inh.beta - inh.gamma) * exc.slope(potential)


def step(
    stream: Stream, life: Life, inputs: Vector, target: Vector | None
) -> tuple[Life, list[Vector], list[Vector]]:
    """The next state; each layer's `post` and then c; and the rates from the inputs up."""
    circuit, network, dt, pool = stream.circuit, life.network, stream.dt, stream.assembly.mean
    error = control = np.zeros_like(life.output)
    if target is not None:
        error = output_error(circuit.loss, life.output, target)
        control = control_signal(circuit, error, life.integral)

    own = [cells.rates(layer.u) for cells, layer in zip(stream.cells, life.layers, strict=True)]
    sent = [
        rates | {name: train.sent for name, train in layer.trains.items()}
        for rates, layer in zip(own, life.layers, strict=True)
    ]
    pre = [life.inputs.sent if life.inputs else inputs, *(r["exc"] for r in sent)]
    post = [post_factor(stream, layer, r) for layer, r in zip(life.layers, sent, strict=True)]
    from_above = [*post[1:], stream.alpha * control]

    layers = []
    for i, (u, trace, trains, late, slow) in enumerate(life.layers):
        drive, taus = network.weights[i] @ pre[i] + network.biases[i], stream.cells[i].taus
        change = stream.cells[i].change(u, sent[i], drive, pool(life.backward[i].T @ from_above[i]))
        layers.append(
            Layer(
                {name: u[name] + dt / taus[name] * change[name] for name in u},
                trace + dt / circuit.tau_inh * (pool(sent[i]["exc"]) - trace),
                {name: train.advanced(own[i][name], dt) for name, train in trains.items()},
                late + dt / TAU_SYNAPSE * (trace - late),
                slow + dt / circuit.tau_exc * (drive - slow),
            )
        )
    output = life.output + dt / circuit.tau_exc * (
        network.readout @ pre[-1] + control - life.output
    )
    integral = life.integral + dt / circuit.tau_control * (error - life.integral)
    train = life.inputs and life.inputs.advanced(inputs, dt, stream.input_hertz)
    return Life(network, life.backward, layers, output, integral, train), [*post, control], pre


def learned(
    stream: Stream, life: Life, post: list[Vector], pre: list[Vector], share: float
) -> Life:
    """Every W and B gains its post · preᵀ, and all but the first layer's decay."""
    rates = [*[stream.rate / stream.alpha] * len(life.layers), stream.readout_rate]
    post = [share * rate * factor for rate, factor in zip(rates, post, strict=True)]
    first, *changes = map(np.outer, post, pre)

    def moved(matrices: list[Matrix]) -> list[Matrix]:
        return [
            (1 - share * stream.decay) * w + dw for w, dw in zip(matrices, changes, strict=True)
        ]

    weights, biases, readout = life.network
    *above, readout = moved([*weights[1:], readout])
    network = Network([weights[0] + first, *above], list(map(np.add, biases, post)), readout)
    return life._replace(network=network, backward=moved(life.backward))


def show(stream: Stream, life: Life, inputs: Vector, target: Vector) -> tuple[Life, Vector]:
    """Live through one stimulus. The answer is the mean output from when the target comes.

    Unless `every_step`, a short cut sums both factors, and changes the weights once at the end.
    """
    posts, pres, outputs = [], [], []
    for n in range(stream.waiting + stream.taught):
        outputs.append(life.output)
        life, post, pre = step(stream, life, inputs, target if n >= stream.waiting else None)
        posts.append(post)
        pres.append(pre)
        if stream.every_step:
            life = learned(stream, life, post, pre, share=1 / stream.taught)
    if not stream.every_step:
        post = [np.sum(layer, axis=0) / stream.taught for layer in zip(*posts, strict=True)]
        pre = [np.mean(layer, axis=0) for layer in zip(*pres[stream.waiting :], strict=True)]
        life = learned(stream, life, post, pre, share=1)
    return life, np.mean(outputs[stream.waiting :], axis=0)
