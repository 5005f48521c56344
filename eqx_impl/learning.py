"""One whole learning step: settle, choose feedback, settle under control, apply the rule."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ._linalg import at_full_precision
from .dynamics import (
    Circuit,
    Controller,
    Inputs,
    Network,
    Outputs,
    layer_signals,
    microcircuits,
    zero_state,
)
from .equilibrium import Equilibrium, Solver, Trial
from .feedback import Feedback
from .plasticity import Activity, Rule, Tangent, control_cost, readout_rule, without_padding
from .synapses import (
    LearnerState,
    activities,
    initial_rule_states,
    network_changes,
    slow_rules,
    with_steady_traces,
)


class Step(eqx.Module):
    """Every stage of a learning step on a batch.

    Args:
        open_loop: The steady state without control.
        controller: The targets, and the feedback weights that were chosen there.
        closed_loop: The steady state under control.
        activities: What each layer's rule saw.
        update: The batch's mean change of every weight, before any optimiser.
        memory: The parts' slow state, for the next step.
        control_cost: Each sample's H = ½ Σ ‖q‖².
        settled: Which samples reached a steady state in every solve.
    """

    open_loop: Equilibrium
    controller: Controller
    closed_loop: Equilibrium
    activities: tuple[Activity, ...]
    update: Network
    memory: LearnerState
    control_cost: Float[Array, " batch"]
    settled: Bool[Array, " batch"]

    def under(self, circuit: Circuit, rule: Rule) -> Network:
        """The `update` that another rule would have asked for."""
        rules, like = slow_rules(rule), dataclasses.replace(self.update, backward=())
        layers = with_steady_traces(circuit, rules, self.activities)
        return network_changes(circuit, like, rules, layers, self.update.readout)[0]


class Learner(eqx.Module):
    """The parts that turn a batch into weight changes.

    If `reciprocal`, the rules also act on the network's `backward` weights.
    """

    rules: PyTree = eqx.field(converter=slow_rules)
    feedback: Feedback
    tangent: Tangent
    reciprocal: bool = eqx.field(default=False, static=True)

    def init(self, key: PRNGKeyArray, circuit: Circuit, network: Network) -> LearnerState:
        """Their slow state before the first batch."""
        like = zero_state(circuit, network, 1)
        return dataclasses.replace(
            initial_rule_states(circuit, network, self.rules, self.reciprocal),
            tangent_rates=self.tangent.init(like),
            feedback_traces=self.feedback.init(key, like),
        )

    @at_full_precision
    def step(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        targets: Outputs,
        solver: Solver,
        memory: LearnerState,
        key: PRNGKeyArray | None = None,
        mask: Bool[Array, " batch"] | None = None,
    ) -> Step:
        """The changes that a batch asks for. Samples that the `mask` does not mark are padding."""
        open_loop = solver.open_loop(circuit, network, inputs)
        is_finite = jnp.isfinite(open_loop.state.output).all(-1) & jnp.isfinite(inputs).all(-1)
        averaged = is_finite if mask is None else is_finite & mask
        trial = Trial(circuit, network, inputs, open_loop.state, solver, averaged, key)

        controller = Controller(targets, self.feedback.weights(memory.feedback_traces, trial))
        closed_loop = solver.closed_loop(circuit, network, inputs, controller, trial.rest)
        control = closed_loop.control
        currents = controller.currents(control)
        signals = layer_signals(circuit, network, closed_loop.state, inputs, currents=currents)

        tangents, tangent_state = self.tangent.step(memory.tangent_rates, trial)
        layers = activities(circuit, network, signals, tangents)
        layers = tuple(dataclasses.replace(layer, counts=mask) for layer in layers)
        layers = with_steady_traces(circuit, self.rules, layers)
        readout = readout_rule(without_padding(control, mask), layers[-1].r_exc)
        update, memory = network_changes(
            circuit, network, self.rules, layers, readout, memory, self.reciprocal
        )
        # A steady uᴵ is its excitation less q. Asking Q could cost a pass through the network.
        spent = (
            cells.excitation(layer.r_exc) - layer.u["inh"] if cells.is_solved else layer.current
            for cells, layer in zip(microcircuits(circuit, network), layers, strict=True)
        )
        traces, probed = self.feedback.update(memory.feedback_traces, trial, controller.feedback)
        return Step(
            open_loop,
            controller,
            closed_loop,
            layers,
            update,
            dataclasses.replace(memory, tangent_rates=tangent_state, feedback_traces=traces),
            control_cost((*spent, control)),
            settled=open_loop.settled & closed_loop.settled & probed,
        )
