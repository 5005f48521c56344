"""A picture that fits the data: time courses, images or columns, class by class."""

import warnings

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._support.plotting import COLOURS, panels
from .encoding import class_labels, targets_of
from .positions import find_positions
from .samples import Samples

Classes = dict[str, np.ndarray]  # The rows of each.

_MOST_CLASSES, _MOST_COLUMNS, _MOST_POINTS, _EXAMPLES = 10, 12, 200, 4


def draw_samples(samples: Samples, names: list[str], are_classes: bool, channels: str) -> Figure:
    """Unscaled samples. `names` are those of their columns or channels, if they have any."""
    classes, title = _classes(samples, are_classes)
    with (
        warnings.catch_warnings(action="ignore"),  # The mean of missing values is missing.
        matplotlib.rc_context({"text.parse_math": False}),
    ):
        if not samples.image_shape and (samples.layout.columns or channels != "none"):
            figure = _columns(samples.inputs, names, classes)
        else:
            is_decoded = samples.layout.pixels and channels == "auto"
            side = ("none", "last")[len(samples.image_shape) > 2] if is_decoded else channels
            positions = find_positions(samples, side)
            values = samples.inputs.reshape(-1, *positions.shape)
            values = np.moveaxis(values, 1, -1) if positions.channels_first else values
            is_signal = len(positions.extent) == 1
            figure = (
                _time_courses(values, samples, classes) if is_signal else _images(values, classes)
            )
        figure.suptitle(f"{figure.get_suptitle()}{title}", fontsize="medium")
    return figure


def _classes(samples: Samples, are_classes: bool) -> tuple[Classes, str]:
    """The first classes, or thirds of the first target's values; and words for the title."""
    targets = targets_of(samples)
    if are_classes:
        names, indices = class_labels(samples.origin, targets)
        shown = {
            name[:30]: np.flatnonzero(indices == n) for n, name in enumerate(names[:_MOST_CLASSES])
        }
        more = f" (the first {len(shown)} of {len(names)})" * (len(names) > len(shown))
        return shown, f", by class{more}"
    first = targets[:, 0].astype(float)
    thirds = [np.sort(rows) for rows in np.array_split(np.argsort(first), 3) if len(rows)]
    ranges = {f"{first[rows].min():.3g} to {first[rows].max():.3g}": rows for rows in thirds}
    return ranges, ", by thirds of the first target"


def _colours(classes: Classes) -> list[str]:
    return list(COLOURS) if len(classes) <= len(COLOURS) else [f"C{n}" for n in range(len(classes))]


def _time_courses(values: np.ndarray, samples: Samples, classes: Classes) -> Figure:
    """Values are (samples, times, channels). A mean over channels alone could hide their tuning."""
    binning, (_, steps, channels) = samples.layout.binning, values.shape
    is_timed = binning is not None and len(binning.edges) == steps + 1
    edges = np.array(binning.edges) if binning and is_timed else np.arange(steps + 1) - 0.5
    clock = f"seconds after {binning.align}" if binning and is_timed else "step"
    means = {name: np.nanmean(values[rows], axis=0, dtype=float) for name, rows in classes.items()}
    count = 1 + len(classes) * (channels > 1)
    figure, axes = _grid(count, (3.2, 2.5) if count > 1 else (6.5, 3.5))
    for (name, mean), colour in zip(means.items(), _colours(classes), strict=False):
        axes[0].stairs(np.nanmean(mean, axis=1), edges, baseline=None, color=colour, label=name)
    axes[0].set(xlabel=clock, ylabel="mean over channels" if channels > 1 else "mean")
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    low, high = np.nanmin(list(means.values())), np.nanmax(list(means.values()))
    for axis, (name, mean) in zip(axes[1:], means.items(), strict=False):
        extent = edges[0], edges[-1], channels - 0.5, -0.5
        image = axis.imshow(
            mean.T, aspect="auto", extent=extent, vmin=low, vmax=high, interpolation="nearest"
        )
        axis.set(title=name, xlabel=clock, ylabel="channel")
        axis.yaxis.set_major_locator(MaxNLocator(integer=True))
    if count > 1:
        figure.colorbar(image, ax=list(axes), label="mean", shrink=0.7)
    figure.suptitle("Mean time courses")
    return figure


def _images(values: np.ndarray, classes: Classes) -> Figure:
    """Values are (samples, height, width, ..., channels). All but three colours are averaged."""
    figure, axes = panels(_EXAMPLES, len(classes), (max(1.1, 5 / len(classes)), 1.2))
    shown = values[np.concatenate([rows[:_EXAMPLES] for rows in classes.values()])].astype(float)
    low, span = np.nanmin(shown), np.nanmax(shown) - np.nanmin(shown)
    for column, (name, rows) in zip(axes.T, classes.items(), strict=True):
        column[0].set_title(name, fontsize="small")
        for axis, row in zip(column, rows, strict=False):
            image = (values[row].reshape(*values.shape[1:3], -1) - low) / (span or 1)
            is_colour = values.shape[3:] == (3,)
            axis.imshow(image if is_colour else np.nanmean(image, -1), "gray", vmin=0, vmax=1)
    for axis in axes.flat:
        axis.set_axis_off()
    figure.suptitle("The first samples")
    return figure


def _columns(values: np.ndarray, names: list[str], classes: Classes) -> Figure:
    """A dot for each sample, in file order within its class, so that drift shows too."""
    width = values.shape[1]
    shown = np.unique(np.linspace(0, width - 1, _MOST_COLUMNS).round().astype(int))
    figure, axes = _grid(len(shown), (3.0, 2.2))
    for axis, column in zip(axes, shown, strict=True):
        for place, (rows, colour) in enumerate(
            zip(classes.values(), _colours(classes), strict=False)
        ):
            some = values[rows[:: -(-len(rows) // _MOST_POINTS)], column].astype(float)
            axis.plot(place + np.linspace(-0.3, 0.3, len(some)), some, ".", color=colour, ms=3)
            mean = np.nanmean(values[rows, column], dtype=float)
            axis.plot([place - 0.4, place + 0.4], [mean, mean], color="black")
        slant = 45 * (sum(map(len, classes)) > 20)
        axis.set_xticks(
            range(len(classes)), classes, rotation=slant, ha="right" if slant else "center"
        )
        axis.set_title(names[column][:30] if names else f"input {column + 1}", fontsize="medium")
    which = "Each input" if len(shown) == width else f"{len(shown)} of {width} inputs"
    figure.suptitle(f"{which}, with its mean")
    return figure


def _grid(count: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    columns = min(count, 4 if count > 6 or count == 4 else 3)
    figure, axes = panels(-(-count // columns), columns, (max(size[0], 6 / columns), size[1]))
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, axes.ravel()[:count]
