"""6. One learning step on a batch. `learn_from_batch`, at the bottom, is the whole algorithm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .activation import Matrix, Vector
from .dynamics import Circuit, Controller, Network, State
from .equilibrium import Equilibrium, Solver, closed_loop, open_loop
from .feedback import per_sample_feedback
from .plasticity import (
    Activity,
    Rule,
    batch_tangent,
    control_cost,
    exact_rule,
    readout_rule,
    taylor_threshold,
)

Feedback = Callable[[Circuit, Network, list[State]], list[list[Matrix]]]
Tangent = Callable[[list[Matrix]], list[Matrix]]


class Step(NamedTuple):
    """Every stage of a step, with an entry for each sample; `update` is the mean ΔW."""

    open_loop: list[Equilibrium]
    controller: list[Controller]
    closed_loop: list[Equilibrium]
    activities: list[list[Activity]]
    update: Network
    control_cost: list[float]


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


def learn_from_batch(
    circuit: Circuit,
    network: Network,
    inputs: Matrix,
    targets: Matrix,
    rule: Rule = exact_rule,
    feedback: Feedback = per_sample_feedback,
    tangent: Tangent = batch_tangent,
    solver: Solver = "direct",
) -> Step:
    """The weight changes that a batch asks for. Adding them lowers the need for control:

    >>> circuit, x, target = Circuit(loss="mse"), np.array([[1.0]]), np.array([[2.0]])
    >>> network = Network([np.ones((1, 1))], [np.zeros(1)], readout=np.ones((1, 1)))
    >>> before = learn_from_batch(circuit, network, x, target)
    >>> taught = network._replace(weights=[network.weights[0] + before.update.weights[0]])
    >>> learn_from_batch(circuit, taught, x, target).control_cost < before.control_cost
    True
    """
    # Show each stimulus without control. That state decides the feedback weights and the tangent.
    free = [open_loop(circuit, network, x, solver) for x in inputs]
    steady = [equilibrium.state for equilibrium in free]
    controllers = list(map(Controller, targets, feedback(circuit, network, steady)))
    u_inh_open = zip(*(state.u_inh for state in steady), strict=True)
    tangents = tangent([circuit.inhibitory.rate(np.array(layer)) for layer in u_inh_open])

    held, activities, readout, costs = [], [], [], []
    for n, (x, controller) in enumerate(zip(inputs, controllers, strict=True)):
        # Switch the controller on, and let the circuit settle again.
        held.append(closed_loop(circuit, network, x, controller, steady[n], solver))
        state, control, _ = held[n]
        costs.append(control_cost([*controller.currents(control), control]))

        # Every synapse applies the rule to what it sees there.
        own = [layer[n] for layer in tangents]
        activities.append(layer_activities(circuit, network, x, state.u_exc, state.u_inh, own))
        readout.append(readout_rule(network.readout, state.output, activities[n][-1].r_exc))

    update = Network(*mean_changes(circuit, rule, activities), np.mean(readout, axis=0))
    return Step(free, controllers, held, activities, update, costs)
