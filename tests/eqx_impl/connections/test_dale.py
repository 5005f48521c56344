"""Dale's law against the reference, and its signs in training."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings

import eqx_impl
import reference
from eqx_impl import Convolution, Dale, InputError
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.training import Settings, load_model, train
from eqx_impl.training.building import start_training
from eqx_impl.verification.solve import modes
from reference.extensions.convolution import Geometry, unroll
from reference.extensions.dale import DaleWeights, dale_changes, updated
from tests.support import (
    SMALL,
    assert_close,
    assert_same_run,
    blobs,
    blobs_file,
    cases,
    compiled,
    converted,
    flags,
    run_cli,
)


def packed(layer):
    return np.column_stack(layer)


@settings(max_examples=4)
@given(cases(max_gain=0.5))
def test_a_step_and_its_stability_agree_with_the_reference(case):
    layers = [
        DaleWeights(np.abs(w), np.abs(w).mean(axis=1) * np.linspace(0.5, 1.5, len(w)))
        for w in case.network.weights
    ]
    case = case._replace(network=case.network._replace(weights=[w.signed() for w in layers]))
    theirs = case.step()
    circuit, network, *rest = converted(case)
    circuit = dataclasses.replace(circuit, connections=[Dale()] * len(layers))
    network = dataclasses.replace(network, weights=tuple(map(packed, layers)))

    def measure(circuit, network, inputs, *more):
        step = eqx_impl.learning_step(circuit, network, inputs, *more)
        point = circuit, network, inputs, step.closed_loop.state, step.controller
        moved = [w + 1000 * dw for w, dw in zip(network.weights, step.update.weights, strict=True)]
        abscissa = eqx_impl.spectral_abscissa(eqx_impl.linearised_dynamics(*point))
        return step.update.weights, list(map(Dale().constrain, moved)), abscissa

    changes, moved, abscissa = compiled(measure, circuit, network, *rest)
    for i, layer in enumerate(layers):
        seen = [sample[i] for sample in theirs.activities]
        post = np.array([reference.exact_rule(case.circuit, one)[1] for one in seen])
        expected = dale_changes(post, np.array([one.r_pre for one in seen]))
        assert_close(changes[i], packed(expected), 1e-10)
        large = DaleWeights(*(1000 * change for change in expected))
        assert_close(moved[i], packed(updated(layer, large)), 1e-7)
    assert_close(abscissa, np.array([m.real.max() for m in modes(case, theirs)]), 1e-6)
    assert (abscissa < 0).all()


def test_a_convolution_s_inhibition_pools_its_own_window(x64):
    random, geometry = np.random.default_rng(0), Geometry((5, 4), 2, 3, 2, 1)
    layer, weights = Dale(Convolution(*geometry)), random.uniform(size=(3, 19))
    excitatory = unroll(geometry, weights[:, :-1].reshape(3, 3, 3, 2), np.zeros(3))[0]
    windows, g = unroll(geometry, np.ones((3, 3, 3, 2)), weights[:, -1])
    pre, post = (random.uniform(size=(2, n)) for n in excitatory.shape[::-1])

    def drive(weights, pre):
        return layer.drive(weights, np.zeros(3), pre)

    assert_close(drive(weights, pre), pre @ excitatory.T - g * (pre @ windows.T), 1e-12)
    by_weights, by_pre = jax.vjp(drive, weights, pre)[1](post)
    assert_close(layer.hebbian(post, pre)[0], by_weights / 2, 1e-12)
    assert_close(layer.transpose(weights, post), by_pre, 1e-12)


@pytest.mark.parametrize("inputs", [2, 784])
def test_the_net_weights_start_as_the_signed_ones(inputs):
    arguments = jax.random.key(0), inputs, 16, jax.nn.initializers.xavier_normal(), "float32"
    weights = Dale().init(*arguments)[0]
    assert weights.min() > 0
    assert_close(Dale().net(weights), eqx_impl.Dense().init(*arguments)[0], 1e-6)


@pytest.mark.parametrize("rule", ["linear", "backprop"])
def test_no_update_leaves_a_negative_weight(rule):
    chosen = Settings(hidden=(8, 8), dale=True, rule=rule, learning_rate=0.1)
    data = prepare(from_arrays(*blobs()), chosen)
    trainer, state = start_training(chosen, data.encoding)
    step, silenced = jax.jit(lambda state: trainer.step(state, *data.train)[0]), 0
    for _ in range(30):
        before, state = state.network.weights, step(state)
        for old, new in zip(before, state.network.weights, strict=True):
            assert new.min() >= 0
            silenced += np.sum((old > 0) & (new == 0))
    assert silenced > 10


@pytest.mark.slow
def test_signs_hold_after_a_resume_and_inputs_are_rates(tmp_path):
    command = ["train", "--dale", *flags(**SMALL, dataset=blobs_file(tmp_path))]
    notes = run_cli(*command, "--epochs=30", "--out", tmp_path / "whole").stderr
    assert "shifted to start at 0" in notes
    run_cli(*command, "--epochs=4", "--out", tmp_path / "parts")
    run_cli("train", "--resume", "--epochs=30", "--out", tmp_path / "parts")
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    model = load_model(tmp_path / "parts")
    assert model.history[-1]["test_accuracy"] > 90
    assert model.network.weights[0].shape == (8, 5)
    assert model.network.weights[0].min() == 0
    far_below = from_arrays(blobs()[0] - 100, blobs()[1]).train
    assert not model.encoding.encode_inputs(far_below, "float32").any()


def test_negative_inputs_that_may_not_be_shifted_are_refused():
    with pytest.raises(InputError, match="rates, which cannot be negative"):
        train(Settings(dale=True, scaling="none"), from_arrays(*blobs()))
