"""Waveforms, noise and recordings, in an experiment and throughout training."""

import json

import numpy as np
import pytest

import disinhibit as di
from eqx_impl.training.own_parts import Parts
from examples.trace_rule import OwnTrace
from tests.eqx_impl.simulation.cells import Copying, DrivenSoma, Firing, Shifted, soma_rule
from tests.eqx_impl.simulation.test_stream import DATA, RATES, SPIKES
from tests.support import SMALL, assert_same_run, blobs, blobs_file, metrics_of, run_cli

STREAM = RATES.replace(hidden=8, epochs=2)


@pytest.fixture(scope="module")
def model():
    return di.train(STREAM, DATA, rule=OwnTrace())


def with_cells(model, cells, **settings):
    parts = Parts(microcircuit=cells)
    return di.Model(
        model.network, STREAM.replace(**settings), model.encoding, (), parts, test=model.test
    )


def test_a_user_s_copy_of_the_stream_s_rule_learns_the_same_weights(model):
    built_in = di.train(STREAM, DATA)
    assert built_in.history[-1]["test_accuracy"] > 90
    np.testing.assert_allclose(model.network.weights[0], built_in.network.weights[0], atol=1e-4)


@pytest.mark.parametrize("step", [None, 0.0001])
def test_a_list_of_currents_is_a_waveform(model, step):
    """A potential that only leaks follows a ramp a time constant late."""
    ramps = {"population": "inh", "start": 0.02, "stop": 0.22, "current": np.array([0, 10, 4])}
    protocol = {
        "duration": 0.25,
        "step": step,
        "stimulate": ramps,
        "record": {"variables": ["u_inh"]},
    }
    traces = di.simulate(model, protocol | {"clamp": {"population": "exc", "rate": 0}})
    np.testing.assert_allclose(traces["u_inh_1"][0, [75, 175], 0], [5, 7], atol=0.02)
    assert abs(traces["u_inh_1"][0, -1, 0]) < 0.02


def test_noise_has_its_size_and_follows_the_seed(model):
    protocol = {
        "duration": 2,
        "samples": [0, 0],
        "stimulate": {"population": "inh", "cells": [0, 1, 2, 3], "start": 0.1, "noise": 0.5},
        "clamp": {"population": "exc", "rate": 0},
        "record": {"variables": ["u_inh"]},
    }
    first, again, other = (
        di.simulate(model, protocol | {"seed": s})["u_inh_1"][:, 200:] for s in (1, 1, 2)
    )
    assert first[..., :4].std() == pytest.approx(0.5, rel=0.05)
    assert np.abs(first[..., 4:]).max() < 1e-6
    assert (first == again).all()
    assert min(np.std(first - other), np.std(first[0] - first[1])) > 0.4


def test_any_variable_is_recorded_with_its_unit_and_axes(model):
    names = ["slow_rate", "drive", "current", "post", "input", "integral", "exc"]
    clamp = {"population": "input", "cells": [2], "start": 0.01, "rate": -1}
    traces = di.simulate(
        model, {"duration": 0.3, "clamp": clamp, "control": {}, "record": {"variables": names}}
    )
    x = np.where(np.arange(4) == 2, -1, model.test.inputs[0])
    np.testing.assert_allclose(traces["input"][0, [9, 10]], [model.test.inputs[0], x])
    drive = model.network.weights[0] @ x + model.network.biases[0]
    np.testing.assert_allclose(traces["drive_1"][0, -1], drive, atol=1e-5)
    np.testing.assert_allclose(traces["slow_rate_1"][0, -1], traces["exc_1"][0, -1], atol=1e-2)
    assert np.corrcoef(traces["post_1"][0, -1], traces["current_1"][0, -1])[0, 1] > 0.8
    assert (traces.units["slow_rate_1"], traces.units["time"]) == ("10 Hz", "s")
    assert traces.axes["integral"] == ("sample", "time", "output")
    assert {name: len(axes) for name, axes in traces.axes.items()} == {
        n: x.ndim for n, x in traces.items()
    }


def test_recording_only_watches(model):
    noisy = with_cells(model, Firing(), spikes="exc,inh", vip=8)
    drive = {"population": "exc", "current": 16.0}
    protocol = {"duration": 0.1, "stimulate": drive, "control": {}, "plasticity": {}}
    first, *others = (
        di.simulate(noisy, protocol | {"record": {"every": t}}) for t in (0.001, 0.00037)
    )
    assert len(first["spikes_exc_1"]) > 10
    for name in ("spikes_exc_1", "spikes_inh_1", "weight_change_1"):
        assert all(np.array_equal(first[name], other[name]) for other in others)
    assert np.array_equal(others[0]["inh_1"][:, 3], first["inh_1"][:, 1])  # At 1.11 ms and at 1 ms.


def test_a_clamp_reaches_a_part_that_copies_its_potentials_or_warns(model, caplog):
    protocol = {"duration": 0.02, "step": 0.001, "clamp": {"population": "inh", "rate": 0}}
    pair, copying = (
        di.simulate(with_cells(model, c), protocol)["exc_1"] for c in (di.Pair(), Copying())
    )
    np.testing.assert_allclose(copying, pair, atol=1e-5)
    assert not caplog.text
    di.simulate(with_cells(model, Shifted()), protocol)
    assert "do not read the rate of 'inh'" in caplog.text


@pytest.mark.slow
def test_a_noisy_stream_resumes_bit_for_bit(tmp_path):
    def stop(metrics):
        raise KeyboardInterrupt

    noise = {"stimulate": {"population": "inh", "noise": 0.2}}
    settings, cells = SPIKES.replace(hidden=8, epochs=2, gamma_exc=0, protocol=noise), Firing()
    di.train(settings, DATA, out=tmp_path / "whole", microcircuit=cells)
    with pytest.raises(KeyboardInterrupt):
        di.train(settings, DATA, out=tmp_path / "cut", microcircuit=cells, on_epoch=stop)
    di.train(settings, DATA, out=tmp_path / "cut", microcircuit=cells, resume=True)
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.parametrize(
    "settings", [STREAM, pytest.param(di.Settings(epochs=3, **SMALL), marks=pytest.mark.slow)]
)
def test_a_cell_that_is_clamped_throughout_training_sends_nothing_and_an_input_too(
    tmp_path, settings
):
    text = "[[clamp]]\npopulation = '{}'\ncells = [1]\nrate = 0\n"
    (file := tmp_path / "lesion.toml").write_text(text.format("exc") + text.format("input"))
    settings = settings.replace(dataset=blobs_file(tmp_path), weight_decay=0, schedule="constant")
    before = di.train(settings.replace(protocol=file, epochs=1), out=tmp_path / "run").network
    file.unlink()  # The run holds its content.
    run_cli("train", "--resume", "--out", tmp_path / "run", "--epochs=3")
    after = di.load_model(tmp_path / "run").network
    for change in (after.readout - before.readout, after.weights[0] - before.weights[0]):
        assert np.any(change, axis=0).tolist() == [n != 1 for n in range(change.shape[1])]
    accuracy = metrics_of(tmp_path / "run")[-1]["test_accuracy"]
    assert f"{accuracy:.2f}%" in run_cli("evaluate", tmp_path / "run").stdout
    stored = json.loads((tmp_path / "run" / "config.json").read_text())["settings"]["protocol"]
    assert len(json.loads(stored)["clamp"]) == 2


@pytest.mark.slow
def test_a_constant_current_gives_the_steady_state_that_an_experiment_reaches():
    electrodes = {
        "stimulate": {"population": "exc", "current": 1.5},
        "clamp": {"population": "inh", "cells": [0, 3], "rate": 0.2},
    }
    model = di.train(di.Settings(epochs=1, protocol=electrodes, vip=2, **SMALL), DATA)
    output = di.simulate(model, {"duration": 0.5} | electrodes)["output"][0]
    np.testing.assert_allclose(
        model.respond(model.test.inputs[:1]).outputs[0], output[-1], atol=1e-4
    )
    assert np.abs(output[0] - output[-1]).max() > 0.1


@pytest.mark.slow
def test_a_stream_s_protocol_repeats_with_each_stimulus():
    def learned(**times):
        silence = {"clamp": {"population": "vip", "rate": 8} | times}
        return di.train(STREAM.replace(vip=8, protocol=silence), DATA).history[-1][
            "feedback_size_1"
        ]

    # Once the clamp ends, what the VIP cells' potentials hold of the last target gets through.
    before_the_target, with_the_target, always = learned(stop=0.07), learned(start=0.07), learned()
    assert 100 * always < 4 * with_the_target < before_the_target


@pytest.mark.parametrize(
    ("settings", "electrode", "message"),
    [
        (di.Settings(), {"current": 1, "start": 0.01}, "no time"),
        (di.Settings(), {"noise": 1}, "no time"),
        (di.Settings(rule="backprop"), {"current": 1}, "no circuit"),
        (STREAM, {"current": 1, "stop": 0.2}, "duration of 0.15 s"),
        (STREAM, {"current": 1, "stop": 0.0105}, "whole numbers of steps"),
        (STREAM, {}, "a current, noise, or both"),
        (STREAM, {"current": []}, "at least 1 item"),
        (STREAM, {"noise": -1}, "noise"),
        (STREAM, {"current": 1, "population": "input"}, "no potential"),
    ],
)
def test_a_protocol_that_training_cannot_honour_is_refused(settings, electrode, message):
    with pytest.raises(di.InputError, match=message):
        di.train(settings.replace(protocol={"stimulate": {"population": "inh"} | electrode}), DATA)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        di.Settings(epochs=10, **SMALL),
        STREAM.replace(hidden=(16, 16), rule="exact", gamma_exc=0, epochs=5, learning_rate=0.1),
    ],
)
def test_a_theory_without_interneurons_learns_and_is_simulated(settings, tmp_path, caplog):
    settings = settings.replace(dataset=blobs_file(tmp_path))
    parts = {"microcircuit": DrivenSoma(), "rule": soma_rule}
    x, y = blobs()
    assert (
        np.mean(di.train(settings, out=tmp_path / "run", **parts).predict(x) == y.astype(str)) > 0.9
    )
    assert not caplog.text
    model = di.load_model(tmp_path / "run", **parts)
    traces = di.simulate(model, {"duration": 0.1, "control": {}, "plasticity": {}})
    assert "inh_1" not in traces
    assert traces["weight_change_1"].any()


@pytest.mark.slow
def test_batches_say_that_they_do_not_see_resets(caplog):
    model = di.train(di.Settings(epochs=1, vip=8, **SMALL), DATA, microcircuit=Firing())
    assert "play no part" in caplog.text
    pulse = {"population": "exc", "current": 10}
    traces = di.simulate(
        model, {"duration": 0.1, "stimulate": pulse, "record": {"variables": ["u_exc"]}}
    )
    assert traces["u_exc_1"][:, 1:].max() <= 1
    assert len(traces["spikes_exc_1"]) > 8
