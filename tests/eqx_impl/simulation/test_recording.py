"""`simulate`, as a user meets it."""

import numpy as np
import pynwb
import pytest

from eqx_impl import InputError, simulate
from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, load_model, train
from tests.support import SMALL, blobs_file, run_cli
from tests.test_examples import EXAMPLES


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    train(Settings(dataset=blobs_file(folder), epochs=3, **SMALL), out=folder / "run")
    return folder / "run"


def test_the_shipped_protocol_is_recorded_and_leaves_the_run_alone(run, tmp_path):
    before = {path: path.read_bytes() for path in run.iterdir()}
    for name in ("traces.npz", "traces.nwb"):
        run_cli("simulate", run, EXAMPLES / "protocol.toml", "--out", tmp_path / name)
    assert {path: path.read_bytes() for path in run.iterdir()} == before
    assert (tmp_path / "traces.png").exists()

    traces = dict(np.load(tmp_path / "traces.npz"))
    exc, inh = traces["exc_1"], traces["inh_1"]
    assert exc.shape == inh.shape == (3, 701, 8)
    assert traces["time"][100] == 0.1
    np.testing.assert_allclose(exc[:, 99], exc[:, 0], atol=1e-4)
    assert (exc[:, 199] < exc[:, 0]).all()
    assert not inh[:, 300:400].any()
    assert (exc[:, 399] > exc[:, 0]).all()
    assert not traces["control"][:, :500].any()
    assert traces["control"][:, 500:].all()
    assert traces["weight_change_1"].shape == (3, 8, 4)
    assert traces["weight_change_1"].all()

    assert not pynwb.validate(path=tmp_path / "traces.nwb")
    with pynwb.NWBHDF5IO(tmp_path / "traces.nwb") as io:
        np.testing.assert_array_equal(io.read().acquisition["exc_1"].data, exc.reshape(-1, 8))
    again = run_cli("simulate", run, EXAMPLES / "protocol.toml", "--out", tmp_path / name, status=2)
    assert "already exists" in again.stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"clamp": {"population": "vip", "rate": 0}}, "no population 'vip', only 'exc', 'inh'"),
        ({"clamp": {"population": "inh", "rate": 0, "layer": 2}}, "no layer 2"),
        ({"clamp": {"population": "inh", "rate": 0, "cells": [8]}}, "cells 0 to 7"),
        ({"clamp": [{"population": "inh", "rate": 0}] * 2}, "Two clamps hold the same"),
        ({"control": {"stop": 0.2}}, "within the duration of 0.1 s"),
        ({"duration": 1e9}, "GB of memory"),
        ({"samples": [18]}, "count from 0 to 17"),
        ({"record": {"variables": ["exc_2"]}}, "no variable 'exc_2'"),
        ({"step": 0.01}, "shortest time constant"),
        ({"stimulus": []}, "stimulate"),
        ({"format": 2}, "format"),
    ],
)
def test_a_wrong_protocol_gets_one_message(run, keys, message):
    with pytest.raises(InputError, match=message):
        simulate(load_model(run), {"duration": 0.1} | keys)


def test_a_convolutional_circuit_stays_at_the_rest_that_it_predicts_from():
    x = np.random.default_rng(0).normal(size=(60, 8, 1))
    settings = Settings(conv=2, kernel=3, hidden=4, epochs=1, channels="last", stability_samples=0)
    model = train(settings, from_arrays(x, np.arange(60) % 2))
    traces = simulate(model, {"duration": 0.05, "step": 0.001, "samples": [1]})
    assert traces["exc_1"].shape == (1, 51, 8)
    expected = model.respond(model.test.inputs[1:2]).outputs
    np.testing.assert_allclose(traces["output"][:, -1], expected, atol=1e-5)
