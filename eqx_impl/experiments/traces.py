"""What an experiment recorded: as a NumPy archive, as NWB, and as a picture."""

import json
import uuid
from datetime import UTC, datetime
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


def _in_time(traces: Traces) -> Traces:
    return {name: x for name, x in traces.items() if x.ndim == 3 and "_change" not in name}


def _spikes(traces: Traces) -> Traces:
    return {n.removeprefix("spikes_"): x for n, x in traces.items() if n.startswith("spikes_")}


def _written(protocol: Protocol) -> str:
    return json.dumps(protocol.model_dump(by_alias=True, exclude_none=True))


def _write_npz(path: Path, traces: Traces, protocol: Protocol) -> None:
    more = {"format": np.array(FORMAT), "protocol": np.array(_written(protocol))}
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **traces, **more)


def _write_nwb(path: Path, traces: Traces, protocol: Protocol) -> None:
    """Each sample is a trial. They follow each other on one clock, a record apart."""
    import h5py
    import pynwb

    nwb = pynwb.NWBFile(
        "A simulation by disinhibit. Each trial starts at its own open-loop rest.",
        str(uuid.uuid4()),
        datetime.now(UTC),
        protocol=_written(protocol),
        notes=f"disinhibit traces, format {FORMAT}",
    )
    period = protocol.records * protocol.record.every
    nwb.add_trial_column("sample", "The sample's place in the test set.")
    nwb.add_trial_column("target", "Its class, or its target values.")
    for n, (sample, target) in enumerate(zip(traces["samples"], traces["targets"], strict=True)):
        start = n * period
        nwb.add_trial(start, start + protocol.duration, sample=sample, target=target.tolist())
        for name, stretch in protocol.stretches():
            begin, end = protocol.ends(stretch)
            nwb.add_epoch(start + begin, start + end, [name])
    for name, x in _in_time(traces).items():
        data, rate = x.reshape(-1, x.shape[-1]), 1 / protocol.record.every
        nwb.add_acquisition(pynwb.TimeSeries(name=name, data=data, unit="a.u.", rate=rate))
    if spikes := _spikes(traces):
        nwb.add_unit_column("population", "Its population and layer.")
        nwb.add_unit_column("cell", "Its place in that population, from 0.")
    for name, rows in spikes.items():
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        ends = np.searchsorted(rows[:, 1], np.arange(1, int(traces[f"cells_{name}"])))
        for cell, own in enumerate(np.split(rows, ends)):
            nwb.add_unit(spike_times=own[:, 0] * period + own[:, 2], population=name, cell=cell)
    for name in (name for name in traces if "_change" in name):
        nwb.add_scratch(traces[name], name=name, description="By trial: its end less its start.")
    with (
        atomic_write(path) as file,
        h5py.File(file.name, "w") as hdf5,
        pynwb.NWBHDF5IO(file=hdf5, mode="w") as io,
    ):
        io.write(nwb)


WRITERS = {".npz": _write_npz, ".nwb": _write_nwb}


def plot_traces(traces: Traces, protocol: Protocol) -> Figure:
    """A row for each variable and a column for each of the first samples."""
    rows = {f"{name} spikes": x for name, x in _spikes(traces).items()} | _in_time(traces)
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
