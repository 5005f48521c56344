"""Learning in continuous time: neurons, controller, W and Q move together.

The last layer of E/I pairs is the output. The network's `readout` is a fixed, instant view of its
rates, and the identity in the paper. States hold one sample and have no batch axis.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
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

Signal = Callable[[Float[Array, ""]], Float[Array, " _n"]]
Vectors = tuple[Float[Array, " _units"], ...]

_SAMPLES_PER_SECOND = 200
_MAX_STEPS_PER_SECOND = 20_000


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
    constants = with_traced_numbers((circuit, learning), network.readout.dtype)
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
    if circuit.connections:
        raise InputError("Online learning has no step after which to constrain: use dense layers.")
    jumps = np.unique(np.asarray(jump_times, float))
    if not np.isfinite(jumps).all():
        raise InputError("jump_times must be finite numbers, in seconds.")
    fastest = float(min(circuit.tau_exc, circuit.tau_inh, circuit.tau_control))
    per_second = max(_MAX_STEPS_PER_SECOND, 2 ** math.ceil(math.log2(4 / fastest)))
    if not control:
        circuit = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    if not plastic:
        learning = dataclasses.replace(
            learning, tau_weights=np.inf, tau_feedback=np.inf, tau_tangent=np.inf
        )
    # With the constants as arrays, one compiled program serves all of these conditions.
    dtype = state.integral.dtype
    circuit, learning = with_traced_numbers((circuit, learning), dtype)
    budget = per_second * max(1, round(float(times[-1] - times[0]))) + 10 * len(jumps)
    end, trace, reached, finished = _integrate(
        circuit,
        learning,
        state,
        inputs,
        targets,
        np.asarray(times, dtype),
        jumps.astype(dtype),
        method,
        budget,
    )
    if not finished or not all(np.isfinite(x).all() for x in jax.tree.leaves((end, trace))):
        largest = max(float(jnp.abs(u).max()) for u in end.u_exc)
        raise Diverged(
            f"The integration diverged at t = {float(reached):.3f} s, with potentials up to "
            f"{largest:.3g}. Likely cause: runaway plasticity (raise tau_weights), control that is "
            "too strong (lower k_p or alpha), or a signal that is not finite."
        )
    return end, trace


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

    start = state = initial_online_state(circuit, learning, network, inputs(zero))
    length, means = duration / windows, []
    offsets = np.linspace(0, length, int(length * _SAMPLES_PER_SECOND) + 2)
    simulate = partial(simulate_online, jump_times=jump_times)
    for window in range(windows):
        run = (circuit, learning, state, inputs, targets, window * length + offsets)
        _, free = jax.device_get(simulate(*run, control=False, plastic=False))
        state, controlled = simulate(*run)
        mse = np.mean((free.output - free.target) ** 2, axis=0).sum()
        means.append(
            (mse, free.target.var(axis=0).sum(), np.asarray(controlled.control_cost).mean())
        )
        if on_window:
            on_window()
    return OnlineResult(start, state, *np.transpose(means))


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


@Compiled
def _integrate(
    circuit: Circuit,
    learning: OnlineLearning,
    state: OnlineState,
    inputs: Signal,
    targets: Signal,
    times: Any,
    jumps: Any,
    method: diffrax.AbstractSolver,
    max_steps: int,
) -> tuple[OnlineState, Trace, Array, Array]:
    flat, unflatten = ravel_pytree(state)  # One vector is far quicker to step than many.

    def field(t: Any, y: Array, args: None) -> Array:
        return ravel_pytree(online_field(circuit, learning, unflatten(y), inputs(t), targets(t)))[0]

    def observe(t: Array, y: Array, args: None) -> Trace:
        now = unflatten(y)
        output, _, control = _readings(circuit, now, targets(t))
        return Trace(
            output, targets(t), control_cost(tuple(apply(q, control) for q in now.feedback))
        )

    # The maximum norm keeps the many slow weights from diluting the neurons' error.
    steps: diffrax.AbstractAdaptiveStepSizeController = diffrax.PIDController(
        1e-4, 1e-5, norm=optimistix.max_norm, dtmax=circuit.fastest_time_constant
    )
    if len(jumps):
        steps = diffrax.ClipStepSizeController(steps, jump_ts=jumps)
    saved = [diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(ts=times, fn=observe)]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        method,
        t0=times[0],
        t1=times[-1],
        dt0=None,
        y0=flat,
        saveat=diffrax.SaveAt(subs=saved),
        stepsize_controller=steps,
        max_steps=max_steps,
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    finished = solution.result == diffrax.RESULTS.successful
    return unflatten(solution.ys[0][0]), solution.ys[1], solution.ts[0][0], finished
