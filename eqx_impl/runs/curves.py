"""The learning curves of a run."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._support.plotting import legend, panels, save
from .checkpoint import Metrics

_BY_LAYER = {
    "feedback_angle_": "angle of $B$ to $W$ (°), by layer",
    "feedback_size_": "feedback (r.m.s.), by layer",
    "test_hertz_": "mean rate in testing (Hz)",
}


def plot_curves(history: Sequence[Metrics], path: Path) -> None:
    """Save `curves`."""
    save(curves(history), path)


def curves(history: Sequence[Metrics]) -> Figure:
    """Accuracy or MSE, the loss and whichever other measures the run has. Legends stand above."""
    score = (
        ("mse", "mean squared error") if "test_mse" in history[0] else ("accuracy", "accuracy (%)")
    )
    plots = {
        label: {split: f"{split}_{key}" for split in ("validation", "test")}
        for key, label in (score, ("loss", "open-loop loss $L$"))
    }
    if "control_cost" in history[0]:
        plots["control cost $H$"] = {"training": "control_cost"}
    for prefix, label in _BY_LAYER.items():
        if keys := [key for key in history[0] if key.startswith(prefix)]:
            plots[label] = {key.removeprefix(prefix).replace("_", " "): key for key in keys}
    longest = max(map(len, plots.values()))
    figure, axes = panels(1, len(plots), (3.6, 3 + 0.1 * longest))
    epochs = [line["epoch"] for line in history]
    for axis, (label, lines) in zip(axes[0], plots.items(), strict=True):
        for name, key in lines.items():
            axis.plot(epochs, [line[key] for line in history], ".-", markersize=4, label=name)
        axis.set(xlabel="epoch", ylabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        columns = 2 if max(map(len, lines)) > 2 else 4
        legend(axis, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns)
    return figure
