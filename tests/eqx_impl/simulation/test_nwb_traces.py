"""Traces in NWB, as a lab's tools and our own reader see them."""

import numpy as np
import nwbinspector
import pynapple
import pynwb
import pytest

from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings, train
from tests.eqx_impl.simulation.test_stream import SPIKES
from tests.support import SMALL, blobs, blobs_file, run_cli

# Cells at 200 Hz, so that some fire in the last step; stretches that overlap; and few records.
PROTOCOL = """
duration = 0.1
samples = [0, 1, 2]
clamp = {population = "exc", rate = 20.0}
control = [{start = 0.04, stop = 0.08}, {start = 0.02, stop = 0.06}]
record = {every = 0.05, variables = ["exc", "u_inh"]}
"""


def simulated(folder, settings, protocol):
    train(settings, out=folder / "run")
    (folder / "p.toml").write_text(protocol)
    for name in ("traces.npz", "traces.nwb"):
        run_cli("simulate", folder / "run", folder / "p.toml", "--out", folder / name)
    return folder / name, dict(np.load(folder / "traces.npz"))


def assert_nothing_to_object(path):
    least = nwbinspector.Importance.BEST_PRACTICE_VIOLATION
    assert not list(nwbinspector.inspect_nwbfile(path, importance_threshold=least))


@pytest.fixture(scope="module")
def spiking(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traces")
    return simulated(
        folder, SPIKES.replace(dataset=blobs_file(folder), hidden=16, epochs=1), PROTOCOL
    )


def test_the_inspector_finds_nothing_and_rates_are_in_hertz(spiking):
    path, traces = spiking
    assert_nothing_to_object(path)
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        rates = file.acquisition["exc_1"]
        assert (rates.unit, file.acquisition["u_inh_1"].unit) == ("Hz", "a.u.")
        hertz = rates.get_data_in_units()
        np.testing.assert_allclose(hertz[:9], 10 * traces["exc_1"].reshape(9, 16), rtol=1e-6)
        assert np.isnan(hertz[9:]).all()
        assert file.units.resolution == 0.001
        assert [list(tags) for tags in file.epochs["tags"][1:3]] == [
            ["clamp 1", "control 2"],
            ["clamp 1", "control 1", "control 2"],
        ]


@pytest.mark.filterwarnings("error::UserWarning")
def test_pynapple_loads_the_spikes_and_every_stretch(spiking):
    path, traces = spiking
    file, starts = pynapple.load_file(str(path)), 0.15 * np.arange(3)[:, None]
    stretches = {"clamp_1": [0, 0.1], "control_1": [0.04, 0.08], "control_2": [0.02, 0.06]}
    for name, ends in stretches.items():
        np.testing.assert_allclose(file[name].values, starts + ends)
    assert len(file["epochs"].tags) == 15
    total = len(traces["spikes_exc_1"]) + len(traces["spikes_inh_1"])
    assert file["units"].count(ep=file["trials"]).values.sum() == total
    file.close()


def test_spikes_of_the_last_step_are_read_back(spiking):
    path, traces = spiking
    assert (traces["spikes_exc_1"][:, 2] == 0.1).any()
    counts = np.zeros((3, 2, 16))
    for place, name in enumerate(("spikes_exc_1", "spikes_inh_1")):
        trial, cell, _ = traces[name].T.astype(int)
        np.add.at(counts, (trial, place, cell), 1)
    read = read_source(DataOptions(dataset=path, target="target")).train
    np.testing.assert_array_equal(read.inputs, counts.reshape(3, 32))


@pytest.mark.parametrize("targets", [1, 2])
@pytest.mark.slow
def test_a_regression_s_traces_are_read_back(tmp_path, targets):
    np.savez(tmp_path / "a.npz", x=blobs()[0], y=blobs(seed=1)[0][:, :targets])
    settings = Settings(dataset=tmp_path / "a.npz", epochs=1, stability_samples=0, **SMALL)
    path, traces = simulated(tmp_path, settings, "duration = 0.02\nstep = 0.001\nsamples = [3, 1]")
    assert_nothing_to_object(path)
    read = read_source(DataOptions(dataset=path, target="target", features="exc_1")).train
    np.testing.assert_allclose(read.targets, traces["targets"])
    np.testing.assert_allclose(read.inputs, 10 * traces["exc_1"][:, :-1].mean(axis=1), rtol=1e-5)
