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

from .._linalg import apply, take
from .._roots import Populations
from .._support.compiling import Compiled
from .._support.errors import Diverged, InputError, check_choice
from .._support.names import JacobianKind
from ..dynamics import (
    Circuit,
    Controller,
    Network,
    State,
    error_and_control,
    rates,
    time_range,
    vector_field,
    with_traced_numbers,
)
from ..equilibrium import open_loop_state
from ..feedback import feedback_weights, jacobians, shared_feedback
from ..learning import layer_activities, mean_changes
from ..plasticity import Rule, control_cost, exact_rule
from .stepping import Adaptive, Path

log = logging.getLogger(__name__)

_DEAD_SLOPE = 1e-12
_FAST = ("u_exc", "u_inh", "integral", "others")

Signal = Callable[[Float[Array, ""]], Float[Array, " _n"]]
Vectors = tuple[Float[Array, " _units"], ...]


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
    others: tuple[Populations, ...] = ()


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
    now, controller = _as_batch(circuit, state, targets)
    tangents = tuple(
        r if running else jnp.full_like(r, learning.tangent_rate) for r in state.tangent_rates
    )
    layers = layer_activities(circuit, network, inputs[None], now, tangents)
    change, _ = mean_changes(circuit, learning.rule, layers, jnp.zeros_like(network.readout))
    ideal = _ideal_feedback(circuit, learning, network, inputs, now)
    d = take(vector_field(circuit, network, inputs[None], controller)(now), 0)
    followed = zip(layers, tangents, strict=True)
    return OnlineState(
        d.u_exc,
        d.u_inh,
        d.integral,
        tuple((layer.r["inh"][0] - r) * (running / learning.tau_tangent) for layer, r in followed),
        jax.tree.map(lambda new, q: (new - q) / learning.tau_feedback, ideal, state.feedback),
        jax.tree.map(lambda x: x / learning.tau_weights, change),
        d.others,
    )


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
    one, r_inh = take((rest, tuple(r["inh"] for r in rates(circuit, network, rest))), 0)
    feedback = _ideal_feedback(circuit, learning, network, inputs, rest)
    return OnlineState(one.u_exc, one.u_inh, one.integral, r_inh, feedback, network, one.others)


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
    times = np.asarray(times, state.integral.dtype)
    stepper = _stepper(circuit, state, times[-1] - times[0], jump_times, method)
    if not control:
        circuit = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    # With the constants as arrays, one compiled program serves all of their values.
    constants = with_traced_numbers((circuit, learning if plastic else None), state.integral.dtype)
    return _checked(_simulate(*constants, state, inputs, targets, stepper, times))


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
    stepper = _stepper(circuit, state, duration / windows, jump_times, diffrax.Tsit5())
    for ends in pairwise(np.linspace(0, duration, windows + 1, dtype=zero.dtype)):
        window = _learn_window(*constants, state, inputs, targets, stepper, np.array(ends))
        state, measured = _checked(window)
        means.append(np.asarray(measured))
        mse, variance = means[-1][:2]
        collapsed = collapsed or _warn_if_collapsed(circuit, state, mse, variance, ends[-1])
        if on_window:
            on_window()
    return OnlineResult(start, state, *np.transpose(means))


def _stepper(
    circuit: Circuit, state: OnlineState, length: float, jump_times: ArrayLike, method: Any
) -> Adaptive:
    jumps = np.unique(np.asarray(jump_times, state.integral.dtype))
    if not np.isfinite(jumps).all():
        raise InputError("jump_times must be finite numbers, in seconds.")
    fastest = _fastest(with_traced_numbers(circuit, jumps.dtype), state)
    return Adaptive.over(length, np.asarray(fastest), method, jumps)


@Compiled
def _fastest(circuit: Circuit, state: OnlineState) -> Array:
    return time_range(circuit, state.network, _as_batch(circuit, state, state.integral)[0])[0]


def _check_dense(circuit: Circuit) -> None:
    if circuit.connections:
        raise InputError("Online learning has no step after which to constrain: use dense layers.")


def _warn_if_collapsed(
    circuit: Circuit, state: OnlineState, mse: float, variance: float, time: float
) -> bool:
    last = circuit.layer(len(state.u_exc) - 1).excitatory
    if mse <= variance or last.slope(state.u_exc[-1]).min() > _DEAD_SLOPE:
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


def _as_batch(circuit: Circuit, state: OnlineState, targets: Array) -> tuple[State, Controller]:
    """A batch of one, whose output is the readout's at this instant."""
    now = take(State(state.u_exc, state.u_inh, targets, state.integral, state.others), (None,))
    output = apply(state.network.readout, rates(circuit, state.network, now)[-1]["exc"])
    controller = Controller(targets[None], shared_feedback(state.feedback))
    return dataclasses.replace(now, output=output), controller


def _trace(circuit: Circuit, state: OnlineState, targets: Array) -> Trace:
    now, controller = _as_batch(circuit, state, targets)
    currents = controller.currents(error_and_control(circuit, now, controller)[1])
    return Trace(now.output[0], targets, control_cost(currents)[0])


def _ideal_feedback(
    circuit: Circuit, learning: OnlineLearning, network: Network, inputs: Array, batch: State
) -> tuple[Array, ...]:
    sensitivities = jacobians(circuit, network, batch, learning.jacobian, inputs[None])
    return tuple(q.dense()[0].T for q in feedback_weights(sensitivities, learning.alpha))


def _fast(state: OnlineState) -> dict[str, Any]:
    return {name: getattr(state, name) for name in _FAST}


@Compiled
def _simulate(
    circuit: Circuit,
    learning: OnlineLearning | None,
    start: OnlineState,
    inputs: Signal,
    targets: Signal,
    stepper: Adaptive,
    times: Array,
) -> Path:
    """Without `learning`, only the neurons and the controller are integrated."""

    def whole(moving: Any) -> OnlineState:
        return moving if learning else dataclasses.replace(start, **moving)

    def field(t: Array, moving: Any) -> Any:
        chosen = learning or OnlineLearning()
        velocity = online_field(circuit, chosen, whole(moving), inputs(t), targets(t))
        return velocity if learning else _fast(velocity)

    def observe(t: Array, moving: Any) -> Trace:
        return _trace(circuit, whole(moving), targets(t))

    path = stepper.follow(field, start if learning else _fast(start), times[0], times, observe)
    return path._replace(end=whole(path.end))


@Compiled
def _learn_window(
    circuit: Circuit,
    learning: OnlineLearning,
    start: OnlineState,
    inputs: Signal,
    targets: Signal,
    stepper: Adaptive,
    times: Array,
) -> Path:
    """Observes the open-loop MSE, the target's variance and H, as means over the window.

    The open-loop twin and these integrals ride along in the one solve, whose cost is mostly that
    of taking a step at all.
    """
    uncontrolled = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    origin, length = targets(times[0]), times[-1] - times[0]

    def field(t: Array, moving: Any) -> Any:
        state, twin = moving[0], dataclasses.replace(start, **moving[1])
        x, wanted = inputs(t), targets(t)
        miss, shift = _trace(circuit, twin, wanted).output - wanted, wanted - origin
        cost = _trace(circuit, state, wanted).control_cost
        measures = jnp.sum(miss**2), shift, jnp.sum(shift**2), cost
        return (
            online_field(circuit, learning, state, x, wanted),
            _fast(online_field(uncontrolled, learning, twin, x, wanted)),
            tuple(measure / length for measure in measures),
        )

    zero = jnp.zeros_like(length)
    moving = start, _fast(start), (zero, 0 * origin, zero, zero)
    path = stepper.follow(field, moving, times[0], times)
    end, _, (mse, shift, square, cost) = path.end
    variance = jnp.maximum(square - jnp.sum(shift**2), 0)
    return path._replace(end=end, observed=jnp.stack([mse, variance, cost]))
