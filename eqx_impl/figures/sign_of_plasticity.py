"""The paper's claim as an experiment on the spiking circuit, done with protocols alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._support.plotting import legend, panels
from ..activation import HERTZ
from ..runs.settings import Settings
from ..training.loop import train
from ..training.simulating import simulate
from . import plasticity_curves, synapse

CIRCUIT = Settings(  # examples/spiking.toml
    stream=True,
    spikes=("exc", "inh"),
    vip=8,
    rule="linear",
    feedback="layered",
    gamma_inh=-12,
    gamma_exc=-12,
    alpha=30,
    potential_scale=4,
    epochs=5,
    schedule="cosine",
    learning_rate=0.5,
    readout_rate=0.08,
    weight_decay=1e-5,
)
CLAMPS = {"vip": (160, 120, 80, 40, 0), "inh": (120, 130, 140, 150)}  # Hz

_SECONDS, _BIN, _BINS = 2.0, 5, 9


def compute(
    seed: int = 0, advance: Callable[[str, int], None] = lambda text, total: None
) -> dict[str, Any]:
    """The mean change of the active synapses, as (clamp, postsynaptic rate).

    One digit is the presynaptic activity. Each cell is held at the rate that this digit evokes in
    it, to the nearest 5 Hz, so that it fires alike under every clamp.
    """
    model = train(CIRCUIT.replace(seed=seed))
    free = simulate(model, {"duration": _SECONDS})["exc_1"][0].mean(axis=0) * HERTZ
    bins = np.round(free / _BIN).astype(int)
    groups = {_BIN * n: np.flatnonzero(bins == n).tolist() for n in np.unique(bins).tolist()}
    held = [{"population": "exc", "cells": c, "rate": hz / HERTZ} for hz, c in groups.items()]
    shown = [cells for hz, cells in groups.items() if hz < _BIN * _BINS]
    numbers: dict[str, Any] = {
        "rate_model": synapse.by_condition(plasticity_curves.compute()["curves"])[2]
    }
    for population, levels in CLAMPS.items():
        rates, changes = [], []
        for level in levels:
            clamps = [*held, {"population": population, "rate": level / HERTZ}]
            protocol = {"duration": _SECONDS, "clamp": clamps, "plasticity": {"start": 0.2}}
            traces = simulate(model, protocol)
            change = traces["weight_change_1"][0]
            change = change[:, change.any(axis=0)].mean(axis=1)
            spikes = np.bincount(traces["spikes_exc_1"][:, 1].astype(int), minlength=len(free))
            rates.append([spikes[cells].mean() / _SECONDS for cells in shown])
            changes.append([change[cells].mean() for cells in shown])
            advance(f"sign of plasticity, {population}", len(levels))
        numbers[population] = {"clamp": levels, "rate": np.array(rates), "dw": np.array(changes)}
    return numbers


def plot(numbers: dict[str, Any]) -> Figure:
    """Both experiments, beside the rate model under clamped inhibition."""
    figure, axes = panels(1, 3, size=(3.9, 3.8))
    titles = {"vip": "a   Spikes: VIP cells clamped", "inh": "b   Spikes: interneurons clamped"}
    for axis, (population, title) in zip(axes[0], titles.items(), strict=False):
        own = numbers[population]
        colours = synapse.shades("Oranges" if population == "vip" else "Blues", len(own["clamp"]))
        axis.axhline(0, color="grey", linewidth=0.6)
        for level, rate, dw, colour in zip(*own.values(), colours, strict=True):
            note = {0: ", silenced", 80: ", at rest"}.get(level, "")
            axis.plot(rate, dw, ".-", color=colour, label=f"{level} Hz{note}")
        axis.set_title(title, loc="left")
        axis.set_xlabel("postsynaptic rate (Hz)")
    synapse.draw_condition(axes[0, 2], 2, numbers["rate_model"])
    axes[0, 2].set_title("c   Rates: the paper's Fig. 3c", loc="left")
    axes[0, 2].set_xlabel(synapse.RATE_LABEL)
    axes[0, 0].set_ylabel(synapse.CHANGE_LABEL)
    for axis in axes[0]:
        legend(axis, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    return figure
