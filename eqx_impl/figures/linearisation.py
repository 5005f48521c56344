"""Fig. S2: how the choice of the line θ + δ rᴵ shapes the rule in each condition."""

from typing import Any

from matplotlib.figure import Figure

from .._support.plotting import legend, panels
from . import synapse

_LINES = ((1.5, 0.5), (-0.5, 1.5), (1.5, 2.0), (4.0, 1.0), (1.75, 1.25))
_CONDITIONS: tuple[dict[str, float], ...] = (
    {"target": 4.0},
    {"target": 3.0},
    {},
    *({"inhibition": clamp} for clamp in synapse.CLAMPS),
)


def compute() -> dict[str, Any]:
    """Every condition for each of the paper's five lines."""
    return {
        "curves": [synapse.curve(*line, max_rate=11, **c) for line in _LINES for c in _CONDITIONS]
    }


def plot(numbers: dict[str, Any]) -> Figure:
    """A row for each line: φ⁻¹, and then the three conditions."""
    figure, axes = panels(len(_LINES), 4, size=(2.9, 2.2), sharex="col")
    for row, line in zip(axes, _LINES, strict=True):
        groups = synapse.by_condition(
            [c for c in numbers["curves"] if (c["theta"], c["delta"]) == line]
        )
        synapse.draw_inverse(row[0], groups[1])
        row[0].set_ylabel(
            rf"$\theta$ = {line[0]:g}, $\delta$ = {line[1]:g}" + "\n" + r"$u^\mathrm{I}$"
        )
        row[1].set_ylabel(r"$\Delta w$")
        for condition, axis in enumerate(row[1:]):
            synapse.draw_condition(axis, condition, groups[condition])
    for top, bottom, title in zip(
        axes[0], axes[-1], ("Linearisation", *synapse.TITLES), strict=True
    ):
        top.set_title(title)
        bottom.set_xlabel(synapse.RATE_LABEL)
    axes[-1, 0].set_xlabel(r"inhibitory rate $r^\mathrm{I}$")
    for column, place in ((0, "upper left"), (1, "upper right"), (3, "lower right")):
        legend(axes[0, column], loc=place)
    synapse.add_marker_key(figure)
    return figure
