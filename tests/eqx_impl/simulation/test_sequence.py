"""Sequences in a stream: the short cuts against the reference's plain traces, and `step`."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import reference
from eqx_impl import CalibratingRule, InputError, Stimulus, simulate, step
from eqx_impl._support.compiling import Compiled
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.simulation import sequence
from eqx_impl.simulation.sequence import SequenceStream
from eqx_impl.training import Settings, train
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import run_epoch
from eqx_impl.training.own_parts import Parts
from eqx_impl.training.streaming import StreamTrainer
from reference.extensions import microcircuit
from reference.extensions import sequence as plain
from reference.extensions.assembly import Assembly
from reference.extensions.spikes import with_spikes
from reference.extensions.stream import Stream, trace_rule
from tests.eqx_impl.simulation.test_stream import KEY, first_system, plain_stream_state
from tests.eqx_impl.test_microcircuit import seeds
from tests.support import assert_close
from tests.test_examples import EXAMPLES

EXAMPLE = Settings(**read_config_file(EXAMPLES / "sequence.toml"))
FRAMES, CHANNELS, CLASSES, DT = 6, 2, 3, 0.002
SMALL = EXAMPLE.replace(
    hidden=4,
    target_delay=0.06,
    target_time=0.04,
    stimulus_time=0.3,
    init_gain=2,
    potential_scale=1,
    learning_rate=1,
    readout_rate=0.1,
    **{"delays.count": 3, "eligibility.tau": 0.1, "readout.tau": 0.08},
)
show = Compiled(SequenceStream.show)


def trials(count=30, timed=False, frames=FRAMES):
    x = np.random.default_rng(0).normal(size=(count, frames, CHANNELS))
    y = np.arange(count) % CLASSES
    return from_arrays(x, np.where(np.arange(frames) > 2, y[:, None], np.nan) if timed else y)


def started(s, timed=False, **parts):
    return start_training(s, prepare(trials(timed=timed), s, s.dtype).encoding, Parts(**parts))


@st.composite
def sequences(draw):
    """Any of the four additions, on any circuit of the reference's stream."""
    frame, assembly = draw(st.integers(1, 6)), draw(st.integers(1, 2))
    waiting, lasting = draw(st.integers(0, 45)), draw(st.integers(5, 30))
    numbers = {
        "delays.count": draw(st.integers(1, 4)),
        "delays.spacing": DT * draw(st.sampled_from([frame, 2 * frame, 3, 40])),
        "eligibility.tau": draw(st.sampled_from([0, 0.03, 0.4])),
        "eligibility.lag": draw(st.floats(0.5, 1)),
        "readout.tau": draw(st.sampled_from([0, 0.2])),
        "time_constants.slowest": draw(st.sampled_from([0, 0.5])),
        "time_constants.groups": draw(st.integers(2, 3)),
    }
    return SMALL.replace(
        hidden=[assembly * n for n in draw(st.lists(st.integers(1, 3), min_size=1, max_size=2))],
        assembly=assembly,
        spikes=draw(st.sampled_from([(), (), ("exc", "inh")])),
        alpha=draw(st.floats(0.5, 3)),
        weight_decay=draw(st.floats(0, 0.02)),
        frame_time=DT * frame,
        target_delay=DT * waiting,
        target_time=DT * lasting,
        stimulus_time=DT * draw(st.sampled_from([75, 180, 131])),
        seed=draw(seeds),
        **numbers,
    )


def as_reference(s):
    numbers = dict(s.numbers)
    tonic = reference.Activation(1, -12)
    circuit, assembly = reference.Circuit(tonic, tonic, s.tau_exc), Assembly(s.assembly, 0)
    cells = [microcircuit.pairs(circuit, n, assembly) for n in s.hidden]
    if slowest := numbers.get("time_constants.slowest"):
        groups = int(numbers["time_constants.groups"])
        cells = [plain.with_unequal_taus(layer, s.tau_exc, slowest, groups) for layer in cells]
    cells = [with_spikes(layer, s.spikes) for layer in cells]
    rates = {"rate": s.learning_rate, "readout_rate": s.readout_rate, "decay": s.weight_decay}
    rule = trace_rule(circuit, assembly, s.spikes)
    return Stream(circuit, cells, rule, assembly, s.alpha, DT, **rates), plain.Additions(
        round(s.frame_time / DT),
        int(numbers["delays.count"]),
        round(numbers["delays.spacing"] / DT),
        numbers["eligibility.tau"] or None,
        numbers.get("eligibility.lag", 2 / 3),
        numbers["readout.tau"] or None,
    )


def split_traces(network, state, added):
    """Our state as the reference has it: that of any stream, and the further traces."""
    kept = [{name: np.array(x[0]) for name, x in own.items()} for own in state.traces]
    blank = [np.zeros((len(w), w.shape[1] + 1)) for w in network.weights]
    filtered, eligibility = (
        [own.pop(name, x).reshape(x.shape) for own, x in zip(kept, blank, strict=True)]
        for name in ("input_trace", "eligibility")
    )
    past = [np.zeros(CHANNELS)] * ((added.delays - 1) * added.spacing)
    held = kept[-1].pop("readout_trace", np.zeros(1))
    rest = dataclasses.replace(state, traces=jax.tree.map(lambda x: x[None], kept), inputs=None)
    return plain_stream_state(network, rest), plain.Traces(past, filtered, eligibility, held)


@settings(max_examples=4)
@given(sequences(), st.booleans())
@example(SMALL.replace(**{"time_constants.slowest": 0.3, "time_constants.groups": 3}), False)
@example(SMALL.replace(hidden=(4, 3)), True)
def test_a_sequence_agrees_with_the_reference_s_plain_traces(drawn, timed):
    s = drawn.replace(dtype="float64")
    (stream, added), random = as_reference(s), np.random.default_rng(s.seed)
    with jax.enable_x64(True):
        trainer, start = started(s, timed)
        system, state = first_system(trainer, start), start.memory.state
        theirs, traces = first = split_traces(system.network, state, added)
        steps, waiting = np.arange(len(trainer.stream.onsets)), trainer.stream.waiting
        is_due = (steps >= waiting) & (steps < waiting + trainer.stream.taught)
        for _ in range(3):
            x, y = random.normal(size=(FRAMES, CHANNELS)), random.dirichlet([1] * CLASSES, FRAMES)
            if timed:
                y[random.permutation(FRAMES)[:3]] = np.nan
                each = [None if np.isnan(t).any() else t for t in np.repeat(y, added.frame, 0)]
                each += [None] * (len(steps) - len(each))
            else:
                y, each = y[0], [y[0] if due else None for due in is_due]
            lesson = state, x[None], y[None], KEY, trainer.plasticity
            system, state, history = show(trainer.stream, system, *lesson)
            theirs, traces, outputs = plain.show(stream, added, theirs, traces, x, each)
            by_frame = outputs[: FRAMES * added.frame].reshape(FRAMES, -1, CLASSES).mean(axis=1)
            assert_close(
                history.summary.answer, by_frame if timed else outputs[is_due].mean(0), 1e-9
            )
        ours, our_traces = split_traces(system.network, state, added)
        assert_close((ours, our_traces[1:]), (theirs, traces[1:]), 1e-9)
    # An example counts only if it learned far more than that tolerance.
    assume(np.abs(theirs.network.weights[0] - first[0].network.weights[0]).max() > 1e-6)


@pytest.mark.parametrize(
    ("changes", "parts"),
    [
        ({"hidden": (4, 3), "time_constants.slowest": 0.2}, {}),
        pytest.param({"dale": True}, {}, marks=pytest.mark.slow),
        pytest.param({"spikes": "input"}, {}, marks=pytest.mark.slow),
        pytest.param({"stimulus_time": 0.1}, {"rule": CalibratingRule()}, marks=pytest.mark.slow),
    ],
)
def test_summing_the_traces_backwards_is_stepping_them_forwards(changes, parts, x64):
    s = SMALL.replace(dtype="float64", weight_decay=0, **{"delays.count": 1}, **changes)
    trainer, start = started(s, **parts)
    x, y = np.random.default_rng(1).uniform(size=(1, FRAMES, CHANNELS)), np.eye(CLASSES)[:1]
    # After one trial, no trace is at its start.
    lesson = x, y, KEY, trainer.plasticity
    system, state, _ = show(
        trainer.stream, first_system(trainer, start), start.memory.state, *lesson
    )
    after, end, _ = show(trainer.stream, system, state, *lesson)

    def advance(state, n):
        shown = jax.numpy.pad(x[0], ((0, 100), (0, 0)))[n // 5][None]
        stimulus = Stimulus(shown, y, control=(n >= 30) & (n < 50))
        return step(system, state, stimulus, DT)[0], system.changes(state, stimulus)

    steps = np.arange(len(trainer.stream.onsets))
    stepped, changes = jax.jit(lambda: jax.lax.scan(advance, state, steps))()
    assert_close(end, stepped, 1e-10)
    summed = jax.tree.map(lambda dw: dw.sum(axis=0) / 20, changes)
    expected = trainer.plasticity.applied(system, summed, 1.0)
    if parts:  # This rule divides ΔW by a mean over its rows, which here are single steps.
        after, expected = (dataclasses.replace(n, weights=()) for n in (after.network, expected))
    assert_close(getattr(after, "network", after), expected, 1e-10)
    assert np.abs(expected.biases[0] - system.network.biases[0]).max() > 1e-6


def test_an_experiment_shows_what_the_stream_shows_with_a_clamp_before_the_delays(x64):
    clamp = {"population": "input", "cells": [1], "rate": 2.0, "start": 0.014, "stop": 0.04}
    s = SMALL.replace(dtype="float64", epochs=1, protocol={"clamp": clamp})
    model = train(s, trials())
    record = {"every": DT, "variables": ["input", "eligibility"]}
    traces = simulate(model, {"duration": 0.1, "clamp": clamp, "record": record})
    shown = np.pad(np.repeat(model.test.inputs[0], 5, axis=0), ((0, 21), (0, 0)))
    shown[7:20, 1] = 2
    delayed = [np.pad(shown, ((lag, 0), (0, 0)))[:51] for lag in (0, 5, 10)]
    np.testing.assert_array_equal(traces["input"][0], np.hstack(delayed))
    answer = model.respond(model.test.inputs[:1]).outputs[0]
    np.testing.assert_allclose(traces["output"][0, 30:50].mean(axis=0), answer, atol=1e-9)
    assert traces["eligibility_1"].shape == (1, 51, 4 * 7)


def test_only_with_eligibility_does_a_late_target_reach_the_synapses_of_an_early_input():
    changes = []
    for tau in (0.1, 0):
        s = SMALL.replace(target_delay=0.15, **{"eligibility.tau": tau})
        trainer, start = started(s)
        x, y = np.ones((1, FRAMES, CHANNELS), "float32"), np.eye(CLASSES, dtype="float32")[:1]
        lesson = start.memory.state, x, y, KEY, trainer.plasticity
        after = show(trainer.stream, first_system(trainer, start), *lesson)[0]
        changes.append(np.abs(after.network.weights[0] - start.network.weights[0]).max())
    assert changes[1] < changes[0] / 100


def test_a_rule_that_bypasses_hebbian_cannot_have_eligibility():
    def rule(circuit, layer):
        return 0 * layer.weights, layer.mean(layer.r_exc)

    with pytest.raises(InputError, match="must call once"):
        train(SMALL, trials(), rule=rule)


@pytest.mark.slow
def test_memory_stays_flat_when_a_trial_is_ten_times_as_long():
    sizes = []
    for frames in (50, 500):
        s = SMALL.replace(hidden=64, target_delay=frames / 100, stimulus_time=frames / 50)
        data = prepare(trials(frames=frames), s)
        program = run_epoch.wait(*start_training(s, data.encoding), *data.train)
        sizes.append(program.memory_analysis().temp_size_in_bytes)
    assert sizes[0] > 64 * 4 * sequence.LONGEST_STRETCH
    assert sizes[1] < 1.1 * sizes[0]


def test_a_pass_lowers_for_cuda_without_a_host_callback():
    trainer, state = started(SMALL.replace(**{"time_constants.slowest": 0.3}))
    epoch = jax.jit(lambda *more: StreamTrainer.epoch(trainer, *more)[0])
    batch = np.zeros((5, FRAMES, CHANNELS), "float32"), np.zeros(5, "int32")
    text = epoch.trace(state, *batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
