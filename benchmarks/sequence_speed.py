"""The stream of examples/sequence.toml beside a C loop, and its memory beside backprop's.

    taskset -c 0 python benchmarks/sequence_speed.py

Run sequence_data.py first. The network learns for two passes before it is timed.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import jax
import numpy as np
import through_time
from record import in_turns, record
from sequence_data import FOLDER
from stream_speed import Row, built, example

from disinhibit import Settings
from eqx_impl.data.dataset import Dataset, Split, prepare
from eqx_impl.data.sources import read_source
from eqx_impl.simulation.sequence import SequenceStream
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import TrainState, as_targets, run_epoch, split_key
from eqx_impl.training.streaming import StreamState, StreamTrainer

TRIALS, ROUNDS = 1000, 9


def in_c(
    settings: Settings, trainer: StreamTrainer, state: TrainState, trials: Split
) -> Callable[[], np.ndarray]:
    """A function that makes one pass in our order, and returns the first layer's weights."""
    stream, network = cast(SequenceStream, trainer.stream), state.network
    rates, numbers = trainer.plasticity.rates, dict(settings.numbers)
    sizes = {
        "N": settings.hidden[0],
        "OUTPUTS": len(network.readout),
        "FRAMES": trials.inputs.shape[1],
        "CHANNELS": trials.inputs.shape[2],
        "DELAYS": stream.playback.delays,
        "SPACING": stream.playback.spacing,
        "FRAME": stream.playback.frame,
        "STRETCH": stream.stretch(trainer.template),
        "STEPS": len(stream.onsets),
        "WAITING": stream.waiting,
        "TAUGHT": stream.taught,
    }
    constants = {
        "DT": settings.time_step,
        "TAU_EXC": settings.tau_exc,
        "TAU_INH": settings.tau_inh,
        "TAU_READOUT": numbers["readout.tau"],
        "TAU_TRACE": numbers["eligibility.tau"],
        "RATE": rates.weights[0],
        "READOUT_RATE": rates.readout,
        "DECAY": settings.weight_decay,
    }
    loop = built("sequence.c", sizes | {name: f"{x:e}f" for name, x in constants.items()})
    order = np.asarray(jax.random.permutation(split_key(state.key)[1], len(trials.inputs)))
    targets = as_targets(network, trials.targets[order], settings.soft_target)
    start = cast(StreamState, state.memory).state
    moving = [start.u_exc[0], start.u_inh[0]]
    moving += [start.traces[0][name] for name in ("excitation_trace", "readout_trace")]
    moving += [start.traces[0][n].reshape(sizes["N"], -1).T for n in ("input_trace", "eligibility")]
    given = [trials.inputs[order], targets, np.vstack(moving), start.output]
    given += [np.vstack([network.weights[0].T, network.biases[0]]), network.readout]

    def run() -> np.ndarray:
        arrays = [np.array(x, "float32", order="C") for x in (*given, network.backward[0])]
        loop(len(order), *(x.ctypes for x in arrays))
        return arrays[4][:-1].T

    return run


def speed(settings: Settings, data: Dataset) -> Iterator[Row]:
    trainer, first = start_training(settings, data.encoding)
    assert isinstance(trainer, StreamTrainer)
    learned = run_epoch(trainer, run_epoch(trainer, first, *data.train)[0], *data.train)[0]
    state = dataclasses.replace(first, network=learned.network)
    trials = Split(*(x[:TRIALS] for x in data.train))
    own = partial(run_epoch, trainer, state, *jax.device_put(trials))
    c, ours = in_turns([in_c(settings, trainer, state, trials), own], ROUNDS)
    yield ["milliseconds for a trial", 1000 * ours[0] / TRIALS, 1000 * c[0] / TRIALS, ""]
    yield ["time over that of C", ours[1], 1.0, ""]

    few, before = Split(*(x[:20] for x in data.train)), state.network.weights[0]
    change = run_epoch(trainer, state, *few)[0].network.weights[0] - before
    apart = in_c(settings, trainer, state, few)() - before - change
    relative = float(np.linalg.norm(apart) / np.linalg.norm(change))
    yield ["relative difference of the weight change in 20 trials", "", relative, ""]


def memory(settings: Settings, data: Dataset) -> Iterator[Row]:
    """XLA's working memory for one trial at a time, whose frames are repeated to lengthen it."""
    frames = data.encoding.frames
    assert frames
    for times in (1, 10, 100):
        longer = settings.replace(
            target_delay=times * settings.target_delay, stimulus_time=times * settings.stimulus_time
        )
        more = {"frames": frames._replace(frames=times * frames.frames)}
        own = data._replace(encoding=data.encoding.model_copy(update=more))
        x, y = np.tile(data.train.inputs[:10], (1, times, 1)), data.train.targets[:10]
        learner = through_time.circuit(longer, own)
        gradient = jax.jit(jax.grad(partial(through_time.loss, learner)))
        programs = (
            run_epoch.wait(*start_training(longer, own.encoding), x, y),
            gradient.lower(learner.weights, x[:1], y[:1]).compile(),
        )
        ours, backprop = (p.memory_analysis().temp_size_in_bytes / 1e6 for p in programs)  # type: ignore[union-attr]
        yield [f"working memory for {x.shape[1]} frames (MB)", ours, "", backprop]


if __name__ == "__main__":
    chosen = example("sequence", dataset=FOLDER / "mnist1d.npz")
    mnist1d = prepare(read_source(chosen), chosen)
    rows = [*speed(chosen, mnist1d), *memory(chosen, mnist1d)]
    record("sequence_speed", [["measure", "ours", "c", "backprop_through_time"], *rows])
