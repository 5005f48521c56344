"""One whole learning step: settle, choose feedback, settle under control, apply the rule."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ._linalg import at_full_precision
from ._roots import Populations
from ._support.errors import InputError
from .dynamics import (
    Circuit,
    Controller,
    Inputs,
    Layers,
    Network,
    Outputs,
    State,
    microcircuits,
    of_layer,
    one_or_each,
    rates,
    resting_state,
    unless_empty,
)
from .equilibrium import Equilibrium, Solver, Trial
from .feedback import Feedback
from .plasticity import (
    Activity,
    Change,
    Rule,
    SlowRule,
    Tangent,
    control_cost,
    readout_rule,
    taylor_threshold,
    without_padding,
)


class Slow(eqx.Module):
    """What each part carries from batch to batch. The paper's carry nothing."""

    tangent_rates: PyTree = ()
    feedback_traces: PyTree = ()
    rule_states: tuple[PyTree, ...] = eqx.field(default=(), kw_only=True)


class Step(eqx.Module):
    """Every stage of a learning step. `update` is the batch mean of ΔW, before any optimiser."""

    open_loop: Equilibrium
    controller: Controller
    closed_loop: Equilibrium
    activities: tuple[Activity, ...]
    update: Network
    memory: Slow
    control_cost: Float[Array, " batch"]
    settled: Bool[Array, " batch"]

    def under(self, circuit: Circuit, rule: Rule) -> Network:
        """The `update` that another rule would have asked for."""
        return mean_changes(circuit, rule, self.activities, self.update.readout)[0]


class _Forgetful(eqx.Module):
    """A plain function as a `SlowRule`."""

    rule: Rule = eqx.field(static=True)

    def init(self, cells: int, weights: Array) -> None:
        return None

    def step(self, state: None, circuit: Circuit, layer: Activity) -> tuple[Change, None]:
        return self.rule(circuit, layer), None


def slow_rules(rules: Any) -> SlowRule | tuple[SlowRule, ...]:
    """A rule, or one for each layer, with `init` and `step`."""
    if type(rules := one_or_each(rules)) is tuple:
        return tuple(map(slow_rules, rules))  # type: ignore[arg-type]
    return _Forgetful(rules) if callable(rules) else rules


class Learner(eqx.Module):
    """The parts that turn a batch into weight changes.

    If `reciprocal`, the rules also act on the network's `backward` weights.
    """

    rules: Any = eqx.field(converter=slow_rules)
    feedback: Feedback
    tangent: Tangent
    reciprocal: bool = eqx.field(default=False, static=True)

    def init(self, key: PRNGKeyArray, circuit: Circuit, network: Network) -> Slow:
        """Their slow state before the first batch."""
        like = resting_state(circuit, network, 1)
        states = [
            of_layer(self.rules, i).init(like.u_exc[i].shape[1], weights)
            for i, weights in enumerate(network.weights)
        ]
        rule_states = jax.tree.map(jnp.asarray, unless_empty(states))
        return Slow(self.tangent.init(like), self.feedback.init(key, like), rule_states=rule_states)

    @at_full_precision
    def step(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        targets: Outputs,
        solver: Solver,
        slow: Slow,
        key: PRNGKeyArray | None = None,
        counts: Bool[Array, " batch"] | None = None,
    ) -> Step:
        """The changes that a batch asks for. Samples that `counts` does not mark are padding."""
        open_loop = solver.open_loop(circuit, network, inputs)
        sound = jnp.isfinite(open_loop.state.output).all(-1) & jnp.isfinite(inputs).all(-1)
        averaged = sound if counts is None else sound & counts
        trial = Trial(circuit, network, inputs, open_loop.state, solver, averaged, key)

        controller = Controller(targets, self.feedback.weights(slow.feedback_traces, trial))
        closed_loop = solver.closed_loop(circuit, network, inputs, controller, trial.rest)
        held, control = closed_loop.state, closed_loop.control

        tangents, tangent_state = self.tangent.step(slow.tangent_rates, trial)
        layers = layer_activities(circuit, network, inputs, held, tangents, counts)
        readout = readout_rule(without_padding(control, counts), layers[-1].r_exc)
        update, rule_states = self.changes(circuit, network, layers, readout, slow.rule_states)
        # At rest uᴵ is its excitation less q. Asking Q for q could cost a pass through the network.
        each = zip(microcircuits(circuit, network), layers, strict=True)
        currents = (cells.excitation(layer.r_exc) - layer.u["inh"] for cells, layer in each)
        traces, probed = self.feedback.update(slow.feedback_traces, trial, controller.feedback)
        return Step(
            open_loop,
            controller,
            closed_loop,
            layers,
            update,
            Slow(tangent_state, traces, rule_states=rule_states),
            control_cost((*currents, control)),
            settled=open_loop.settled & closed_loop.settled & probed,
        )

    def changes(
        self,
        circuit: Circuit,
        network: Network,
        layers: Sequence[Activity],
        readout: Array,
        states: Sequence[PyTree] = (),
    ) -> tuple[Network, tuple[PyTree, ...]]:
        """`mean_changes`, for every array of the network."""
        update, after = mean_changes(circuit, self.rules, layers, readout, states)
        backward = jax.tree.map(jnp.zeros_like, network.backward)
        if self.reciprocal:
            # Such a synapse joins the same two cells, and knows no weight but its own.
            each = zip(layers[1:], network.backward, strict=False)
            seen = [layers[0], *(dataclasses.replace(layer, weights=b) for layer, b in each)]
            backward = mean_changes(circuit, self.rules, seen, readout, states)[0].above
        return dataclasses.replace(update, backward=backward), after


def layer_activities(
    circuit: Circuit,
    network: Network,
    inputs: Inputs,
    state: State,
    tangents: Layers,
    counts: Bool[Array, " batch"] | None = None,
    sent: Sequence[Populations] = (),
) -> tuple[Activity, ...]:
    """What each layer's rule gets to see, if the cells send their own rates or else `sent`."""
    sent, layers = sent or rates(circuit, network, state), []
    for i, cells in enumerate(microcircuits(circuit, network)):
        u, r = state.layers[i], sent[i]
        u_inh, r_inh, tangent, excitation = (
            cells.spread(x, r["exc"].shape[-1])
            for x in (u["inh"], r["inh"], tangents[i], cells.excitation(r["exc"]))
        )
        seen = sent[i - 1]["exc"] if i else inputs, u["exc"], r["exc"], u_inh, r_inh
        threshold = taylor_threshold(cells.circuit.inhibitory, tangent)
        wiring = network.weights[i], excitation, circuit.connection(i), counts
        layers.append(Activity(*seen, threshold, *wiring, u, r, cells.weights))
    return tuple(layers)


@at_full_precision
def mean_changes(
    circuit: Circuit,
    rules: Any,
    activities: Sequence[Activity],
    readout: Array,
    states: Sequence[PyTree] = (),
) -> tuple[Network, tuple[PyTree, ...]]:
    """The batch's mean changes under the rules, beside the `readout`'s; the rules' next states."""
    changes, after = [], []
    for i, layer in enumerate(activities):
        state = states[i] if states else None
        result = of_layer(slow_rules(rules), i).step(state, circuit.layer(i), layer)
        if len(result) != 2 or _shapes(result[1]) != _shapes(state):
            raise InputError(
                "A rule's step must return its change, and a state in the shapes that init gave."
            )
        changes.append(_completed(result[0], layer))
        after.append(result[1])
    weights, biases, local = zip(*changes, strict=True)
    return Network(weights, biases, readout, unless_empty(local)), unless_empty(after)


def _completed(change: Change, layer: Activity) -> Change:
    """(ΔW, Δb, Δlocal), checked."""
    needed = (layer.weights.shape, layer.weights.shape[:1])
    if not isinstance(change, tuple) or _shapes(change[:2]) != needed:
        raise InputError(
            f"A rule must return (ΔW, Δb) of shapes {needed}, as `layer.hebbian(post)` does."
        )
    if len(change) == 2:
        return *change, jax.tree.map(jnp.zeros_like, layer.local)
    if _shapes(change[2:]) != (_shapes(layer.local),):
        raise InputError(
            "A rule's third result must be like the microcircuit's own weights: "
            f"{_shapes(layer.local)}. `layer.mean(x)` averages over the batch."
        )
    return change


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, tree)
