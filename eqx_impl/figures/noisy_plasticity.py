"""The sign of plasticity in noisy integrate-and-fire cells, done with protocols alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.plotting import legend, panels
from ..activation import HERTZ
from ..runs.settings import Settings
from ..training.loop import train
from ..training.model import Model
from ..training.simulating import simulate
from . import synapse

CIRCUIT = Settings(  # examples/lif.toml, with VIP cells
    stream=True,
    microcircuit="integrate-and-fire",
    rule="calibrating",
    feedback="layered",
    tau_inh=0.01,
    stimulus_time=0.2,
    target_delay=0.05,
    alpha=720,
    init="lecun",
    init_gain=0.5,
    potential_scale=2.5,
    epochs=5,
    schedule="cosine",
    learning_rate=0.23,
    readout_rate=0.006,
    weight_decay=5e-6,
    vip=8,
)
VIP_RATES, RESTING = (160, 100, 80, 60, 0), 80  # Hz
INHIBITORY_RATES, HELD_RATES = (30, 32, 34), (5, 25, 45)  # Hz
PAIRINGS = 128

_LEAD, _PAIRING = 0.1, 0.2  # Seconds.
_GROUPS, _GROUP_SIZE = 8, 6
_DRIVES = np.linspace(0, 1.4, _GROUPS)  # With the injected current.
_INTERNEURON_CURRENTS = np.linspace(-0.35, 0.2, _GROUPS)
_SURE = 0.95

Electrodes = list[dict[str, object]]


def compute(
    seed: int = 0, seeds: int = 3, advance: Callable[[str, int], None] = lambda text, total: None
) -> dict[str, Any]:
    """For each experiment, rates and changes in one pairing, as (seed, level, group of cells)."""
    runs = []
    for own_seed in range(seed, seed + seeds):
        runs.append(_experiments(train(CIRCUIT.replace(seed=own_seed)), own_seed))
        advance("plasticity in noisy cells", seeds)
    numbers: dict[str, Any] = {}
    for name, levels in (("vip", VIP_RATES), ("inh", INHIBITORY_RATES), ("held", HELD_RATES)):
        rates, changes = (np.array([[x[n] for x in run[name]] for run in runs]) for n in (0, 1))
        mean = changes.mean(axis=(2, 4))
        numbers[name] = {"levels": levels, "rate": rates, "dw": mean}
        if name == "vip":
            numbers["sign"] = _pairings_needed(changes)
        else:
            numbers[name]["threshold"] = _zero_crossings(rates, mean)
    return numbers


def _experiments(model: Model, seed: int) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
    """One digit is the presynaptic activity. The cells that it drives most form the groups."""
    first = simulate(model, {"duration": 0.001, "record": {"variables": ["drive"]}})
    drive = first["drive_1"][0, 0]
    groups = np.argsort(-drive)[: _GROUPS * _GROUP_SIZE].reshape(_GROUP_SIZE, _GROUPS).T
    firing: Electrodes = [
        {"population": "exc", "cells": [int(cell)], "current": float(total - drive[cell])}
        for cells, total in zip(groups, _DRIVES, strict=True)
        for cell in cells
    ]
    inhibiting: Electrodes = [
        {"population": "inh", "cells": cells.tolist(), "current": float(current)}
        for cells, current in zip(groups, _INTERNEURON_CURRENTS, strict=True)
    ]

    def paired(
        stimulate: Electrodes, clamped: str, hertz: float, counted: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each group's rate, and the change of the active synapses as (pairing, group, cell)."""
        protocol = {
            "samples": [0] * PAIRINGS,
            "duration": _LEAD + _PAIRING,
            "stimulate": stimulate,
            "clamp": {"population": clamped, "rate": hertz / HERTZ},
            "plasticity": {"start": _LEAD},
            "record": {"every": _LEAD, "variables": []},
        }
        traces = simulate(model, protocol, seed=seed)
        _, cell, time = traces[f"spikes_{counted}_1"].T
        spikes = np.bincount(cell[time > _LEAD].astype(int), minlength=len(drive))
        change = traces["weight_change_1"]
        change = change[..., change.any(axis=(0, 1))].mean(axis=-1)
        return spikes[groups].mean(axis=1) / (PAIRINGS * _PAIRING), change[:, groups]

    return {
        "vip": [paired(firing, "vip", hertz, "exc") for hertz in VIP_RATES],
        "inh": [paired(firing, "inh", hertz, "exc") for hertz in INHIBITORY_RATES],
        "held": [paired(inhibiting, "exc", hertz, "inh") for hertz in HELD_RATES],
    }


def _pairings_needed(changes: np.ndarray) -> dict[str, Any]:
    """How often one cell's change, summed over some pairings, has the sign that VIP cells ask for.

    `changes` is (seed, level, pairing, group, cell).
    """
    levels = [level for level in VIP_RATES if level != RESTING]
    chosen = np.moveaxis(changes[:, np.not_equal(VIP_RATES, RESTING)], 2, -1)
    signed = chosen * np.sign(np.subtract(levels, RESTING))[:, None, None, None]
    pairings = 2 ** np.arange(int(np.log2(PAIRINGS)) + 1)
    sums = (signed.reshape(*signed.shape[:2], -1, n).sum(axis=-1) for n in pairings)
    share = np.stack([np.mean(x > 0, axis=-1) for x in sums], axis=-1)
    needed = [next(iter(pairings[own >= _SURE]), None) for own in share.mean(axis=0)]
    return {"levels": levels, "pairings": pairings, "share": share, "needed": needed}


def _zero_crossings(rates: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The rate at which each curve first changes its sign, or NaN if it does not."""
    crossings = np.full(rates.shape[:2], np.nan)
    for place in np.ndindex(crossings.shape):
        x, y = rates[place], changes[place]
        for n in np.flatnonzero(y[:-1] * y[1:] < 0)[:1]:
            crossings[place] = x[n] - y[n] * (x[n + 1] - x[n]) / (y[n + 1] - y[n])
    return crossings


def plot(numbers: dict[str, Any]) -> Figure:
    """Each line is the mean over seeds, and its band reaches from the lowest to the highest."""
    figure, axes = panels(2, 2, size=(4.6, 3.6))
    vip_colours = dict(zip(VIP_RATES, synapse.shades("Oranges", len(VIP_RATES)), strict=True))
    experiments = {
        "vip": ("a   VIP cells clamped", "postsynaptic", "VIP cells", [*vip_colours.values()]),
        "inh": (
            "c   Interneurons clamped",
            "postsynaptic",
            "interneurons",
            synapse.shades("Blues", 3)[::-1],
        ),
        "held": (
            "d   Postsynaptic rate held",
            "interneuron's",
            "held at",
            synapse.shades("Greens", 3)[::-1],
        ),
    }
    for axis, (name, (title, whose, key, colours)) in zip(
        axes.flat[[0, 2, 3]], experiments.items(), strict=True
    ):
        own = numbers[name]
        axis.axhline(0, color="grey", linewidth=0.6)
        _bands(axis, own["rate"].mean(axis=0), own["dw"], own["levels"], colours)
        axis.set(xlabel=f"{whose} rate (Hz)", ylabel="Δw in one pairing of 200 ms")
        axis.ticklabel_format(axis="y", scilimits=(0, 0))
        axis.set_title(title, loc="left", pad=16)
        legend(axis, title=key, loc="center left", bbox_to_anchor=(1, 0.5))
    sign, axis = numbers["sign"], axes[0, 1]
    colours = [vip_colours[level] for level in sign["levels"]]
    _bands(axis, [sign["pairings"]] * len(colours), sign["share"], sign["levels"], colours)
    axis.axhline(_SURE, color="grey", linestyle="--", linewidth=0.6)
    axis.set(xscale="log", xlabel="pairings", ylabel="share of cells with the predicted sign")
    axis.set_title("b   How soon the sign shows", loc="left", pad=16)
    legend(axis, title="VIP cells", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _bands(
    axis: Axes, xs: Sequence[np.ndarray], ys: np.ndarray, levels: Sequence[int], colours: Any
) -> None:
    for x, y, level, colour in zip(xs, ys.swapaxes(0, 1), levels, colours, strict=True):
        axis.fill_between(x, y.min(axis=0), y.max(axis=0), color=colour, alpha=0.3, linewidth=0)
        axis.plot(x, y.mean(axis=0), ".-", color=colour, label=f"{level} Hz")
