"""Fig. 3a–c: the linear rule in closed loop, in an isolated microcircuit, and under a clamp."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from .._support.errors import InputError
from .._support.plotting import legend, panels
from . import synapse

_SECOND_LINE = (0.9, 1.8)
_FURTHEST_STABLE_RATE = 50.0  # It runs off to infinity as δ nears 1.


def compute(
    theta: float = 1.5, delta: float = 1.5, target: Sequence[float] = (4.0, 3.0)
) -> dict[str, Any]:
    """The curves for one line θ + δ rᴵ. The isolated circuit also shows the paper's second line."""
    if min(target) < 0 or max(abs(theta), abs(delta), *target) > 1000:
        raise InputError("Targets must lie between 0 and 1000, and θ and δ within ±1000.")
    top = max(7.0, max(target) + 2, theta + delta * max(synapse.CLAMPS) + 2)
    if delta > 1:
        # As rᴵ > rᴱ − γ, the isolated circuit's stable rate lies just below this one.
        stable_rate = (delta * synapse.PHI.gamma - theta) / (delta - 1)
        top = max(top, min(stable_rate + 1, _FURTHEST_STABLE_RATE))
    lines = dict.fromkeys([(theta, delta), _SECOND_LINE])
    return {
        "curves": [
            *(synapse.curve(theta, delta, target=rate, max_rate=top) for rate in target),
            *(synapse.curve(*line, max_rate=top) for line in lines),
            *(synapse.curve(theta, delta, inhibition=r, max_rate=top) for r in synapse.CLAMPS),
        ]
    }


def plot(numbers: dict[str, Any]) -> Figure:
    """Three panels, with φ⁻¹ and its lines as an inset."""
    figure, axes = panels(1, 3, size=(3.8, 3.7))
    groups = synapse.by_condition(numbers["curves"])
    for condition, axis in enumerate(axes[0]):
        synapse.draw_condition(axis, condition, groups[condition])
        axis.set_title(f"{'abc'[condition]}   {synapse.TITLES[condition]}", loc="left")
        axis.set_xlabel(synapse.RATE_LABEL)
        legend(axis, loc="upper left")
    axes[0, 0].set_ylabel(synapse.CHANGE_LABEL)

    inset = axes[0, 1].inset_axes((0.42, 0.1, 0.28, 0.25))
    synapse.draw_inverse(inset, groups[1])
    inset.spines[["top", "right"]].set_visible(False)
    inset.tick_params(labelsize=7, length=2, pad=1)
    inset.set_xlabel(r"$r^\mathrm{I}$", size=8, labelpad=-4)
    inset.set_ylabel(r"$\phi^{-1}(r^\mathrm{I})$", size=8, labelpad=0)
    inset.set_xticks([0, 4])
    synapse.add_marker_key(figure)
    return figure
