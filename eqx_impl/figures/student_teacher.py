"""Fig. 4: a student network learns online to imitate a teacher of the same shape."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure

from .._support.compiling import Compiled
from .._support.errors import InputError
from .._support.plotting import RULE_COLOURS, legend, panels
from .._support.processes import side_by_side
from ..activation import Activation
from ..dynamics import Circuit, Network, random_network
from ..plasticity import RULES, exact_rule, linear_rule
from ..simulation.online import Signal, learn_online, simulate_online
from ..simulation.online_equations import OnlineLearning, OnlineState, initial_online_state

CIRCUIT = Circuit(Activation(5.0, 3.0), Activation(1.0, 3.0), k_p=30.0, k_i=15.0, loss="mse")
SIZES = (30, 20, 2)
WINDOW_SECONDS = 5.0

_TIMES = np.linspace(0, WINDOW_SECONDS, 1002)
_LAST_WINDOWS = 3


class Sines(eqx.Module):
    """The input: a sine wave on each channel."""

    amplitude: Array
    frequency: Array
    phase: Array

    def __call__(self, t: Array) -> Array:
        return self.amplitude * jnp.sin(2 * jnp.pi * self.frequency * t + self.phase)


class Recording(eqx.Module):
    """A signal that was sampled at even intervals, joined by straight lines."""

    values: Array
    interval: float

    def __call__(self, t: Array) -> Array:
        position = t / self.interval
        index = jnp.clip(position.astype(int), 0, len(self.values) - 2)
        return self.values[index] + (position - index) * (
            self.values[index + 1] - self.values[index]
        )


def make_task(seed: int, windows: int) -> tuple[Sines, Recording, Network]:
    """The inputs, the teacher's output for them, and an untrained student."""
    inputs, teacher, student = _draw(np.uint32(seed))
    learning, interval = OnlineLearning(), float(_TIMES[1])
    state = initial_online_state(CIRCUIT, learning, teacher, inputs(jnp.zeros(())))
    values = np.zeros((windows * (len(_TIMES) - 1) + 1, SIZES[-1]))
    no_target = Recording(jnp.array(values), interval)
    for window in range(windows):
        times, first = window * WINDOW_SECONDS + _TIMES, window * (len(_TIMES) - 1)
        state, trace = simulate_online(
            CIRCUIT, learning, state, inputs, no_target, times, control=False, plastic=False
        )
        values[first : first + len(times)] = trace.output
    return inputs, Recording(jnp.array(values), interval), student


@Compiled
def _draw(seed: Array) -> tuple[Sines, Network, Network]:
    keys = jax.random.split(jax.random.key(seed), 5)
    ranges = ((0.1, 1.0), (0.1, 2.0), (0.0, np.pi))
    waves = (
        jax.random.uniform(k, SIZES[:1], float, *r) for k, r in zip(keys, ranges, strict=False)
    )
    return Sines(*waves), _network(keys[3]), _network(keys[4])


def compute(
    seed: int = 0,
    tangent: Literal["running", "fixed"] = "running",
    windows: int = 60,
    advance: Callable[[str, int], None] = lambda text, total: None,
) -> dict[str, Any]:
    """Train one student with each rule, for `windows` times five seconds."""
    if not 1 <= windows <= 10_000:
        raise InputError("--windows must lie between 1 and 10,000.")
    learnings = OnlineLearning(exact_rule), OnlineLearning(linear_rule, tangent=tangent)
    runs = side_by_side(
        [partial(train_student, learning, seed, windows) for learning in learnings],
        partial(advance, "student-teacher", len(learnings) * windows),
    )
    numbers = {"seed": seed, "tangent": tangent, "window_seconds": WINDOW_SECONDS}
    return numbers | dict(zip(RULES, runs, strict=True))


def train_student(
    learning: OnlineLearning, seed: int, windows: int, on_window: Callable[[], None] | None = None
) -> dict[str, Any]:
    """One rule's share of the figure."""
    with jax.enable_x64(True):  # A step changes a weight by less than float32 resolves.
        inputs, targets, student = make_task(seed, windows)
        duration = windows * WINDOW_SECONDS
        result = learn_online(
            CIRCUIT, student, inputs, targets, duration, windows, learning, on_window
        )
        late_error = result.open_loop_mse[-_LAST_WINDOWS:].mean()
        return {
            "open_loop_mse": result.open_loop_mse,
            "control_cost": result.control_cost,
            "teacher_variance": result.target_variance,
            "mse_fall": result.open_loop_mse[0] / late_error,
            "unexplained_variance": late_error / result.target_variance[-_LAST_WINDOWS:].mean(),
            "before": _traces(learning, result.start, inputs, targets),
            "after": _traces(learning, result.end, inputs, targets),
        }


def plot(numbers: dict[str, Any]) -> Figure:
    """Traces of the first output before and after learning, and L and H over time."""
    figure, axes = panels(2, 3, size=(4.0, 2.8))
    for row, (name, colour) in zip(axes, RULE_COLOURS.items(), strict=True):
        for axis, moment in zip(row, ("before", "after"), strict=False):
            traces = numbers[name][moment]
            time = traces["time"]
            axis.plot(time, traces["teacher"][:, 0], color="black", label="teacher")
            axis.plot(time, traces["control_off"][:, 0], color=colour, label="student, control off")
            axis.plot(
                time, traces["control_on"][:, 0], ":", color=colour, label="student, control on"
            )
            axis.set(title=f"{name.capitalize()} rule, {moment} learning", xlabel="time (s)")
        row[1].sharey(row[0])
        row[0].set_ylabel("rate of output 1")
        row[0].margins(y=0.3)
        row[1].margins(y=0.3)
        legend(row[1], loc="upper left", ncols=2)

        time = (np.arange(len(numbers[name]["control_cost"])) + 0.5) * numbers["window_seconds"]
        for axis, key in zip(axes[:, 2], ("open_loop_mse", "control_cost"), strict=True):
            axis.semilogy(time, numbers[name][key], ".-", markersize=3, color=colour, label=name)
    variance = numbers["exact"]["teacher_variance"].mean()
    axes[0, 2].axhline(variance, color="grey", linestyle="--", label="teacher's variance")
    axes[0, 2].set(title="Open-loop error $L$", ylabel="MSE", xlabel="training time (s)")
    axes[1, 2].set(title="Control cost $H$", ylabel="$H$", xlabel="training time (s)")
    legend(axes[0, 2])
    return figure


def _network(key: PRNGKeyArray) -> Network:
    """Two E/I layers with Kaiming weights. The second is the output."""
    kaiming = jax.nn.initializers.kaiming_normal()
    network = random_network(key, (*SIZES, SIZES[-1]), kaiming, "float64")
    return dataclasses.replace(network, readout=jnp.eye(SIZES[-1]))


def _traces(
    learning: OnlineLearning, learned: OnlineState, inputs: Signal, targets: Signal
) -> dict[str, np.ndarray]:
    """The first window again, with the weights frozen as in `learned`."""
    steady = initial_online_state(CIRCUIT, learning, learned.network, inputs(jnp.zeros(())))
    run = (
        CIRCUIT,
        learning,
        dataclasses.replace(steady, feedback=learned.feedback),
        inputs,
        targets,
        _TIMES,
    )
    off, on = (
        simulate_online(*run, control=control, plastic=False)[1] for control in (False, True)
    )
    traces = {"teacher": off.target, "control_off": off.output, "control_on": on.output}
    return {"time": _TIMES, **jax.device_get(traces)}
