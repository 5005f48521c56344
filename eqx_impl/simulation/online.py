"""Learning in continuous time, as in the paper's Fig. 4: follow its equations, and measure."""

import dataclasses
import logging
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from .._linalg import euler, take
from .._support.compiling import Compiled
from .._support.errors import Diverged, InputError
from ..dynamics import Circuit, Network, with_traced_numbers
from .adaptive import Adaptive, Field, Path
from .online_equations import (
    OnlineLearning,
    OnlineState,
    OnlineTrace,
    as_batch,
    assembled,
    fast_part,
    initial_online_state,
    observed_now,
    online_field,
    online_step,
    without_plasticity,
)
from .stepping import check_step, longest_step, needs_fixed_steps, step
from .system import System

log = logging.getLogger(__name__)

_DEAD_SLOPE = 1e-12

Signal = Callable[[Float[Array, ""]], Float[Array, " _n"]]


class OnlineResult(NamedTuple):
    """The first and last states, and means over each window. MSE is summed over the outputs."""

    start: OnlineState
    end: OnlineState
    open_loop_mse: np.ndarray
    target_variance: np.ndarray
    control_cost: np.ndarray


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
    time_step: float | None = None,
    seed: int = 0,
) -> tuple[OnlineState, OnlineTrace]:
    """Run on from a state of `learn_online`, and record the output.

    Args:
        circuit: The cells and the controller's constants.
        learning: The rule and the slow time constants.
        state: Such as the `end` of an earlier result.
        inputs: A JAX function from the time in seconds to the inputs.
        targets: The same for the targets.
        times: The rising times that are recorded. The run lasts from the first to the last.
        control: Whether the controller is on.
        plastic: Whether W, Q and r̃ move.
        method: The Diffrax method. No step is longer than the shortest time constant.
        jump_times: When a signal changes abruptly. Without them a briefer pulse can be missed.
        time_step: Seconds for each fixed `step`, in place of the method. Noise and spikes need it.
        seed: Chooses the noise.

    Returns:
        The last state; and the `output`, `target` and `control_cost` at the times.

    Raises:
        RunError: If the integration diverges.
    """
    _check_dense(circuit)
    times = np.asarray(times, state.integral.dtype)
    if not control:
        circuit = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    learning = learning if plastic else without_plasticity(learning)
    # With the constants as arrays, one compiled program serves all of their values.
    circuit, learning = with_traced_numbers((circuit, learning), state.integral.dtype)
    clock = _Clock(times[-1] - times[0], method, jump_times, time_step, seed)
    stepper = clock.stepper(circuit, learning, state)
    return _checked(_simulate(circuit, learning, plastic, state, inputs, targets, stepper, times))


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
    *,
    time_step: float | None = None,
    seed: int = 0,
) -> OnlineResult:
    """Learn to turn one signal into another in continuous time, as in the paper's Fig. 4.

    Each window is run twice from the same state: with control and plasticity off, to measure the
    open-loop error, and then with both on.

    Args:
        circuit: The cells and the controller's constants.
        network: The first weights. Its `readout` is a fixed, instant view of the last layer.
        inputs: A JAX function from the time in seconds to the inputs.
        targets: The same for the targets.
        duration: How long to learn, in seconds.
        windows: Into how many equal parts that time is divided for the measures.
        learning: The rule and the slow time constants.
        on_window: Called after each window.
        jump_times: As for `simulate_online`.
        time_step: As for `simulate_online`.
        seed: Chooses the noise.

    Returns:
        The states `start` and `end`, and each window's `open_loop_mse`, `target_variance` and
        `control_cost`.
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
    clock = _Clock(duration / windows, diffrax.Tsit5(), jump_times, time_step, seed)
    stepper = clock.stepper(*constants, state)
    for ends in pairwise(np.linspace(0, duration, windows + 1, dtype=zero.dtype)):
        window = _learn_window(*constants, state, inputs, targets, stepper, np.array(ends))
        state, measured = _checked(window)
        means.append(np.asarray(measured))
        mse, variance = means[-1][:2]
        collapsed = collapsed or _warn_if_collapsed(circuit, state, mse, variance, ends[-1])
        if on_window:
            on_window()
    return OnlineResult(start, state, *np.transpose(means))


class _EulerSteps(NamedTuple):
    """Steps that start at the multiples of `dt`, wherever a run starts and whatever it records."""

    dt: np.ndarray
    key: PRNGKeyArray

    def follow(
        self, advance: Callable[..., PyTree], start: PyTree, times: Array, observe: Field | None
    ) -> Path:
        def one(n: Array, moving: PyTree) -> PyTree:
            return advance(n * self.dt, moving, self.dt, jax.random.fold_in(self.key, n))

        def until(carry: tuple[PyTree, Array], t: Array) -> tuple[tuple[PyTree, Array], PyTree]:
            moving = jax.lax.fori_loop(carry[1], steps_before(t), one, carry[0])
            return (moving, steps_before(t)), observe(t, moving) if observe else None

        def steps_before(t: Array) -> Array:
            return jnp.round(t / self.dt).astype(int)

        (end, _), observed = jax.lax.scan(until, (start, steps_before(times[0])), times)
        return Path(end, observed, times[-1], jnp.array(True))


class _Clock(NamedTuple):
    seconds: float
    method: diffrax.AbstractSolver
    jump_times: ArrayLike
    time_step: float | None
    seed: int

    def stepper(
        self, circuit: Circuit, learning: OnlineLearning, state: OnlineState
    ) -> Adaptive | _EulerSteps:
        dtype = state.integral.dtype
        jumps = np.unique(np.asarray(self.jump_times, dtype))
        if not np.isfinite(jumps).all():
            raise InputError("jump_times must be finite numbers, in seconds.")
        system = System(circuit, state.network, rules=without_plasticity(learning).rule)
        longest = np.asarray(_longest_step(system, state.network.weights[0][:1]))
        if self.time_step is None:
            if needs_fixed_steps(system, as_batch(circuit, state)):
                raise InputError("This circuit has noise or spikes, and needs a time_step.")
            return Adaptive.over(self.seconds, longest, self.method, jumps)
        if not self.time_step > 0 or len(jumps):
            raise InputError("A time_step must be positive, and cannot go with jump_times.")
        check_step("time_step", self.time_step, longest)
        return _EulerSteps(np.asarray(self.time_step, dtype), jax.random.key(self.seed))


_longest_step = Compiled(longest_step)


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


def _checked(path: Path) -> tuple[OnlineState, PyTree]:
    if not path.finished or not all(np.isfinite(x).all() for x in jax.tree.leaves(path)):
        largest = max(float(jnp.abs(u).max()) for u in path.end.u_exc)
        raise Diverged(
            f"The integration diverged at t = {float(path.reached):.3f} s, with potentials up to "
            f"{largest:.3g}. Likely cause: runaway plasticity (raise tau_weights), control that is "
            "too strong (lower k_p or alpha), or a signal that is not finite."
        )
    return path.end, path.observed


@Compiled
def _simulate(
    circuit: Circuit,
    learning: OnlineLearning,
    plastic: bool,
    start: OnlineState,
    inputs: Signal,
    targets: Signal,
    stepper: Adaptive | _EulerSteps,
    times: Array,
) -> Path:
    """Unless `plastic`, only the neurons and the controller are integrated."""

    def moving_part(state: OnlineState) -> PyTree:
        return state if plastic else fast_part(state)

    def at(t: Array, moving: PyTree) -> tuple[Circuit, OnlineLearning, OnlineState, Array, Array]:
        whole = moving if plastic else dataclasses.replace(start, **moving)
        return circuit, learning, whole, inputs(t), targets(t)

    def field(t: Array, moving: PyTree) -> PyTree:
        if plastic:
            return online_field(*at(t, moving))
        system, now, stimulus = assembled(*at(t, moving))
        return fast_part(take(system.velocity(now, stimulus), 0))

    def advance(t: Array, moving: PyTree, dt: float, key: PRNGKeyArray) -> PyTree:
        if plastic:
            return online_step(*at(t, moving), dt, key)
        return fast_part(take(step(*assembled(*at(t, moving)), dt, key)[0], 0))

    def observe(t: Array, moving: PyTree) -> OnlineTrace:
        return observed_now(*at(t, moving))

    if isinstance(stepper, Adaptive):
        path = stepper.follow(field, moving_part(start), times[0], times, observe)
    else:
        path = stepper.follow(advance, moving_part(start), times, observe)
    return path._replace(end=at(times[-1], path.end)[2])


@Compiled
def _learn_window(
    circuit: Circuit,
    learning: OnlineLearning,
    start: OnlineState,
    inputs: Signal,
    targets: Signal,
    stepper: Adaptive | _EulerSteps,
    times: Array,
) -> Path:
    """Observes the open-loop MSE, the target's variance and H, as means over the window.

    The open-loop twin and these integrals ride along in the one solve, whose cost is mostly that
    of taking a step at all.
    """
    uncontrolled = dataclasses.replace(circuit, k_p=0.0, k_i=0.0)
    origin, length = targets(times[0]), times[-1] - times[0]

    def both(function: Callable[..., PyTree], t: Array, moving: PyTree, *more: PyTree) -> PyTree:
        """A function of the learning circuit, and of its twin."""
        twin, signals = dataclasses.replace(start, **moving[1]), (inputs(t), targets(t))
        return (
            function(circuit, learning, moving[0], *signals, *more),
            function(uncontrolled, learning, twin, *signals, *more),
        )

    def measures(t: Array, moving: PyTree) -> tuple[Array, ...]:
        controlled, free = both(observed_now, t, moving)
        miss, shift = free.output - free.target, free.target - origin
        each = jnp.sum(miss**2), shift, jnp.sum(shift**2), controlled.control_cost
        return tuple(measure / length for measure in each)

    def field(t: Array, moving: PyTree) -> PyTree:
        own, twin = both(online_field, t, moving)
        return own, fast_part(twin), measures(t, moving)

    def advance(t: Array, moving: PyTree, dt: float, key: PRNGKeyArray) -> PyTree:
        own, twin = both(online_step, t, moving, dt, key)
        return own, fast_part(twin), euler(moving[2], measures(t, moving), dt)

    zero = jnp.zeros_like(length)
    moving = start, fast_part(start), (zero, 0 * origin, zero, zero)
    if isinstance(stepper, Adaptive):
        path = stepper.follow(field, moving, times[0], times)
    else:
        path = stepper.follow(advance, moving, times, None)
    end, _, (mse, shift, square, cost) = path.end
    variance = jnp.maximum(square - jnp.sum(shift**2), 0)
    return path._replace(end=end, observed=jnp.stack([mse, variance, cost]))
