"""The look that all plots share. No window is opened and no global state is changed."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .files import atomic_write

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
RULE_COLOURS = {"exact": BLUE, "linear": ORANGE}


def panels(
    rows: int, columns: int, size: tuple[float, float] = (3.6, 2.9), **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its two-dimensional array of axes, each of `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_prop_cycle(color=COLOURS)
    return figure, axes


def legend(axis: Axes, **options: Any) -> None:
    """A small legend without a frame."""
    axis.legend(frameon=False, fontsize="small", title_fontsize="small", **options)


def save(figure: Figure, path: Path, dpi: int = 150) -> None:
    """Write the figure in the format of the path's suffix."""
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:], dpi=dpi)
