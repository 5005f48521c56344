"""An extension: what the VIP cells' resting rate is for, and what silencing them does."""

from collections.abc import Callable
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

from .._support.plotting import BLUE, ORANGE, PURPLE, legend, panels
from ..cells.pair import Pair
from ..cells.vip import Vip
from ..runs.settings import Settings
from ..training.loop import train
from ..training.model import Model
from ..training.simulating import simulate

RESTING_RATES = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 8.0)

_CIRCUIT = Settings(
    hidden=(64, 64),
    rule="linear",
    gamma_inh=-12,
    gamma_exc=-12,
    feedback="layered",
    alpha=0.3,
    learning_rate=0.01,
    weight_decay=0.01,
    schedule="cosine",
    task="classification",
    stability_samples=0,
)
_MOST_SAMPLES = 1000
_CURVES = {
    "intact": ("intact", BLUE),
    "silenced_after": ("silenced after learning", PURPLE),
    "silenced_throughout": ("silenced throughout", ORANGE),
}


class _Silenced(Vip):
    def rate(self, u_vip: Array) -> Array:
        return jnp.zeros_like(u_vip)

    def relayed(self, current: Array | float) -> Array:
        return 0 * current - jnp.asarray(self.resting)


def compute(
    seed: int = 0,
    seeds: int = 3,
    dataset: str = "digits",
    epochs: int = 50,
    advance: Callable[[str, int], None] = lambda text, total: None,
) -> dict[str, Any]:
    """Test accuracies, each as (resting rate, seed)."""
    used, runs = range(seed, seed + seeds), []
    for rate, one in product(RESTING_RATES, used):
        settings = _CIRCUIT.replace(dataset=dataset, epochs=epochs, seed=one)
        intact = train(settings.replace(vip=rate))
        never = train(settings, microcircuit=_Silenced(Pair(), rate))
        first, last = (model.history[-1]["test_accuracy"] for model in (intact, never))
        runs.append((first, _when_silenced(intact), last))
        advance("vip", len(RESTING_RATES) * seeds)
    curves = dict(zip(_CURVES, np.array(runs).T.reshape(len(_CURVES), -1, seeds), strict=True))
    about = {"dataset": dataset, "epochs": epochs, "seeds": list(used)}
    return about | {"resting_rate": RESTING_RATES} | curves


def _when_silenced(model: Model) -> float:
    assert model.test is not None
    protocol = {
        "samples": list(range(min(len(model.test.inputs), _MOST_SAMPLES))),
        "duration": 0.3,
        "step": 0.001,
        "clamp": {"population": "vip", "rate": 0},
        "record": {"every": 0.3, "variables": ["output"]},
    }
    traces = simulate(model, protocol)
    return 100 * float(np.mean(model.decode(traces["output"][:, -1]) == traces["targets"]))


def plot(numbers: dict[str, Any]) -> Figure:
    """Means as lines, and seeds as dots."""
    figure, axes = panels(1, 1, size=(5.5, 3.4))
    axis, rates = axes[0, 0], numbers["resting_rate"]
    for name, (text, colour) in _CURVES.items():
        axis.plot(
            rates,
            numbers[name].mean(axis=1),
            color=colour,
            label=text,
            lw=1.5 + 2 * (name == "intact"),
        )
        axis.plot(rates, numbers[name], ".", color=colour, alpha=0.6)
    axis.set_xscale("symlog", linthresh=rates[1], linscale=0.4)
    axis.set_xticks(rates, [f"{rate:g}" for rate in rates])
    axis.set(xlabel="VIP cells' resting rate", ylabel="test accuracy (%)")
    legend(axis, loc="upper center", bbox_to_anchor=(0.5, 1.14), ncols=3)
    return figure
