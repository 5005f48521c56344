"""3. The steady state of the circuit while one stimulus is shown.

The `ode` solver lets time run, as the paper does. The `direct` solver sets every derivative to
zero and solves the equations that remain.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from .activation import Vector
from .dynamics import (
    Circuit,
    Controller,
    Network,
    State,
    control_signal,
    output_error,
    vector_field,
)

Solver = Literal["direct", "ode"]


class Equilibrium(NamedTuple):
    """Where a solver ended. It is a fixed point only if `settled`."""

    state: State
    control: Vector
    settled: bool


def pair_equilibrium(circuit: Circuit, drive: Vector, current: Vector) -> Vector:
    """A pair's steady uᴱ: the root of u + φI(φE(u) − q) = a.

    The left side rises with u, so there is one root, and bisection finds it. Without control, the
    default interneuron halves its partner's rate:

    >>> u = pair_equilibrium(Circuit(), drive=np.array([20.0]), current=np.zeros(1))
    >>> Circuit().excitatory.rate(u).round(3).tolist()
    [10.0]
    """

    def inhibition(u: Vector) -> Vector:
        return circuit.inhibitory.rate(circuit.excitatory.rate(u) - current)

    low, high = drive - inhibition(drive), drive
    for _ in range(64):
        middle = (low + high) / 2
        too_high = middle + inhibition(middle) > drive
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return high


def forward_pass(
    circuit: Circuit, network: Network, inputs: Vector, currents: list[Vector], control: Vector
) -> State:
    """The steady state if the control signal were held constant: each layer fixes the next."""
    u_exc, u_inh, rate = [], [], inputs
    for weights, bias, current in zip(network.weights, network.biases, currents, strict=True):
        u_exc.append(pair_equilibrium(circuit, weights @ rate + bias, current))
        rate = circuit.excitatory.rate(u_exc[-1])
        u_inh.append(rate - current)
    return State(u_exc, u_inh, network.readout @ rate + control, np.zeros_like(control))


def open_loop(
    circuit: Circuit, network: Network, inputs: Vector, solver: Solver = "direct"
) -> Equilibrium:
    """Rest without control. The output is the network's own answer to the stimulus."""
    zeros, no_control = [np.zeros_like(b) for b in network.biases], np.zeros(len(network.readout))
    if solver == "ode":
        start = State(zeros, zeros, no_control, no_control)
        state, settled = wait(circuit, vector_field(circuit, network, inputs), start)
        return Equilibrium(state, no_control, settled)
    state = forward_pass(circuit, network, inputs, zeros, no_control)
    return Equilibrium(state, no_control, bool(np.isfinite(state.output).all()))


def closed_loop(
    circuit: Circuit,
    network: Network,
    inputs: Vector,
    controller: Controller,
    start: State,
    solver: Solver = "direct",
) -> Equilibrium:
    """Rest under control, which is switched on in the open-loop state `start`.

    There c_int = e, so c = (k_p + k_i) e: only the sum of the gains matters. As c fixes every
    neuron, and with them e, this is one equation in c.
    """

    def error(state: State) -> Vector:
        return output_error(circuit.loss, state.output, controller.targets)

    if solver == "ode":
        field = vector_field(circuit, network, inputs, controller)
        state, settled = wait(circuit, field, nudged(start))
        return Equilibrium(state, control_signal(circuit, error(state), state.integral), settled)

    def held(control: Vector) -> State:
        return forward_pass(circuit, network, inputs, controller.currents(control), control)

    gain = circuit.k_p + circuit.k_i
    tolerance = 1e-13 * (1 + gain * np.abs(start.flatten()).max())
    control, settled = find_root(lambda c: c - gain * error(held(c)), len(start.output), tolerance)
    state = held(control)
    return Equilibrium(state._replace(integral=error(state)), control, settled)


def nudged(state: State) -> State:
    """Without a nudge, a circuit that starts on an unstable fixed point would seem steady."""
    return state._replace(output=state.output + 1e-5 * np.cos(np.arange(len(state.output))))


def find_root(f: Callable[[Vector], Vector], size: int, tolerance: float) -> tuple[Vector, bool]:
    """Solve f(x) = 0 by following dx/dt = −f(x) from 0, in implicit steps of growing length h.

    Long steps are Newton's. Short ones get past a dip of |f|, in which Newton's would be stuck.
    """
    x, h, norm = np.zeros(size), 1.0, np.linalg.norm
    for _ in range(300):
        value = f(x)
        if not tolerance < np.abs(value).max() < np.inf:
            break
        slope = np.column_stack([(f(x + 1e-7 * unit) - value) / 1e-7 for unit in np.eye(size)])
        step = np.linalg.solve(np.eye(size) / h + slope, -value)
        new = f(x + step)
        as_predicted = step @ value < 0 and norm(new + step / h) <= norm(value) / 2
        x, h = (x + step, 3 * h) if as_predicted or norm(new) <= norm(value) / 2 else (x, h / 4)
    return x, bool(np.abs(f(x)).max() <= tolerance < np.inf)


def wait(circuit: Circuit, field: Callable[[State], State], start: State) -> tuple[State, bool]:
    """Take Runge-Kutta steps until nothing moves, for at most 100 of the slowest time constant."""

    def slope(x: Vector) -> Vector:
        return field(start.like(x)).flatten()

    taus = circuit.tau_exc, circuit.tau_inh, circuit.tau_control
    x, k1, time, h = start.flatten(), slope(start.flatten()), 0.0, min(taus)
    with np.errstate(over="ignore", invalid="ignore"):  # A runaway is reported as unsettled.
        for _ in range(200_000):
            speed, still = np.abs(k1).max(), 1e-11 * (1 + np.abs(x).max()) / max(taus)
            if not still < speed < np.inf or time > 100 * max(taus):
                break
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            k4 = slope(x + h * k3)
            end = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            # Control can make the circuit far quicker than its cells. So a step counts only if
            # the slope at its end is the one that it assumed, to a hundredth of the speed.
            if np.abs((k5 := slope(end)) - k4).max() <= speed / 100:
                x, k1, time, h = end, k5, time + h, 1.1 * h
            else:
                h /= 2
    return start.like(x), bool(speed <= still < np.inf)
