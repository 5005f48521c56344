"""6. One learning step on a batch. `learning_step`, at the bottom, is the whole algorithm."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from .activation import Matrix, Vector
from .dynamics import Circuit, Controller, Network
from .equilibrium import Equilibrium, Solver, closed_loop, open_loop
from .feedback import (
    JacobianKind,
    average_jacobians,
    feedback_weights,
    jacobians,
    learn_feedback,
    lesioned,
    with_norm,
)
from .plasticity import Activity, Rule, control_cost, exact_rule, readout_rule, taylor_threshold


class Learning(NamedTuple):
    """The choices in a learning step. The defaults are the paper's."""

    rule: Rule = exact_rule
    alpha: float = 1.0
    jacobian: JacobianKind = "feedforward"
    feedback: Literal["per-sample", "average", "learned", "random"] = "per-sample"
    feedback_decay: float = 0.005
    tangent: Literal["batch", "running", "fixed", "sample"] = "batch"
    tangent_rate: float = 0.5
    tangent_decay: float = 0.1


class Memory(NamedTuple):
    """What the extensions carry from batch to batch, by layer. The paper's model needs none."""

    tangent_rates: Sequence[Vector] = ()
    feedback_traces: Sequence[Matrix] = ()
    silenced: Sequence[Vector] = ()


class Step(NamedTuple):
    """Every stage of a step, with an entry for each sample; `update` is the mean ΔW."""

    open_loop: list[Equilibrium]
    controller: list[Controller]
    closed_loop: list[Equilibrium]
    activities: list[list[Activity]]
    update: Network
    memory: Memory
    control_cost: list[float]
    settled: list[bool]


def choose_feedback(
    circuit: Circuit, network: Network, rest: list[Equilibrium], learning: Learning, memory: Memory
) -> list[list[Matrix]]:
    """Each sample's Q, from the open-loop equilibria `rest` of a batch."""
    if learning.feedback in ("learned", "random"):
        chosen = [[with_norm(q, learning.alpha) for q in memory.feedback_traces]] * len(rest)
    else:
        batch = [jacobians(circuit, network, r.state, learning.jacobian) for r in rest]
        if learning.feedback == "average":
            batch = [average_jacobians(batch)] * len(rest)
        chosen = [feedback_weights(sample, learning.alpha) for sample in batch]
    return [lesioned(q, memory.silenced) for q in chosen] if memory.silenced else chosen


def tangent_rates(learning: Learning, r_inh_open: list[Matrix], memory: Memory) -> list[Matrix]:
    """r̃ for each layer, (samples, units), from the interneurons' rates before control.

    The paper takes their mean over the `batch`. The extensions take a `running` mean of that, a
    `fixed` rate, or the rate for this very `sample`, which the synapse would have to remember.
    """
    result = []
    for i, rates in enumerate(r_inh_open):
        tangent = rates if learning.tangent == "sample" else rates.mean(axis=0)
        if learning.tangent == "running":
            decay = learning.tangent_decay
            tangent = (1 - decay) * memory.tangent_rates[i] + decay * tangent
        if learning.tangent == "fixed":
            tangent = np.full_like(tangent, learning.tangent_rate)
        result.append(np.broadcast_to(tangent, rates.shape))
    return result


def layer_activities(
    circuit: Circuit,
    network: Network,
    inputs: Vector,
    u_exc: list[Vector],
    u_inh: list[Vector],
    tangents: list[Vector],
) -> list[Activity]:
    """What each layer's rule gets to see for one sample."""
    layers, r_pre = [], inputs
    for exc, inh, tangent, weights in zip(u_exc, u_inh, tangents, network.weights, strict=True):
        r_exc, r_inh = circuit.excitatory.rate(exc), circuit.inhibitory.rate(inh)
        threshold = taylor_threshold(circuit.inhibitory, tangent)
        layers.append(Activity(r_pre, exc, r_exc, inh, r_inh, threshold, weights))
        r_pre = r_exc
    return layers


def mean_changes(
    circuit: Circuit, rule: Rule, activities: list[list[Activity]]
) -> tuple[list[Matrix], list[Vector]]:
    """Each hidden layer's ΔW and Δb under a rule, averaged over a batch."""
    by_layer = [[rule(circuit, one) for one in layer] for layer in zip(*activities, strict=True)]
    weights = [np.mean([dw for dw, _ in layer], axis=0) for layer in by_layer]
    biases = [np.mean([db for _, db in layer], axis=0) for layer in by_layer]
    return weights, biases


def learning_step(
    circuit: Circuit,
    network: Network,
    inputs: Matrix,
    targets: Matrix,
    learning: Learning = Learning(),
    solver: Solver = "direct",
    memory: Memory = Memory(),
    noise: list[Matrix] | None = None,
) -> Step:
    """The weight changes that a batch asks for. Adding them lowers the need for control:

    >>> circuit, x, target = Circuit(loss="mse"), np.array([[1.0]]), np.array([[2.0]])
    >>> network = Network([np.ones((1, 1))], [np.zeros(1)], readout=np.ones((1, 1)))
    >>> before = learning_step(circuit, network, x, target)
    >>> taught = network._replace(weights=[network.weights[0] + before.update.weights[0]])
    >>> after = learning_step(circuit, taught, x, target)
    >>> after.control_cost[0] < before.control_cost[0]
    True
    """
    samples = range(len(inputs))

    # Show each stimulus without control, and choose feedback weights for that state.
    rest = [open_loop(circuit, network, x, solver) for x in inputs]
    feedback = choose_feedback(circuit, network, rest, learning, memory)

    # Switch the controller on, and let the circuit settle again.
    controllers = [Controller(targets[n], feedback[n]) for n in samples]
    held = [
        closed_loop(circuit, network, inputs[n], controllers[n], rest[n].state, solver)
        for n in samples
    ]
    settled = [rest[n].settled and held[n].settled for n in samples]

    # Every synapse applies the rule to what it sees there.
    u_inh_open = zip(*(r.state.u_inh for r in rest), strict=True)
    r_inh_open = [circuit.inhibitory.rate(np.array(layer)) for layer in u_inh_open]
    tangents = tangent_rates(learning, r_inh_open, memory)
    activities, readout, costs = [], [], []
    for n, (state, control, _) in enumerate(held):
        own = [layer[n] for layer in tangents]
        layers = layer_activities(circuit, network, inputs[n], state.u_exc, state.u_inh, own)
        activities.append(layers)
        readout.append(readout_rule(network.readout, state.output, layers[-1].r_exc))
        costs.append(control_cost([*controllers[n].currents(control), control]))
    update = Network(*mean_changes(circuit, learning.rule, activities), np.mean(readout, axis=0))

    # Extensions: slow variables for the next batch.
    if learning.tangent == "running":
        memory = memory._replace(tangent_rates=[layer[0] for layer in tangents])
    if learning.feedback == "learned":
        assert noise is not None, "learned feedback needs noise, (samples, units) for each layer"
        holding, answers = circuit._replace(loss="mse"), []
        for n, (state, _, _) in enumerate(rest):
            hold = Controller(state.output, feedback[n], injected=[xi[n] for xi in noise])
            probe = closed_loop(holding, network, inputs[n], hold, state, solver)
            answers.append(probe.control)
            settled[n] &= probe.settled
        traces = [
            learn_feedback(trace, xi, np.array(answers), learning.feedback_decay)
            for trace, xi in zip(memory.feedback_traces, noise, strict=True)
        ]
        memory = memory._replace(feedback_traces=traces)

    return Step(rest, controllers, held, activities, update, memory, costs, settled)
