"""One whole learning step: settle, choose feedback, settle under control, apply the rule."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ._support.errors import InputError
from .dynamics import Circuit, Controller, Inputs, Layers, Network, Outputs
from .equilibrium import Equilibrium, Solver, Trial
from .parts import Feedback, Tangent
from .plasticity import (
    Activity,
    Rule,
    control_cost,
    readout_rule,
    taylor_threshold,
    without_padding,
)


class Memory(eqx.Module):
    """The tangent's and the feedback's slow state, and any lesion. The paper's model has none."""

    tangent_rates: PyTree = ()
    feedback_traces: PyTree = ()
    silenced: tuple[Bool[Array, " _units"], ...] = ()


class Step(eqx.Module):
    """Every stage of a learning step. `update` is the batch mean of ΔW, before any optimiser."""

    open_loop: Equilibrium
    controller: Controller
    closed_loop: Equilibrium
    activities: tuple[Activity, ...]
    update: Network
    memory: Memory
    control_cost: Float[Array, " batch"]
    settled: Bool[Array, " batch"]


def layer_activities(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    u_exc: Layers,
    u_inh: Layers,
    tangents: Layers,
    counts: Bool[Array, " batch"] | None = None,
) -> tuple[Activity, ...]:
    """What each layer's rule gets to see."""
    r_exc, local = [inputs, *map(circuit.excitatory.rate, u_exc)], circuit.microcircuit
    return tuple(
        Activity(
            r_pre=r_exc[layer],
            u_exc=u_exc[layer],
            r_exc=r_exc[layer + 1],
            u_inh=local.spread(u_inh[layer]),
            r_inh=local.spread(circuit.inhibitory.rate(u_inh[layer])),
            threshold=taylor_threshold(circuit.inhibitory, local.spread(tangents[layer])),
            weights=weights,
            excitation=local.spread(local.excitation(r_exc[layer + 1])),
            connection=circuit.connection(layer),
            counts=counts,
        )
        for layer, weights in enumerate(network.weights)
    )


def mean_changes(
    circuit: Circuit, rule: Rule, activities: tuple[Activity, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Each hidden layer's ΔW and Δb under a rule, averaged over the batch."""
    changes = [rule(circuit, layer) for layer in activities]
    for change, layer in zip(changes, activities, strict=True):
        needed = (layer.weights.shape, layer.weights.shape[:1])
        if not isinstance(change, tuple) or tuple(map(jnp.shape, change)) != needed:
            raise InputError(
                f"A rule must return (ΔW, Δb) of shapes {needed}, as `layer.hebbian(post)` does."
            )
    weights, biases = zip(*changes, strict=True)
    return weights, biases


def learn_from_batch(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    targets: Outputs,
    rule: Rule,
    feedback: Feedback,
    tangent: Tangent,
    solver: Solver,
    memory: Memory = Memory(),
    key: PRNGKeyArray | None = None,
    counts: Bool[Array, " batch"] | None = None,
) -> Step:
    """The weight changes that a batch asks for. Samples that `counts` does not mark are padding."""
    open_loop = solver.open_loop(circuit, network, inputs)
    sound = jnp.isfinite(open_loop.state.output).all(axis=-1) & jnp.isfinite(inputs).all(axis=-1)
    averaged = sound if counts is None else sound & counts
    trial = Trial(circuit, network, inputs, open_loop.state, solver, averaged, key)

    controller = Controller(targets, feedback.weights(memory.feedback_traces, trial))
    closed_loop = solver.closed_loop(circuit, network, inputs, controller, trial.rest)
    held, control = closed_loop.state, closed_loop.control

    tangents, tangent_state = tangent.step(memory.tangent_rates, trial)
    layers = layer_activities(circuit, network, inputs, held.u_exc, held.u_inh, tangents, counts)
    readout = readout_rule(without_padding(control, counts), layers[-1].r_exc)
    # At rest uᴵ is its excitation less q. Asking Q for q could cost a pass through the network.
    excitations = (circuit.microcircuit.excitation(layer.r_exc) for layer in layers)
    currents = map(jnp.subtract, excitations, held.u_inh)
    feedback_state, probed = feedback.update(memory.feedback_traces, trial, controller.feedback)
    return Step(
        open_loop,
        controller,
        closed_loop,
        layers,
        update=Network(*mean_changes(circuit, rule, layers), readout),
        memory=Memory(tangent_state, feedback_state, memory.silenced),
        control_cost=control_cost((*currents, control)),
        settled=open_loop.settled & closed_loop.settled & probed,
    )
