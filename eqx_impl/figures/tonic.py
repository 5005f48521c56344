"""An extension: the prediction that the linear rule needs interneurons with a high resting rate."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._support.plotting import GREEN, RULE_COLOURS, legend, panels
from .._support.runtime import computing_on
from ..diagnostics import relative_error
from ..plasticity import RULES
from ..runs.settings import Settings
from ..training.loop import train
from ..training.snapshot import settle_stored_run

GAMMAS = (1.0, 0.0, -2.0, -4.0, -6.0, -8.0, -12.0)

_SAMPLES = 500
_CURVES = {
    "exact": ("exact rule", RULE_COLOURS["exact"]),
    "linear": ("linear rule, the batch's tangent", RULE_COLOURS["linear"]),
    "fixed": ("linear rule, a fixed tangent", GREEN),
}


def compute(
    seed: int = 0,
    seeds: int = 3,
    dataset: str = "digits",
    epochs: int = 50,
    advance: Callable[[str, int], None] = lambda text, total: None,
) -> dict[str, Any]:
    """Test accuracy, and the linear update's distance from the exact one, each as (rate, seed).

    Both thresholds move together, so that the resting inhibition takes no drive away.
    """
    base = Settings(dataset=dataset, epochs=epochs, task="classification", stability_samples=0)
    used, rates = range(seed, seed + seeds), np.logaddexp(0, -np.array(GAMMAS))
    numbers: dict[str, Any] = {
        "dataset": dataset,
        "epochs": epochs,
        "seeds": list(used),
        "gamma": GAMMAS,
        "resting_rate": rates,
    }
    for name in _CURVES:
        runs = []
        for (gamma, rate), one in product(zip(GAMMAS, rates, strict=True), used):
            settings = base.replace(gamma_exc=gamma, gamma_inh=gamma, seed=one)
            if name != "exact":
                settings = settings.replace(rule="linear")
            if name == "fixed":
                settings = settings.replace(tangent="fixed", tangent_rate=float(rate))
            runs.append(_measure(settings))
            advance(f"tonic, {_CURVES[name][0]}", len(GAMMAS) * seeds)
        accuracy, error = np.array(runs).T.reshape(2, len(GAMMAS), seeds)
        numbers[name] = {"test_accuracy": accuracy}
        if name != "exact":
            numbers[name]["line_error"] = error
    return numbers


def plot(numbers: dict[str, Any]) -> Figure:
    """Means as lines, and seeds as dots."""
    figure, axes = panels(1, 2, size=(4.2, 3.2))
    labels = {"test_accuracy": "test accuracy (%)", "line_error": "relative error of the update"}
    rates = numbers["resting_rate"]
    for axis, (key, label) in zip(axes[0], labels.items(), strict=True):
        for name, (text, colour) in _CURVES.items():
            if (values := numbers[name].get(key)) is not None:
                axis.plot(rates, values.mean(axis=1), color=colour, label=text)
                axis.plot(rates, values, ".", color=colour, alpha=0.6)
        axis.set(xlabel="interneurons' resting rate", ylabel=label)
    axes[0, 1].set_yscale("log")
    legend(axes[0, 0])
    return figure


def _measure(settings: Settings) -> tuple[float | None, float]:
    with TemporaryDirectory() as folder:
        train(settings, out=folder)
        with computing_on(settings.device, settings.dtype):
            model, _, step = settle_stored_run(Path(folder), _SAMPLES)
            exact, linear = (step.under(model.circuit, rule).weights[0] for rule in RULES.values())
            return model.history[-1]["test_accuracy"], float(relative_error(linear, exact))
