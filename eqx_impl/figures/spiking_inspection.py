"""Look at a spiking run as a physiologist would: rasters, potentials, and spike statistics."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.compiling import Compiled
from .._support.files import make_folder
from .._support.plotting import COLOURS, panels
from .._support.runtime import computing_on
from .._support.tables import markdown_table
from ..dynamics import Inputs, State, with_traced_numbers
from ..simulation.spike_statistics import Spikes, counts, cv2, fano_factor
from ..simulation.stream import Stream
from ..simulation.system import System, by_name
from ..training.model import Model
from ..training.responses import StreamResponder
from .catalogue import write_figure

_REPEATS = 10
_DRAWN_STIMULI, _RASTER_CELLS, _TRACED_CELLS = 5, 64, 3
_MEASURES = {
    "rate": "rate (Hz)",
    "cv2": "CV2 within stimuli",
    "cv2_all": "CV2 of all intervals",
    "fano": "Fano factor",
}

Population = dict[str, Any]


def inspect_spikes(model: Model, inputs: np.ndarray, out: Path, samples: int) -> str:
    """Write `inspect.png`, `.pdf` and `.json` in `out`, and return a report."""
    numbers = compute(model, inputs, samples)
    make_folder(out)
    picture, *_ = write_figure(out / "inspect", numbers, plot(numbers))
    rows = [
        [name, str(len(own["rate"])), str(np.sum(own["rate"] == 0))]
        + [_summary(own[measure]) for measure in _MEASURES]
        for name, own in numbers["populations"].items()
    ]
    return "\n".join(
        [
            f"Epoch {numbers['epoch']}: {numbers['samples']} validation samples, each shown "
            f"{_REPEATS} times for {numbers['stimulus_time']:g} s, without a target.\n",
            markdown_table([["population", "cells", "silent", *_MEASURES.values()], *rows]),
            "\nEach entry is the mean over cells, with the range of the middle 80% of them.",
            f"Plot: {picture}",
        ]
    )


def compute(model: Model, inputs: np.ndarray, stimuli: int) -> dict[str, Any]:
    """Each spiking population's statistics over about that many stimuli, and its first second."""
    random = np.random.default_rng(0)
    samples = random.permutation(len(inputs))[: max(stimuli // _REPEATS, 1)]
    shown = random.permutation(np.tile(samples, _REPEATS))
    settings = model.settings
    with computing_on(settings.device, settings.dtype):
        spikes, sizes, potentials = _recorded(model, np.asarray(inputs[shown], settings.dtype))
    populations = {}
    for name, own in spikes.items():
        counted = counts(own, sizes[name], len(shown))
        is_drawn = own.stimulus < _DRAWN_STIMULI
        by_rate = np.argsort(-counted[:_DRAWN_STIMULI].sum(axis=0), kind="stable")
        traced = by_rate[np.arange(1, _TRACED_CELLS + 1) * sizes[name] // 10]
        populations[name] = {
            "rate": counted.mean(axis=0) / settings.stimulus_time,
            "cv2": cv2(own, sizes[name], within_stimuli=True),
            "cv2_all": cv2(own, sizes[name], within_stimuli=False),
            "fano": fano_factor(counted, shown),
            "spike_cells": own.cell[is_drawn],
            "spike_times": own.time[is_drawn],
            "traced_cells": traced,
            "potentials": potentials[name][:, traced] if name in potentials else None,
        }
    timing = settings.model_dump(include={"stimulus_time", "time_step"})
    return {
        "epoch": len(model.history),
        "samples": len(samples),
        **timing,
        "populations": populations,
    }


def _recorded(
    model: Model, inputs: np.ndarray
) -> tuple[dict[str, Spikes], dict[str, int], dict[str, np.ndarray]]:
    """Each spiking population's spikes and size, and the potentials in the first stimuli."""
    responder = model.mode.responder(model)
    assert isinstance(responder, StreamResponder)
    system, stream = with_traced_numbers(responder, inputs.dtype)
    state, key = stream.start(system, jnp.asarray(inputs[:1])), jax.random.key(model.settings.seed)
    # One stimulus goes ahead, so that the record does not begin with a silent circuit.
    state, (fired, _) = _show(system, stream, state, inputs[-1:], key, np.int32(len(inputs)))
    if not fired:
        model.mode.require_steady_states()
    events, early = [], []
    for number, x in enumerate(inputs):
        state, seen = _show(system, stream, state, x[None], key, np.int32(number))
        fired, potentials = jax.device_get(seen)
        events.append(
            {name: _events(x, number, model.settings.time_step) for name, x in fired.items()}
        )
        early += [potentials] * (number < _DRAWN_STIMULI)
    spikes, potentials = (
        jax.tree.map(lambda *parts: np.concatenate(parts), *each) for each in (events, early)
    )
    return spikes, {name: x.shape[1] for name, x in fired.items()}, potentials


@Compiled
def _show(
    system: System, stream: Stream, state: State, inputs: Inputs, key: PRNGKeyArray, number: Array
) -> tuple[State, tuple[dict[str, Array], dict[str, Array]]]:
    _, state, history = stream.show(system, state, inputs, None, jax.random.fold_in(key, number))
    potentials = by_name([layer.u for layer in history.signals.layers])
    return state, (history.spikes, {n: u for n, u in potentials.items() if n in history.spikes})


def _events(fired: np.ndarray, stimulus: int, dt: float) -> Spikes:
    """From one stimulus's counts, as (steps, cells). A spike falls at the end of its step."""
    where = np.nonzero(fired > 0)
    step, cell = (np.repeat(x, fired[where].astype(int)) for x in where)
    return Spikes(cell, (stimulus * len(fired) + step + 1) * dt, np.full_like(cell, stimulus))


def _summary(values: np.ndarray) -> str:
    if not (known := values[np.isfinite(values)]).size:
        return "too few spikes"
    low, high = np.percentile(known, [10, 90])
    return f"{known.mean():.3g} ({low:.3g} to {high:.3g})"


def plot(numbers: dict[str, Any]) -> Figure:
    """A row for each population: its raster, some potentials, and three distributions."""
    populations = numbers["populations"]
    figure, axes = panels(len(populations), 5, size=(3.2, 2.5), width_ratios=[2, 2, 1, 1, 1])
    onsets = numbers["stimulus_time"] * np.arange(_DRAWN_STIMULI + 1)
    for number, (row, (name, own)) in enumerate(zip(axes, populations.items(), strict=True)):
        colour = COLOURS[number % len(COLOURS)]
        _plot_raster(row[0], own, colour)
        row[0].set_title(f"{name}: spikes; a line marks each new stimulus", loc="left")
        _plot_potentials(row[1], own, numbers["time_step"], colour)
        for axis in row[: 1 + (own["potentials"] is not None)]:
            for onset in onsets[1:-1]:
                axis.axvline(onset, color="grey", linewidth=0.5)
            axis.set(xlabel="time (s)", xlim=(0, onsets[-1]))
        for axis, measure in zip(row[2:], ("rate", "cv2", "fano"), strict=True):
            known = own[measure][np.isfinite(own[measure])]
            axis.hist(known, 24, range=(0, max(1.2, 1.05 * known.max(initial=0))), color=colour)
            title = f"mean {known.mean():.3g}" if known.size else "too few spikes"
            axis.set(xlabel=_MEASURES[measure], ylabel="cells", title=title)
    return figure


def _plot_raster(axis: Axes, own: Population, colour: str) -> None:
    every = -(-len(own["rate"]) // _RASTER_CELLS)
    is_drawn = own["spike_cells"] % every == 0
    times, cells = own["spike_times"][is_drawn], own["spike_cells"][is_drawn]
    axis.plot(times, cells, "|", markersize=2, markeredgewidth=0.6, color=colour)
    axis.set(ylabel="cell" if every == 1 else f"cell (one in {every})", ylim=(-1, len(own["rate"])))


def _plot_potentials(axis: Axes, own: Population, dt: float, colour: str) -> None:
    """One above the other, each with a tick for its spikes."""
    if (potentials := own["potentials"]) is None:
        axis.set_axis_off()
        return
    low, high = potentials.min(), potentials.max()
    spacing = 1.4 * (high - low) or 1.0
    for place, (cell, trace) in enumerate(zip(own["traced_cells"], potentials.T, strict=True)):
        axis.plot(dt * np.arange(len(trace)), trace - place * spacing, color=colour, linewidth=0.6)
        times, top = own["spike_times"][own["spike_cells"] == cell], high - place * spacing
        axis.vlines(times, top, top + spacing / 6, color="black", linewidth=0.6)
    axis.set_yticks([low, high], [f"{low:.2g}", f"{high:.2g}"])
    axis.set_ylabel("potential")
    axis.set_title(f"Potentials of cells {', '.join(map(str, own['traced_cells']))}", loc="left")
