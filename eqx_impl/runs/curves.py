"""The learning curves of a run."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.ticker import MaxNLocator

from .._support.plotting import legend, panels, save
from .checkpoint import Metrics


def plot_curves(history: Sequence[Metrics], path: Path) -> None:
    """Accuracy or MSE, the loss and, for the local rules, the control cost."""
    score = (
        ("mse", "mean squared error") if "test_mse" in history[0] else ("accuracy", "accuracy (%)")
    )
    plots = {
        label: {split: f"{split}_{key}" for split in ("validation", "test")}
        for key, label in (score, ("loss", "open-loop loss $L$"))
    }
    if "control_cost" in history[0]:
        plots["control cost $H$"] = {"training": "control_cost"}
    figure, axes = panels(1, len(plots))
    epochs = [line["epoch"] for line in history]
    for axis, (label, curves) in zip(axes[0], plots.items(), strict=True):
        for name, key in curves.items():
            axis.plot(epochs, [line[key] for line in history], ".-", markersize=4, label=name)
        axis.set(xlabel="epoch", ylabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        legend(axis)
    save(figure, path)
