"""One whole learning step: settle, choose feedback, settle under control, apply the rule."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ._support.errors import InputError, check_choice
from .dynamics import Circuit, Controller, Inputs, Layers, Network, Outputs, State
from .equilibrium import Equilibrium, Solver
from .feedback import (
    JacobianKind,
    Matrices,
    Traces,
    average_jacobians,
    feedback_weights,
    jacobians,
    learn_feedback,
    lesioned,
    trace_feedback,
)
from .plasticity import Activity, Rule, control_cost, exact_rule, readout_rule, taylor_threshold
from .solvers.direct import DirectSolver

FeedbackKind = Literal["per-sample", "average", "learned", "random"]
TangentKind = Literal["batch", "running", "fixed", "sample"]


class Learning(eqx.Module):
    """How feedback weights are chosen and how synapses change. Defaults are the paper's."""

    rule: Rule = eqx.field(default=exact_rule, static=True)
    alpha: float = 1.0
    jacobian: JacobianKind = eqx.field(default="feedforward", static=True)
    feedback: FeedbackKind = eqx.field(default="per-sample", static=True)
    feedback_decay: float = 0.005
    tangent: TangentKind = eqx.field(default="batch", static=True)
    tangent_rate: float = 0.5
    tangent_decay: float = 0.1

    def __check_init__(self) -> None:
        check_choice("jacobian", self.jacobian, JacobianKind)
        check_choice("feedback", self.feedback, FeedbackKind)
        check_choice("tangent", self.tangent, TangentKind)


class Memory(eqx.Module):
    """What the extensions carry from batch to batch, by layer. The paper's model needs none."""

    tangent_rates: tuple[Float[Array, " _units"], ...] = ()
    feedback_traces: Traces = ()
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


def initial_memory(
    key: PRNGKeyArray, network: Network, learning: Learning, lesion: float = 0.0
) -> Memory:
    """Tangents at `tangent_rate`, small random feedback traces, and a share `lesion` silenced."""
    rates: Layers = ()
    traces: Traces = ()
    if learning.tangent == "running":
        rates = tuple(jnp.full_like(bias, learning.tangent_rate) for bias in network.biases)
    if learning.feedback in ("learned", "random"):
        keys = jax.random.split(key, len(network.biases))
        traces = tuple(
            1e-3 * jax.random.normal(key, (bias.size, len(network.readout)), bias.dtype)
            for key, bias in zip(keys, network.biases, strict=True)
        )
    silenced = tuple(jnp.arange(b.size) < round(lesion * b.size) for b in network.biases if lesion)
    return Memory(rates, traces, silenced)


def choose_feedback(
    circuit: Circuit, network: Network, rest: State, learning: Learning, memory: Memory
) -> Matrices:
    """Each layer's Q for a batch whose open-loop state is `rest`."""
    if learning.feedback in ("learned", "random"):
        feedback = trace_feedback(memory.feedback_traces, learning.alpha)
    else:
        sensitivities = jacobians(circuit, network, rest, learning.jacobian)
        if learning.feedback == "average":
            sensitivities = average_jacobians(sensitivities)
        feedback = feedback_weights(sensitivities, learning.alpha)
    return lesioned(feedback, memory.silenced) if memory.silenced else feedback


def tangent_rates(learning: Learning, r_inh_open: Layers, memory: Memory) -> Layers:
    """Each layer's r̃, the inhibitory rate at which the linear rule is exact."""
    if learning.tangent == "sample":
        return r_inh_open
    means = tuple(rate.mean(axis=0) for rate in r_inh_open)
    if learning.tangent == "fixed":
        return tuple(jnp.full_like(mean, learning.tangent_rate) for mean in means)
    if learning.tangent == "running":
        pairs = zip(memory.tangent_rates, means, strict=True)
        return tuple(old + learning.tangent_decay * (mean - old) for old, mean in pairs)
    return means


def layer_activities(
    circuit: Circuit, network: Network, inputs: Inputs, u_exc: Layers, u_inh: Layers, rates: Layers
) -> tuple[Activity, ...]:
    """What each layer's rule gets to see, with tangents at `rates`."""
    r_exc = [inputs, *(circuit.excitatory.rate(u) for u in u_exc)]
    return tuple(
        Activity(
            r_pre=r_exc[layer],
            u_exc=u_exc[layer],
            r_exc=r_exc[layer + 1],
            u_inh=u_inh[layer],
            r_inh=circuit.inhibitory.rate(u_inh[layer]),
            threshold=taylor_threshold(circuit.inhibitory, rates[layer]),
            weights=weights,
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
                f"A rule must return (ΔW, Δb) of shapes {needed}, "
                "as `hebbian(post, layer.r_pre)` does."
            )
    weights, biases = zip(*changes, strict=True)
    return weights, biases


def learning_step(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    targets: Outputs,
    learning: Learning = Learning(),
    solver: Solver = DirectSolver(),
    memory: Memory = Memory(),
    noise: Layers | None = None,
) -> Step:
    """Work out the weight changes for one batch.

    `memory` comes from `initial_memory` or the previous step. Learned feedback also needs `noise`,
    the current ξ into each interneuron while the feedback is probed.
    """
    _check_slow_inputs(learning, memory, noise)
    open_loop = solver.open_loop(circuit, network, inputs)
    rest, traces = open_loop.state, memory.feedback_traces
    feedback = choose_feedback(circuit, network, rest, learning, memory)
    controller = Controller(targets, feedback)
    closed_loop = solver.closed_loop(circuit, network, inputs, controller, rest)
    held, control = closed_loop.state, closed_loop.control
    settled = open_loop.settled & closed_loop.settled

    if learning.feedback == "learned" and noise is not None:
        holding = dataclasses.replace(circuit, loss="mse")
        hold = Controller(rest.output, feedback, noise)
        probe = solver.closed_loop(holding, network, inputs, hold, rest)
        traces = learn_feedback(traces, noise, probe.control, learning.feedback_decay)
        settled &= probe.settled

    rates = tangent_rates(learning, tuple(circuit.inhibitory.rate(u) for u in rest.u_inh), memory)
    activities = layer_activities(circuit, network, inputs, held.u_exc, held.u_inh, rates)
    weights, biases = mean_changes(circuit, learning.rule, activities)
    return Step(
        open_loop,
        controller,
        closed_loop,
        activities,
        update=Network(weights, biases, readout_rule(control, activities[-1].r_exc)),
        memory=Memory(rates if learning.tangent == "running" else (), traces, memory.silenced),
        control_cost=control_cost((*controller.currents(control), control)),
        settled=settled,
    )


def _check_slow_inputs(learning: Learning, memory: Memory, noise: Layers | None) -> None:
    if (learning.tangent == "running" and not memory.tangent_rates) or (
        learning.feedback in ("learned", "random") and not memory.feedback_traces
    ):
        raise InputError("this variant has slow variables: pass memory=initial_memory(...)")
    if learning.feedback == "learned" and noise is None:
        raise InputError("learned feedback needs noise: pass one (batch, units) array per layer")
