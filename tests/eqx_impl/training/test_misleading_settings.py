"""Settings that must mean what they say."""

import os

import equinox as eqx
import jax
import numpy as np
import pytest

from eqx_impl._support.processes import share_the_gpu
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings, train
from eqx_impl.training.building import start_training
from tests.eqx_impl.training.test_scale import Rectifier
from tests.support import SMALL, assert_close, assert_same_run, blobs, flags, run_cli

SIGNALS = np.random.default_rng(0).normal(size=(60, 8, 10)) * np.arange(1, 11), np.arange(60) % 2


def started(settings, source=None):
    data = prepare(source or read_source(settings), settings)
    return *start_training(settings, data.encoding), data


@pytest.mark.slow
def test_under_sgd_the_scale_changes_only_the_units_of_a_local_rule_too():
    # Control is weak, so that it is the same whatever share of it the hidden layers provide.
    settings = Settings(hidden=(6, 5), optimiser="sgd", learning_rate=300, k_p=1e-4, k_i=0)
    settings = settings.replace(epochs=3, gamma_inh=-200, stability_samples=0, dtype="float64")

    class Tonic(Rectifier):
        def rate(self, u):
            return super().rate(u + 200)

        def slope(self, u):
            return super().slope(u + 200)

    plain, scaled = (
        train(
            settings.replace(potential_scale=k), from_arrays(*blobs()), excitatory=Tonic()
        ).network
        for k in (None, 8)
    )
    assert abs(plain.biases[0]).max() > 1e-3
    np.testing.assert_allclose(scaled.biases[0], 8 * plain.biases[0], rtol=0.02, atol=1e-4)


def test_balanced_cells_of_any_slope_start_from_weights_that_pass_a_signal_on():
    base = Settings(conv=4, hidden=8)
    paper, balanced = (started(s)[1].network for s in (base, base.replace(beta_exc=0.5, kappa=2)))
    assert_close(balanced.weights[1], paper.weights[1] / 4, 1e-6)


@pytest.mark.slow
def test_learned_feedback_leaves_its_random_start_in_a_convolutional_circuit():
    trainer, state, data = started(Settings(conv=16, stride=1, hidden=16, feedback="learned"))
    before, step = jax.tree.leaves(state.memory), eqx.filter_jit(trainer.step)
    for n in range(100):
        state = step(state, *(x[n % 12 * 100 :][:100] for x in data.train))[0]
    for old, new in zip(before, jax.tree.leaves(state.memory), strict=True):
        assert np.corrcoef(old.ravel(), new.ravel())[0, 1] < 0.7


@pytest.mark.parametrize("mirror", [True, False])
def test_mirroring_is_announced_and_can_be_turned_off_alone(mirror, caplog):
    settings = Settings(**SMALL, augment=True, mirror=mirror, rule="backprop", epochs=1)
    train(settings, from_arrays(*SIGNALS))
    assert ("--no-mirror" in caplog.text) == mirror
    augment = started(settings, from_arrays(*SIGNALS))[0].augmentation
    ramps = augment(jax.random.key(0), np.tile(np.arange(10.0), (40, 8)))[:, :10]
    assert (ramps[:, 0] > ramps[:, -1]).any() == mirror
    assert len(np.unique(ramps[:, 0])) > 1


def test_values_that_will_be_shifted_are_scaled_alike_at_every_position():
    data = started(Settings(augment=True), from_arrays(*SIGNALS))[2]
    assert len(set(data.encoding.input_scaling.scale)) == 1


def test_the_device_may_change_on_resume(tmp_path):
    run_cli("train", *flags(**SMALL, epochs=2, rule="backprop", out=tmp_path / "whole"))
    run_cli("train", *flags(**SMALL, epochs=1, rule="backprop", out=tmp_path / "parts"))
    run_cli("train", "--resume", *flags(epochs=2, device="cpu", out=tmp_path / "parts"))
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.parametrize(("chosen", "result"), [(None, "false"), ("true", "true")])
def test_processes_share_a_gpu_unless_the_user_has_chosen(chosen, result, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.setattr(os, "environ", {name: chosen} if chosen else {})
    share_the_gpu()
    assert os.environ[name] == result
