"""What an experiment recorded: as a NumPy archive, and as a picture."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._support.files import atomic_write
from .._support.plotting import BLUE, GREEN, ORANGE, PURPLE, panels
from ..simulation.protocol import Electrode, Protocol

FORMAT = 1

Traces = dict[str, np.ndarray]

_MOST_SAMPLES, _MOST_CELLS, _MOST_RASTER_CELLS = 4, 12, 48
_SHADES = {"stimulate": ORANGE, "clamp": PURPLE, "control": GREEN, "plasticity": "grey"}


def in_time(traces: Traces) -> Traces:
    """Those that are (samples, times, cells)."""
    return {name: x for name, x in traces.items() if x.ndim == 3 and "_change" not in name}


def spike_trains(traces: Traces) -> Traces:
    """The rows (sample's place, cell, time) of each population that spikes."""
    return {n.removeprefix("spikes_"): x for n, x in traces.items() if n.startswith("spikes_")}


def protocol_json(protocol: Protocol) -> str:
    """As it is stored beside its traces."""
    return json.dumps(protocol.model_dump(by_alias=True, exclude_none=True))


def write_npz(path: Path, traces: Traces, protocol: Protocol) -> None:
    """The arrays by name, with the format and the protocol."""
    more = {"format": np.array(FORMAT), "protocol": np.array(protocol_json(protocol))}
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **traces, **more)


def plot_traces(traces: Traces, protocol: Protocol) -> Figure:
    """A row for each variable and a column for each of the first samples."""
    rows = {f"{name} spikes": x for name, x in spike_trains(traces).items()} | in_time(traces)
    columns = min(len(traces["samples"]), _MOST_SAMPLES)
    figure, axes = panels(
        len(rows), columns, (max(3.4, 7 / columns), 1.5), sharex=True, sharey="row"
    )
    shaded: dict[str, Any] = {}
    for row, (name, x) in zip(axes, rows.items(), strict=True):
        row[0].set_ylabel(name)
        for trial, axis in enumerate(row):
            if x.ndim == 2:
                draw_raster(axis, x[(x[:, 0] == trial) & (x[:, 1] < _MOST_RASTER_CELLS)])
            else:
                cells = x[trial]
                moved = np.argsort(-np.ptp(cells, axis=0))[:_MOST_CELLS]
                axis.plot(traces["time"], cells[:, moved], color=BLUE, linewidth=0.7, alpha=0.6)
                axis.plot(traces["time"], cells.mean(axis=1), color="black", linewidth=1.4)
            for label, stretch in protocol.stretches():
                if not isinstance(stretch, Electrode) or _touches(stretch, name):
                    shade = _SHADES[kind := label.split()[0]]
                    axis.axvspan(*protocol.ends(stretch), color=shade, alpha=0.15, linewidth=0)
                    shaded[kind] = Patch(color=shade, alpha=0.3)
    for top, bottom, n, target in zip(
        axes[0], axes[-1], traces["samples"], traces["targets"], strict=False
    ):
        named = f", class {target}" if isinstance(target, str) else ""
        top.set_title(f"sample {n}{named}", parse_math=False, fontsize="medium")
        bottom.set_xlabel("time (s)")
    lines = axes[-1, 0].lines
    keys = {f"the {_MOST_CELLS} cells that move most": lines[0], "mean": lines[-1]} | shaded
    figure.legend(
        keys.values(), keys, loc="outside lower center", ncols=6, frameon=False, fontsize=8
    )
    return figure


def draw_raster(axis: Any, spikes: np.ndarray, colour: str = "black") -> None:
    """A tick for each spike, in the row of its cell."""
    axis.plot(spikes[:, 2], spikes[:, 1], "|", color=colour, markersize=2, markeredgewidth=0.6)


def _touches(electrode: Electrode, variable: str) -> bool:
    population, _, layer = variable.removeprefix("u_").removesuffix(" spikes").rpartition("_")
    return population == electrode.population and electrode.layer in (None, int(layer))
