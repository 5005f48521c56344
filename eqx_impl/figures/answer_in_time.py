"""How a stream's answer builds up during a trial."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.compiling import Compiled
from .._support.plotting import BLUE, GREEN, panels
from .._support.runtime import computing_on
from ..data.dataset import Split
from ..dynamics import Inputs, State, with_traced_numbers
from ..simulation.sequence import SequenceStream
from ..simulation.stream import Stream
from ..simulation.system import System
from ..training.model import Model
from ..training.responses import StreamResponder

_EXAMPLES, _MOST_LINES = 3, 4


def compute(model: Model, split: Split, samples: int) -> dict[str, Any]:
    """The score at each step over that many samples, and a few trials. No target is shown."""
    settings, encoding = model.settings, model.encoding
    rows = np.random.default_rng(0).permutation(len(split.inputs))[:samples]
    inputs, responder = split.inputs[rows], model.mode.responder(model)
    assert isinstance(responder, StreamResponder)
    with computing_on(settings.device, settings.dtype):
        system, stream = with_traced_numbers(responder, settings.dtype)
        assert isinstance(stream, SequenceStream)
        key = jax.random.key(settings.seed)
        outputs = np.asarray(_outputs(system, stream, inputs, key))
    targets, is_due = _by_step(model, split.targets[rows], stream)
    if encoding.classes:
        scores = 100.0 * (outputs.argmax(axis=-1) == targets)
        if model.circuit.loss == "cross-entropy":
            outputs = np.exp(outputs - np.logaddexp.reduce(outputs, axis=-1, keepdims=True))
    else:
        outputs, targets = model.decode(outputs), model.decode(targets)
        scores = np.mean((outputs - targets) ** 2, axis=-1)
    _, first_of_each = np.unique(targets[:, -1], axis=0, return_index=True)
    return {
        "epoch": len(model.history),
        "samples": len(rows),
        "classes": encoding.classes,
        "output_name": "probability" if model.circuit.loss == "cross-entropy" else "output",
        "frame_time": settings.frame_time,
        "time": settings.time_step * np.arange(outputs.shape[1]),
        "score": scores.mean(axis=0, where=is_due.any(axis=1, keepdims=True)),
        "is_due": is_due.any(axis=0),
        "examples": [
            {"inputs": inputs[n], "outputs": outputs[n], "targets": targets[n], "is_due": is_due[n]}
            for n in np.sort(first_of_each)[:_EXAMPLES]
        ],
    }


@Compiled
def _outputs(system: System, stream: Stream, inputs: Inputs, key: PRNGKeyArray) -> Array:
    def show(state: State, trial: tuple[Array, PRNGKeyArray]) -> tuple[State, Array]:
        _, state, history = stream.show(system, state, trial[0][None], None, trial[1])
        return state, history.output

    trials = inputs, jax.random.split(key, len(inputs))
    return jax.lax.scan(show, stream.start(system, inputs[:1]), trials)[1]


def _by_step(
    model: Model, targets: np.ndarray, stream: SequenceStream
) -> tuple[np.ndarray, np.ndarray]:
    """For each step, its trial's next target or else its last, and whether that is due now."""
    steps = np.arange(len(stream.onsets))
    if not model.encoding.has_timed_targets:
        is_due = (steps >= stream.waiting) & (steps < stream.waiting + stream.taught)
        return np.repeat(targets[:, None], len(steps), axis=1), np.tile(is_due, (len(targets), 1))
    frames = steps // stream.playback.frame
    chosen = np.full((len(targets), len(steps)), -1)
    for trial, has_target in zip(chosen, model.encoding.has_target(targets), strict=True):
        if len(due := np.flatnonzero(has_target)):
            trial[:] = due[np.searchsorted(due[:-1], frames)]
    return targets[np.arange(len(targets))[:, None], chosen], chosen == frames


def plot(numbers: dict[str, Any]) -> Figure:
    """A column for each of some trials, with inputs above outputs; then all trials' score."""
    examples, time, classes = numbers["examples"], numbers["time"], numbers["classes"]
    figure, axes = panels(2, len(examples) + 1, (3.0, 2.2), sharex=True, height_ratios=[2, 3])
    for (above, below), trial in zip(axes.T, examples, strict=False):
        _plot_inputs(above, trial["inputs"], numbers["frame_time"])
        _plot_outputs(below, time, trial, classes)
        for axis in (above, below):
            _shade(axis, time, trial["is_due"])
    axes[1, 0].set_ylabel(numbers["output_name"])

    axes[0, -1].remove()
    total = axes[1, -1]
    total.set_subplotspec(total.get_gridspec()[:, -1])
    total.plot(time, numbers["score"], color="black")
    _shade(total, time, numbers["is_due"], "when a target is due")
    total.set(xlabel="time (s)", xlim=(0, time[-1]), title=f"{numbers['samples']} trials")
    total.set(ylabel="right (%)" if classes else "MSE", ylim=(0, 101 if classes else None))
    keys = [*axes[1, 0].get_legend_handles_labels()[0], *total.get_legend_handles_labels()[0]]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _plot_inputs(axis: Axes, frames: np.ndarray, frame_time: float) -> None:
    edges = frame_time * np.arange(len(frames) + 1)
    if frames.shape[1] <= _MOST_LINES:
        for channel in frames.T:
            axis.stairs(channel, edges, baseline=None, linewidth=1)
        axis.set_ylabel("scaled input")
    else:
        extent = 0, edges[-1], -0.5, frames.shape[1] - 0.5
        axis.imshow(frames.T, "Greys", aspect="auto", origin="lower", extent=extent)
        axis.set_ylabel("channel")


def _plot_outputs(
    axis: Axes, time: np.ndarray, trial: dict[str, np.ndarray], classes: tuple[str, ...]
) -> None:
    outputs, targets, is_due = trial["outputs"], trial["targets"], trial["is_due"]
    axis.plot(time, outputs, color="grey" if classes else BLUE, linewidth=0.8)
    axis.lines[0].set_label("other classes" if classes else "output")
    if classes and is_due.any():
        right = targets[is_due][-1]
        axis.plot(time, outputs[:, right], color=BLUE, linewidth=2, label="right class")
        axis.set_title(f"class {classes[right]}", parse_math=False, fontsize="medium")
    elif not classes:
        axis.plot(time, np.where(is_due[:, None], targets, np.nan), color="black")
        axis.lines[-1].set_label("target")
    axis.set_xlabel("time (s)")


def _shade(axis: Axes, time: np.ndarray, is_due: np.ndarray, label: str | None = None) -> None:
    area = axis.fill_between(time, 0, 1, is_due.tolist(), transform=axis.get_xaxis_transform())
    area.set(color=GREEN, alpha=0.15, linewidth=0, label=label)
