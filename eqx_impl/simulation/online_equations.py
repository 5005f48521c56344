"""The equations of learning in continuous time: neurons, controller, W and Q move together.

The last layer of E/I pairs is the output. The network's `readout` is a fixed, instant view of its
rates, and the identity in the paper. States hold one sample and have no batch axis.
"""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._linalg import apply, euler, take
from .._roots import Populations
from .._support.compiling import Compiled
from .._support.errors import InputError, check_choice
from .._support.names import JacobianKind
from ..dynamics import Circuit, Network, State, rates, with_traced_numbers
from ..feedback import feedback_weights, jacobians, shared_feedback
from ..plasticity import Rule, control_cost, exact_rule
from .stepping import step
from .system import Stimulus, System

_FAST = ("u_exc", "u_inh", "integral", "others", "traces", "refractory")
Vectors = tuple[Float[Array, " _units"], ...]


class OnlineLearning(eqx.Module):
    """How a circuit learns in continuous time. The defaults are those of the paper's Fig. 4.

    Args:
        rule: τW dW/dt is what it returns. It may keep traces, but no slow state.
        alpha: The norm of the feedback weights towards which Q moves.
        jacobian: "feedforward" or "equilibrium", as for `jacobians`.
        tangent: Whether the linear rule's r̃ is "running" or "fixed".
        tangent_rate: The fixed r̃.
        tau_weights: The time constant τW of the weights, in seconds.
        tau_feedback: That of the feedback weights.
        tau_tangent: That of a running r̃.
    """

    rule: Rule = eqx.field(default=exact_rule, static=True)
    alpha: float = 7.5
    jacobian: JacobianKind = eqx.field(default="feedforward", static=True)
    tangent: Literal["running", "fixed"] = eqx.field(default="running", static=True)
    tangent_rate: float = 0.5
    tau_weights: float = 60.0
    tau_feedback: float = 30.0
    tau_tangent: float = 1.0

    def __check_init__(self) -> None:
        check_choice("jacobian", self.jacobian, JacobianKind)
        check_choice("tangent", self.tangent, Literal["running", "fixed"])
        if not all(map(callable, jax.tree.leaves(self.rule, callable))):
            raise InputError(
                "Online learning has no batch after which to move a rule's slow state."
            )


class OnlineState(eqx.Module):
    """Everything that moves, from fast to slow."""

    u_exc: Vectors
    u_inh: Vectors
    integral: Float[Array, " outputs"]
    tangent_rates: Vectors
    feedback: tuple[Float[Array, "_units outputs"], ...]
    network: Network
    others: tuple[Populations, ...] = ()
    traces: tuple[Populations, ...] = ()
    refractory: tuple[Populations, ...] = ()


class OnlineTrace(NamedTuple):
    """The output, its target and the control cost H at a series of times."""

    output: Float[Array, "time outputs"]
    target: Float[Array, "time outputs"]
    control_cost: Float[Array, " time"]


def online_field(
    circuit: Circuit, learning: OnlineLearning, state: OnlineState, inputs: Array, targets: Array
) -> OnlineState:
    """The time derivative of the state, for the present input and target."""
    system, now, stimulus = assembled(circuit, learning, state, inputs, targets)
    change = system.changes(now, stimulus)
    change = dataclasses.replace(change, readout=jnp.zeros_like(change.readout))
    ideal = _ideal_feedback(circuit, learning, state.network, inputs, now)
    speed = (learning.tangent == "running") / learning.tau_tangent
    r_inh = _inhibitory_rates(circuit, state.network, now)
    return OnlineState(
        tangent_rates=jax.tree.map(lambda new, r: speed * (new - r), r_inh, system.tangents),
        feedback=jax.tree.map(
            lambda new, q: (new - q) / learning.tau_feedback, ideal, state.feedback
        ),
        network=jax.tree.map(lambda x: x / learning.tau_weights, change),
        **fast_part(take(system.velocity(now, stimulus), 0)),
    )


def online_step(
    circuit: Circuit,
    learning: OnlineLearning,
    state: OnlineState,
    inputs: Array,
    targets: Array,
    dt: float,
    key: PRNGKeyArray,
) -> OnlineState:
    """The state after one fixed step, with any noise and spikes."""
    slow = euler(state, online_field(circuit, learning, state, inputs, targets), dt)
    cells, _ = step(*assembled(circuit, learning, state, inputs, targets), dt, key)
    return dataclasses.replace(slow, **fast_part(take(cells, 0)))


def initial_online_state(
    circuit: Circuit, learning: OnlineLearning, network: Network, inputs: Array
) -> OnlineState:
    """The steady state for the first input, with Q from the Jacobian there."""
    constants = with_traced_numbers((circuit, without_plasticity(learning)), network.readout.dtype)
    return _initial_state(*constants, network, inputs)


@Compiled
def _initial_state(
    circuit: Circuit, learning: OnlineLearning, network: Network, inputs: Array
) -> OnlineState:
    steady = System(circuit, network, rules=learning.rule).steady_state(inputs[None])
    return OnlineState(
        tangent_rates=_inhibitory_rates(circuit, network, steady),
        feedback=_ideal_feedback(circuit, learning, network, inputs, steady),
        network=network,
        **fast_part(take(steady, 0)),
    )


def without_plasticity(learning: OnlineLearning) -> OnlineLearning:
    """Unless the rule keeps traces, the cells move alike under any. So they share one program."""
    if any(hasattr(rule, "traces") for rule in jax.tree.leaves(learning.rule, callable)):
        return learning
    return dataclasses.replace(learning, rule=exact_rule, tangent="running")


def fast_part(state: OnlineState | State) -> dict[str, PyTree]:
    """The variables of the neurons and the controller, by name."""
    return {name: getattr(state, name) for name in _FAST}


def as_batch(circuit: Circuit, state: OnlineState) -> State:
    """A batch of one, whose output is the readout's at this instant."""
    now = take(State(output=state.integral, **fast_part(state)), (None,))
    output = apply(state.network.readout, rates(circuit, state.network, now)[-1]["exc"])
    return dataclasses.replace(now, output=output)


def assembled(
    circuit: Circuit, learning: OnlineLearning, state: OnlineState, inputs: Array, targets: Array
) -> tuple[System, State, Stimulus]:
    """The first three arguments of `step`."""
    tangents = state.tangent_rates
    if learning.tangent == "fixed":
        tangents = jax.tree.map(lambda r: jnp.full_like(r, learning.tangent_rate), tangents)
    feedback = shared_feedback(state.feedback)
    system = System(circuit, state.network, feedback, learning.rule, tangents=tangents)
    return system, as_batch(circuit, state), Stimulus(inputs[None], targets[None])


def _inhibitory_rates(circuit: Circuit, network: Network, batch: State) -> Vectors:
    return take(tuple(r.get("inh") for r in rates(circuit, network, batch)), 0)


def _ideal_feedback(
    circuit: Circuit, learning: OnlineLearning, network: Network, inputs: Array, batch: State
) -> tuple[Array, ...]:
    sensitivities = jacobians(circuit, network, batch, learning.jacobian, inputs[None])
    return tuple(q.dense()[0].T for q in feedback_weights(sensitivities, learning.alpha))


def observed_now(
    circuit: Circuit, learning: OnlineLearning, state: OnlineState, inputs: Array, targets: Array
) -> OnlineTrace:
    """The present output, target and control cost."""
    system, now, stimulus = assembled(circuit, learning, state, inputs, targets)
    currents = tuple(layer.current for layer in system.signals(now, stimulus).layers)
    return OnlineTrace(now.output[0], targets, control_cost(currents)[0])
