"""One synapse of weight 1 onto one E/I pair, under the paper's three experimental conditions."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._support.errors import RunError
from ..activation import Activation
from ..dynamics import Circuit, Controller, Network
from ..feedback import shared_feedback
from ..plasticity import Activity, Threshold, linear_rule
from ..solvers.direct import DirectSolver

Curve = dict[str, Any]

PHI = Activation(beta=1.0, gamma=3.0)
CLAMPS = (0.0, 2 / 3, 4 / 3, 2.0)
TITLES = ("Closed loop", "Isolated microcircuit", "Clamped inhibition")
RATE_LABEL = r"postsynaptic rate $r^\mathrm{E}$"
CHANGE_LABEL = r"weight change $\Delta w$"

# The readout y = rᴱ + c and c = target − y give c = (target − rᴱ)/2, so Q = 10 makes the paper's
# feedback current q = 5 (target − rᴱ).
_CIRCUIT = Circuit(PHI, PHI, k_p=1.0, k_i=0.0, loss="mse")
_FEEDBACK_WEIGHT = 10.0
_POINTS = 1201


def curve(
    theta: float,
    delta: float,
    target: float | None = None,
    inhibition: float | None = None,
    max_rate: float = 8.0,
) -> Curve:
    """Δw against rᴱ as the input rises: with a target, with inhibition clamped, or neither."""
    with jax.enable_x64(True):
        # Control resists the input, so reaching `max_rate` can take seven times as much.
        inputs = np.linspace(0, 1, _POINTS)[:, None] ** 2 * (7 * max_rate + 6)
        if inhibition is None:
            u_exc, u_inh, settled = _settle(inputs, float(target or 0), float(target is not None))
            if not settled.all():
                raise RunError(f"The pair did not settle for the target {target}.")
            r_inh = PHI.rate(u_inh)
        else:
            r_inh = jnp.full_like(inputs, inhibition)
            u_exc, u_inh = inputs - r_inh, PHI.inverse(r_inh)
        rate, dw = jax.device_get(_changes(inputs, u_exc, u_inh, r_inh, Threshold(theta, delta)))
    shown = slice(np.searchsorted(rate, max_rate) + 1)
    conditions = {"theta": theta, "delta": delta, "target": target, "inhibition": inhibition}
    return conditions | described(inputs[shown, 0], rate[shown], dw[shown])


def described(inputs: np.ndarray, rate: np.ndarray, dw: np.ndarray) -> Curve:
    """A curve with its fixed points. One is stable if Δw turns from positive to negative there."""
    signed = np.flatnonzero(np.abs(dw) > 1e-12)
    points = [
        {"rate": rate[i] + (rate[j] - rate[i]) * dw[i] / (dw[i] - dw[j]), "stable": bool(dw[i] > 0)}
        for i, j in pairwise(signed)
        if dw[i] * dw[j] < 0
    ]
    return {"input": inputs, "rate": rate, "dw": dw, "fixed_points": points}


@jax.jit
def _settle(inputs: Array, target: float, connected: float) -> tuple[Array, Array, Array]:
    network = Network((jnp.ones((1, 1)),), (jnp.zeros(1),), jnp.ones((1, 1)))
    feedback = shared_feedback([jnp.full((1, 1), connected * _FEEDBACK_WEIGHT)])
    controller, solver = Controller(jnp.full_like(inputs, target), feedback), DirectSolver()
    start = solver.open_loop(_CIRCUIT, network, inputs).state
    end = solver.closed_loop(_CIRCUIT, network, inputs, controller, start)
    return end.state.u_exc[0], end.state.u_inh[0], end.settled


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, 0, None))
def _changes(
    x: Array, u_exc: Array, u_inh: Array, r_inh: Array, line: Threshold
) -> tuple[Array, Array]:
    r_exc = PHI.rate(u_exc)
    batch_of_one = Activity(
        x[None], u_exc[None], r_exc[None], u_inh[None], r_inh[None], line, jnp.ones((1, 1))
    )
    dw, _ = linear_rule(_CIRCUIT, batch_of_one)
    return r_exc[0], dw[0, 0]


def by_condition(curves: Sequence[Curve]) -> tuple[list[Curve], list[Curve], list[Curve]]:
    """The curves in closed loop, in the isolated microcircuit, and with inhibition clamped."""
    return (
        [c for c in curves if c["target"] is not None],
        [c for c in curves if c["target"] is None and c["inhibition"] is None],
        [c for c in curves if c["inhibition"] is not None],
    )


def draw_curves(axis: Axes, curves: Sequence[Curve], palette: str, labels: Sequence[str]) -> None:
    """Curves in shades of one colour, with filled stable and hollow unstable fixed points."""
    axis.axhline(0, color="grey", linewidth=0.6)
    for one, colour, label in zip(curves, shades(palette, len(curves)), labels, strict=True):
        axis.plot(one["rate"], one["dw"], color=colour, label=label)
        points = list(one["fixed_points"])
        if (moving := one["dw"][np.abs(one["dw"]) > 1e-12]).size and moving[0] < 0:
            points.append({"rate": one["rate"][0], "stable": True})  # The weight decays to zero.
        for point in points:
            face = colour if point["stable"] else "white"
            axis.plot(point["rate"], 0, "o", color=colour, markerfacecolor=face, zorder=3)
        if one["target"] is not None:
            place = axis.get_xaxis_transform()
            axis.plot(one["target"], 0.03, "v", color=colour, transform=place)


def draw_condition(axis: Axes, condition: int, curves: Sequence[Curve]) -> None:
    """One condition's curves, framed around their fixed points rather than their steep ends."""
    labels = (
        lambda c: f"target {c['target']:g}",
        lambda c: rf"$\theta$ = {c['theta']:g}, $\delta$ = {c['delta']:g}",
        lambda c: rf"$r^\mathrm{{I}}$ = {c['inhibition']:.2g}",
    )[condition]
    draw_curves(axis, curves, ("Oranges", "Greens", "Blues")[condition], list(map(labels, curves)))
    reach = 0.0
    for one in curves:
        last = max([point["rate"] for point in one["fixed_points"]], default=one["target"] or 4)
        reach = max(reach, np.abs(one["dw"][one["rate"] <= max(last, one["rate"][1]) + 0.2]).max())
    axis.set(xlim=(-0.3, max(one["rate"][-1] for one in curves)), ylim=(-1.5 * reach, 1.8 * reach))


def draw_inverse(axis: Axes, curves: Sequence[Curve]) -> None:
    """φ⁻¹ with the lines that stand in for it."""
    rates = np.geomspace(0.01, 4, 200)
    axis.plot(rates, PHI.inverse(jnp.asarray(rates)), color="black", label=r"$\phi^{-1}$")
    for one, colour in zip(curves, shades("Greens", len(curves)), strict=True):
        axis.plot(rates, one["theta"] + one["delta"] * rates, color=colour)
    axis.set(xlim=(0, 4), ylim=(-1, 8))


def shades(palette: str, count: int) -> np.ndarray:
    """From dark to light."""
    return np.asarray(colormaps[palette](np.linspace(0.85, 0.45, count)))


def add_marker_key(figure: Figure) -> None:
    """What the dots and triangles mean."""
    keys = [
        Line2D(
            [], [], color="black", linestyle="", marker=marker, markerfacecolor=face, label=label
        )
        for marker, face, label in (
            ("o", "black", "stable fixed point"),
            ("o", "white", "unstable fixed point"),
            ("v", "black", "target"),
        )
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
