"""An extension: the paper's prediction that blocking dis-inhibition blocks learning."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._support.plotting import RULE_COLOURS, legend, panels
from .._support.runtime import computing_on
from ..runs.settings import Settings
from ..training.building import start_training
from ..training.loop import train

SHARES = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)


def compute(
    seed: int = 0,
    seeds: int = 3,
    dataset: str = "digits",
    epochs: int = 50,
    advance: Callable[[str, int], None] = lambda text, total: None,
) -> dict[str, Any]:
    """Test accuracy and ‖W − W₀‖ / ‖W₀‖ of the hidden weights, each as (share, seed)."""
    base = Settings(dataset=dataset, epochs=epochs, task="classification", stability_samples=0)
    used = range(seed, seed + seeds)
    numbers: dict[str, Any] = {
        "dataset": dataset,
        "epochs": epochs,
        "seeds": list(used),
        "silenced": SHARES,
    }
    for rule in RULE_COLOURS:
        runs = []
        for share, one in product(SHARES, used):
            runs.append(_measure(base.replace(rule=rule, lesion=share, seed=one)))
            advance(f"lesion, {rule} rule", len(SHARES) * seeds)
        accuracy, change = np.array(runs).T.reshape(2, len(SHARES), seeds)
        numbers[rule] = {"test_accuracy": accuracy, "hidden_weight_change": change}
    return numbers


def plot(numbers: dict[str, Any]) -> Figure:
    """Means as lines, and seeds as dots."""
    figure, axes = panels(1, 2, size=(4.2, 3.2))
    percent = 100 * np.array(numbers["silenced"])
    labels = {
        "test_accuracy": "test accuracy (%)",
        "hidden_weight_change": "relative change of hidden weights",
    }
    for axis, (key, label) in zip(axes[0], labels.items(), strict=True):
        for rule, colour in RULE_COLOURS.items():
            axis.plot(percent, numbers[rule][key].mean(axis=1), color=colour, label=f"{rule} rule")
            axis.plot(percent, numbers[rule][key], ".", color=colour, alpha=0.6)
        axis.set(xlabel="interneurons without feedback (%)", ylabel=label)
    legend(axes[0, 0])
    return figure


def _measure(settings: Settings) -> tuple[float | None, float]:
    model = train(settings)
    with computing_on(settings.device, settings.dtype):
        (before,) = start_training(settings, model.encoding)[1].network.weights
    change = np.linalg.norm(model.network.weights[0] - before) / np.linalg.norm(before)
    return model.history[-1]["test_accuracy"], float(change)
