"""Learning in continuous time: neurons, controller, W and Q move together.

The last layer of E/I pairs is the output. The network's `readout` is a fixed, instant view of its
rates, and the identity in the paper. States hold one sample and have no batch axis.
"""

import dataclasses
import logging
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ._linalg import apply, take
from ._support.compiling import Compiled
from ._support.errors import Diverged, InputError, check_choice
from ._support.names import JacobianKind
from .dynamics import (
    Circuit,
    Network,
    State,
    control_signal,
    drive,
    output_error,
    with_traced_numbers,
)
from .equilibrium import open_loop_state
from .feedback import feedback_weights, jacobians
from .learning import layer_activities
from .plasticity import Rule, control_cost, exact_rule
from .solvers.following import Path, Schedule, follow

log = logging.getLogger(__name__)

_DEAD_SLOPE = 1e-12

Signal = Callable[[Float[Array, ""]], Float[Array, " _n"]]
Vectors = tuple[Float[Array, " _units"], ...]
Fast = tuple[Vectors, Vectors, Array]


class OnlineLearning(eqx.Module):
    """The rule, and the time constants of W, Q and r̃ in seconds."""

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


class OnlineState(eqx.Module):
    """Everything that moves, from fast to slow."""

    u_exc: Vectors
    u_inh: Vectors
    integral: Float[Array, " outputs"]
    tangent_rates: Vectors
    feedback: tuple[Float[Array, "_units outputs"], ...]
    network: Network


class Trace(NamedTuple):
    """The output, its target and the control cost H at a series of times."""

    output: Float[Array, "time outputs"]
    target: Float[Array, "time outputs"]
    control_cost: Float[Array, " time"]


class OnlineResult(NamedTuple):
    """The first and last states, and means over each window. MSE is summed over the outputs."""

    start: OnlineState
    end: OnlineState
    open_loop_mse: np.ndarray
    target_variance: np.ndarray
    control_cost: np.ndarray


def online_field(
    circuit: Circuit, learning: OnlineLearning, state: OnlineState, inputs: Array, targets: Array
) -> OnlineState:
    """The time derivative of the state, for the present input and target."""
    network, running = state.network, learning.tangent == "running"
    output, error, control = _readings(circuit, state, targets)
    rates = tuple(
        r if running else jnp.full_like(r, learning.tangent_rate) for r in state.tangent_rates
    )
    batch = jax.tree.map(lambda x: x[None], State(state.u_exc, state.u_inh, output, state.integral))
    layers = layer_activities(circuit, network, inputs[None], batch.u_exc, batch.u_inh, rates)
    ideal = _ideal_feedback(circuit, learning, network, batch)

    def layer_velocity(i: int) -> tuple[Array, ...]:
        layer, q = layers[i], state.feedback[i]
        a = drive(circuit, network, i, layer.r_pre[0])
        return (
            *circuit.microcircuit.velocity(
                circuit, state.u_exc[i], state.u_inh[i], a, apply(q, control)
            ),
            (circuit.inhibitory.rate(state.u_inh[i]) - rates[i]) * (running / learning.tau_tangent),
            (ideal[i] - q) / learning.tau_feedback,
            *(change / learning.tau_weights for change in learning.rule(circuit, layer)),
        )

    du_exc, du_inh, d_rates, dq, dw, db = zip(*map(layer_velocity, range(len(layers))), strict=True)
    d_integral = (error - state.integral) / circuit.tau_control
    d_network = Network(dw, db, jnp.zeros_like(network.readout))
    return OnlineState(du_exc, du_inh, d_integral, d_rates, dq, d_network)


def initial_online_state(
    circuit: Circuit, learning: OnlineLearning, network: Network, inputs: Array
) -> OnlineState:
    """At rest for the first input, with Q from the Jacobian there."""
    same_for_any_rule = dataclasses.replace(learning, rule=exact_rule, tangent="running")
    constants = with_traced_numbers((circuit, same_for_any_rule), network.readout.dtype)
    return _initial_state(*constants, network, inputs)


@Compiled
def _initial_state(
    circuit: Circuit, learning: OnlineLearning, network: Network, inputs: Array
) -> OnlineState:
    rest = open_loop_state(circuit, network, inputs[None])
    u_exc, u_inh, integral = take((rest.u_exc, rest.u_inh, rest.integral), 0)
    rates = tuple(map(circuit.inhibitory.rate, u_inh))
    feedback = _ideal_feedback(circuit, learning, network, rest)
    return OnlineState(u_exc, u_inh, integral, rates, feedback, network)


def simulate_online(
    circuit: Circuit,
    learning: OnlineLearning,
    state: OnlineState,
    inputs: Signal,
    targets: Signal,
    times: Float[Array, " time"] | np.ndarray,
    *,
    control: bool = True,
    plastic: bool = True,
    method: diffrax.AbstractSolver = diffrax.Tsit5(),
    jump_times: ArrayLike = (),
) -> tuple[OnlineState, Trace]:
    """Run from the first of `times` to the last. Raises `RunError` if the integration fails.

    No step is longer than the fastest time constant, so no pulse of that length is missed. For
    briefer ones, give the `jump_times` at which a signal changes abruptly.
    """
    _check_dense(circuit)
    schedule = Schedule.of(circuit, times, jump_times, state.integral.dtype, method)
    if not control:
        circuit = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    # With the constants as arrays, one compiled program serves all of their values.
    constants = with_traced_numbers((circuit, learning if plastic else None), state.integral.dtype)
    return _checked(_simulate(*constants, state, inputs, targets, schedule))


def learn_online(
    circuit: Circuit,
    network: Network,
    inputs: Signal,
    targets: Signal,
    duration: float,
    windows: int = 60,
    learning: OnlineLearning = OnlineLearning(),
    on_window: Callable[[], None] | None = None,
    jump_times: ArrayLike = (),
) -> OnlineResult:
    """Learn to turn `inputs(t)` into `targets(t)`, two JAX functions of the time in seconds.

    Each window is run twice from the same state: with control and plasticity off, to measure the
    open-loop error, and then with both on. `jump_times` are as in `simulate_online`.
    """
    if not (0 < duration < np.inf and windows > 0):
        raise InputError("The duration and the number of windows must be positive.")
    zero = jnp.zeros((), network.readout.dtype)
    needed = ((network.weights[0].shape[1],), (len(network.readout),))
    if (found := (jnp.shape(inputs(zero)), jnp.shape(targets(zero)))) != needed:
        raise InputError(f"The network needs signals of shapes {needed}; these give {found}.")

    _check_dense(circuit)

    start = state = initial_online_state(circuit, learning, network, inputs(zero))
    constants, means = with_traced_numbers((circuit, learning), zero.dtype), []
    collapsed = False
    whole = Schedule.of(circuit, (0, duration / windows), jump_times, zero.dtype)
    for ends in pairwise(np.linspace(0, duration, windows + 1, dtype=zero.dtype)):
        schedule = whole._replace(times=np.array(ends))
        state, measured = _checked(_learn_window(*constants, state, inputs, targets, schedule))
        means.append(np.asarray(measured))
        mse, variance = means[-1][:2]
        collapsed = collapsed or _warn_if_collapsed(circuit, state, mse, variance, ends[-1])
        if on_window:
            on_window()
    return OnlineResult(start, state, *np.transpose(means))


def _check_dense(circuit: Circuit) -> None:
    if circuit.connections:
        raise InputError("Online learning has no step after which to constrain: use dense layers.")


def _warn_if_collapsed(
    circuit: Circuit, state: OnlineState, mse: float, variance: float, time: float
) -> bool:
    if mse <= variance or circuit.excitatory.slope(state.u_exc[-1]).min() > _DEAD_SLOPE:
        return False
    log.warning(
        "Learning has collapsed by t = %g s: an output cell is so silent that neither control nor "
        "the rule can reach it. Under the linear rule, interneurons that control has silenced make "
        "the tangent steep, and depression runs away. Raise tau_weights, or use the exact rule.",
        time,
    )
    return True


def _checked(path: Path) -> tuple[OnlineState, Any]:
    if not path.finished or not all(np.isfinite(x).all() for x in jax.tree.leaves(path)):
        largest = max(float(jnp.abs(u).max()) for u in path.end.u_exc)
        raise Diverged(
            f"The integration diverged at t = {float(path.reached):.3f} s, with potentials up to "
            f"{largest:.3g}. Likely cause: runaway plasticity (raise tau_weights), control that is "
            "too strong (lower k_p or alpha), or a signal that is not finite."
        )
    return path.end, path.observed


def _readings(circuit: Circuit, state: OnlineState, targets: Array) -> tuple[Array, Array, Array]:
    """The output, the error and the control signal."""
    output = apply(state.network.readout, circuit.excitatory.rate(state.u_exc[-1]))
    error = output_error(circuit.loss, output, targets)
    return output, error, control_signal(circuit, error, state.integral)


def _ideal_feedback(
    circuit: Circuit, learning: OnlineLearning, network: Network, batch: State
) -> tuple[Array, ...]:
    sensitivities = jacobians(circuit, network, batch, learning.jacobian)
    return tuple(q.dense()[0].T for q in feedback_weights(sensitivities, learning.alpha))


def _fast(state: OnlineState) -> Fast:
    return state.u_exc, state.u_inh, state.integral


def _with_fast(state: OnlineState, fast: Fast) -> OnlineState:
    return OnlineState(*fast, state.tangent_rates, state.feedback, state.network)


def _cost(circuit: Circuit, state: OnlineState, targets: Array) -> Array:
    control = _readings(circuit, state, targets)[2]
    return control_cost(tuple(apply(q, control) for q in state.feedback))


@Compiled
def _simulate(
    circuit: Circuit,
    learning: OnlineLearning | None,
    start: OnlineState,
    inputs: Signal,
    targets: Signal,
    schedule: Schedule,
) -> Path:
    """Without `learning`, only the neurons and the controller are integrated."""

    def whole(moving: Any) -> OnlineState:
        return moving if learning else _with_fast(start, moving)

    def field(t: Array, moving: Any) -> Any:
        chosen = learning or OnlineLearning()
        velocity = online_field(circuit, chosen, whole(moving), inputs(t), targets(t))
        return velocity if learning else _fast(velocity)

    def observe(t: Array, moving: Any) -> Trace:
        now = circuit, whole(moving), targets(t)
        return Trace(_readings(*now)[0], targets(t), _cost(*now))

    path = follow(field, start if learning else _fast(start), schedule, observe)
    return path._replace(end=whole(path.end))


@Compiled
def _learn_window(
    circuit: Circuit,
    learning: OnlineLearning,
    start: OnlineState,
    inputs: Signal,
    targets: Signal,
    schedule: Schedule,
) -> Path:
    """Observes the open-loop MSE, the target's variance and H, as means over the window.

    The open-loop twin and these integrals ride along in the one solve, whose cost is mostly that
    of taking a step at all.
    """
    uncontrolled = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    origin, length = targets(schedule.times[0]), schedule.times[-1] - schedule.times[0]

    def field(t: Array, moving: Any) -> Any:
        state, twin, x, wanted = moving[0], _with_fast(start, moving[1]), inputs(t), targets(t)
        miss, shift = _readings(circuit, twin, wanted)[0] - wanted, wanted - origin
        measures = jnp.sum(miss**2), shift, jnp.sum(shift**2), _cost(circuit, state, wanted)
        return (
            online_field(circuit, learning, state, x, wanted),
            _fast(online_field(uncontrolled, learning, twin, x, wanted)),
            tuple(measure / length for measure in measures),
        )

    zero = jnp.zeros_like(length)
    path = follow(field, (start, _fast(start), (zero, 0 * origin, zero, zero)), schedule)
    end, _, (mse, shift, square, cost) = path.end
    variance = jnp.maximum(square - jnp.sum(shift**2), 0)
    return path._replace(end=end, observed=jnp.stack([mse, variance, cost]))
