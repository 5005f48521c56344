"""Draw a few stimuli of a spiking run's stream, as in docs/stream.md.

python benchmarks/stream_picture.py RUN docs/images/stream.png
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import typer

from eqx_impl._support.compiling import Compiled
from eqx_impl._support.plotting import BLUE, GREEN, RED, panels, save
from eqx_impl.figures.traces import draw_raster
from eqx_impl.runs.checkpoint import read_checkpoint
from eqx_impl.runs.run_folder import CHECKPOINT, read_config
from eqx_impl.training.building import start_training
from eqx_impl.training.evaluation import original_data
from eqx_impl.training.streaming import StreamTrainer

STIMULI, SECONDS, DELAY, STEP = 6, 0.15, 0.07, 0.001


def recorded(trainer: Any, state: Any, inputs: Any, labels: Any) -> dict[str, np.ndarray]:
    """(steps, cells) of a stream, while it learns."""
    learn, found = Compiled(StreamTrainer.learn), []
    for x, label in zip(inputs[:, None], labels[:, None], strict=True):
        state, history = learn(trainer, state, x, label, jax.random.key(0))
        seen = {"output": history.output, "vip_1": history.signals.layers[0].r["vip"]}
        found.append(seen | {f"spikes_{name}": x for name, x in history.spikes.items()})
    return {name: np.concatenate([one[name] for one in found]) for name in found[0]}


def main(run: Path, out: Path) -> None:
    config = read_config(run)
    trainer, fresh = start_training(config.settings, config.encoding)
    state = read_checkpoint(run / CHECKPOINT, fresh)[0]
    inputs, labels = (x[:STIMULI] for x in original_data(run).test)
    traces = recorded(trainer, state, inputs, labels)
    time = np.arange(len(traces["output"])) * STEP

    figure, axes = panels(5, 1, (9, 1.15), sharex=True, height_ratios=[1, 2, 1, 1, 1.3])
    images, exc, inh, vip, output = axes[:, 0]
    for n, x in enumerate(inputs):
        start, side = n * SECONDS, round(len(x) ** 0.5)
        place = start + 0.045, start + 0.105, 0, 1
        images.imshow(x.reshape(side, side), cmap="Greys", extent=place, aspect="auto")
        for axis in axes[:, 0]:
            axis.axvline(start, color="grey", linewidth=0.5)
            axis.axvspan(start + DELAY, start + SECONDS, color=GREEN, alpha=0.08, linewidth=0)
    for axis, name, cells, colour in ((exc, "exc", 100, RED), (inh, "inh", 12, BLUE)):
        step, cell = np.nonzero(traces[f"spikes_{name}_1"][:, :cells])
        draw_raster(axis, np.column_stack([0 * cell, cell, time[step]]), colour)
    vip.plot(time, 10 * traces["vip_1"][:, :24], color=GREEN, linewidth=0.6)
    output.plot(time, jax.nn.softmax(traces["output"]), color="black", linewidth=0.8)
    names = (
        "stimulus",
        "excitatory\ncell",
        "inter-\nneuron",
        "VIP cells\n(Hz)",
        "class\nprobability",
    )
    for axis, name in zip(axes[:, 0], names, strict=True):
        axis.set_ylabel(name)
    images.set_yticks([])
    output.set(xlabel="time (s); the target is there in the shaded stretches", xlim=(0, time[-1]))
    save(figure, out)


if __name__ == "__main__":
    typer.run(main)
