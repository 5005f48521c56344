"""Convolutions against their unrolled matrices, and in training."""

import json
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eqx_impl
import reference
from eqx_impl import Convolution, InputError, Learning
from eqx_impl.backprop import backprop_update, mlp_rates
from eqx_impl.data import from_arrays
from eqx_impl.diagnostics import angle, steepest_descent
from eqx_impl.dynamics import output_loss
from eqx_impl.pathways.matrix_free import probe_signs
from eqx_impl.training import Settings, train
from eqx_impl.training.augmentation import Augmentation
from eqx_impl.verification.cases import random_case, random_cases, with_convolutions
from eqx_impl.verification.compare import compare
from eqx_impl.verification.convert import from_case
from reference.extensions.convolution import Geometry, fold, unroll
from reference.extensions.matrix_free import probed_feedback
from tests.support import assert_close, assert_same_run, blobs, compiled, flags, metrics_of, run_cli

CASE = with_convolutions(random_case(0, 0), Geometry((6, 5), 2, 3, 2, 1), (3, 4), seed=0)


@st.composite
def geometries(draw):
    extent = tuple(draw(st.lists(st.integers(3, 7), min_size=1, max_size=2)))
    sizes = [draw(st.integers(1, most)) for most in (3, 3, 3)]
    return Geometry(extent, *sizes, padding=draw(st.integers(0, 2)))


@given(geometries(), st.integers(1, 3), st.booleans())
def test_a_convolution_is_its_unrolled_matrix(geometry, filters, channels_first):
    random, layer = np.random.default_rng(0), Convolution(*geometry, channels_first)
    kernels = random.normal(
        size=(filters, *[geometry.kernel] * len(geometry.extent), geometry.channels)
    )
    bias = random.normal(size=filters)
    matrix, biases = unroll(geometry, kernels, bias)
    pre, post = (random.normal(size=(2, n)) for n in matrix.shape[::-1])

    def ordered(x):
        return x.reshape(2, -1, geometry.channels).mT.reshape(2, -1) if channels_first else x

    def all_three(pre):
        return (
            layer.drive(kernels, bias, pre),
            layer.transpose(kernels, post),
            layer.hebbian(post, pre),
        )

    change = fold(geometry, post.T @ pre / 2, post.mean(axis=0))
    expected = pre @ matrix.T + biases, ordered(post @ matrix), change
    assert_close(compiled(all_three, ordered(pre)), expected, 1e-12)


def test_whole_numbers_drive_as_their_floats_do():
    connection, pixels = Convolution((4, 3), 2, kernel=3), np.arange(24, dtype=np.uint8)[None]
    drive = partial(connection.drive, np.full((1, 3, 3, 2), 0.5), np.ones(1, "float32"))
    assert_close(drive(pixels), drive(pixels.astype(float)), 0)


def test_a_batch_that_is_taken_in_groups_has_the_same_change(monkeypatch, x64):
    geometry, random = Geometry((4, 3), 2, kernel=3, padding=1), np.random.default_rng(0)
    pre, post = random.normal(size=(6, 24)), random.normal(size=(6, 36))
    monkeypatch.setattr("eqx_impl.connections.convolution._CACHED_ENTRIES", 4 * 12 * 18)
    change = fold(geometry, post.T @ pre / 6, post.mean(axis=0))
    assert_close(Convolution(*geometry).hebbian(post, pre), change, 1e-12)
    assert_close(Convolution(*geometry).hebbian(post.astype("float32"), pre), change, 1e-6)


@pytest.mark.parametrize("feedback", ["per-sample", "average"])
@settings(max_examples=2)
@given(geometries())
def test_a_step_is_the_paper_s_step_on_the_unrolled_network(feedback, geometry):
    case = with_convolutions(random_case(0, 0), geometry._replace(padding=1), (2, 3), seed=1)
    theirs = reference.learning_step(
        case.circuit,
        case.network,
        case.inputs,
        case.targets,
        reference.Learning(reference.linear_rule, feedback=feedback),
    )
    learning = Learning(eqx_impl.linear_rule, feedback=feedback)
    ours = compiled(eqx_impl.learning_step, *from_case(case), case.inputs, case.targets, learning)
    assert ours.settled.all()
    assert_close(ours.update, (*case.folded(*theirs.update[:2]), theirs.update.readout), 1e-8)


def test_all_four_solvers_agree_on_verify_s_convolutional_case():
    case = random_cases(0, 2)[1]
    assert case.convolutions
    assert compare(case).verdict(1e-6) == "agree"


@pytest.mark.parametrize("case", [CASE, random_case(0, 4)], ids=["convolutional", "dense"])
def test_a_probed_norm_agrees_with_the_reference(case, x64):
    key, batch = jax.random.key(3), (case.inputs, case.targets)
    signs = np.asarray(probe_signs(key, case.targets))
    theirs = reference.learn_from_batch(
        case.circuit, case.network, *batch, feedback=lambda *a: probed_feedback(*a, signs)
    )
    ours = jax.jit(eqx_impl.learning_step)(
        *from_case(case), *batch, Learning(feedback_norm="probe"), key=key
    )
    assert_close(ours.update, (*case.folded(*theirs.update[:2]), theirs.update.readout), 1e-8)


def test_under_weak_control_each_update_follows_the_gradient():
    case = CASE._replace(circuit=reference.Circuit(k_p=1e-4, k_i=0.0))
    one = (*from_case(case), case.inputs[:1], case.targets[:1])
    update = compiled(eqx_impl.learning_step, *one, Learning(jacobian="equilibrium")).update
    for ours, descent in zip(update.weights, compiled(steepest_descent, *one).weights, strict=True):
        assert angle(ours, descent) < 25


def test_augmentation_shifts_by_an_eighth_and_mirrors_only_images():
    ramp = np.tile(np.arange(16.0), (200, 16))
    images = np.asarray(Augmentation((16, 16, 1), (0, 1))(jax.random.key(0), ramp))[:, :16]
    signals = np.asarray(Augmentation((16, 16), (1,))(jax.random.key(0), ramp))[:, :16]
    assert set(signals[:, 8]) == {6, 7, 8, 9, 10}
    assert (np.diff(signals) >= 0).all()
    assert 70 < np.sum(images[:, 0] > images[:, -1]) < 130


def bumps():
    """Trials × channels × time. The class is the channel that has a bump, at any time."""
    random, labels = np.random.default_rng(0), np.arange(150) % 3
    x = random.normal(size=(150, 3, 16))
    x[np.arange(150), labels, random.integers(16, size=150)] += 10
    return x, labels


@pytest.mark.slow
def test_a_run_on_signals_learns_resumes_and_can_be_used(tmp_path):
    np.savez(tmp_path / "a.npz", x=bumps()[0], y=bumps()[1])
    choices = {
        "conv": 6,
        "hidden": 8,
        "batch_size": 27,
        "learning_rate": 0.02,
        "feedback_norm": "probe",
    }
    command = ["train", *flags(**choices, dataset=tmp_path / "a.npz"), "--augment"]
    assert (
        "3 channel(s) of extent 16"
        in run_cli(*command, "--epochs=20", "--out", tmp_path / "whole").stderr
    )
    run_cli(*command, "--epochs=7", "--out", tmp_path / "parts")
    run_cli("train", "--resume", "--epochs=20", "--out", tmp_path / "parts")
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    accuracy = metrics_of(tmp_path / "whole")[-1]["test_accuracy"]
    assert accuracy > 85
    assert f"{accuracy:.2f}%" in run_cli("evaluate", tmp_path / "whole").stdout
    predictions = run_cli("predict", tmp_path / "whole", tmp_path / "a.npz").stdout.splitlines()
    assert np.mean([int(row[0]) for row in predictions[1:]] == bumps()[1]) > 0.85
    assert "0 unstable" in run_cli("inspect", tmp_path / "whole").stdout
    kernels = json.loads((tmp_path / "whole" / "inspect.json").read_text())["kernels"]
    assert np.shape(kernels) == (6, 5, 3)


def test_channels_may_come_first_or_last_and_the_cosine_ends_at_zero():
    x, y = bumps()
    x = x.reshape(150, 3, 4, 4) * np.array([1, 10, 100])[:, None, None]
    choices = {"conv": 4, "hidden": 8, "batch_size": 200, "optimiser": "sgd", "learning_rate": 0.1}
    settings = Settings(**choices, rule="backprop", epochs=12, schedule="cosine")
    first, last = (train(settings, from_arrays(a, y)) for a in (x, np.moveaxis(x, 1, -1)))
    assert_close(first.network, last.network, 1e-5)
    changes = np.abs(np.diff([epoch["test_loss"] for epoch in first.history]))
    assert changes[-1] < changes[0] / 20


@pytest.mark.parametrize(
    ("choices", "data", "message"),
    [
        ({"conv": 4}, blobs(), "need images or signals"),
        ({"conv": 4, "kernel": "3,3"}, bumps(), "one for each"),
    ],
)
def test_what_cannot_work_is_refused(choices, data, message):
    with pytest.raises(InputError, match=message):
        train(Settings(**choices), from_arrays(*data))


def test_backprop_follows_jax_s_gradient(x64):
    circuit, network = from_case(CASE)

    def loss(network):
        output = mlp_rates(circuit, network, CASE.inputs[:2])[-1] @ network.readout.T
        return -output_loss(circuit.loss, output, CASE.targets[:2]).mean()

    counts = np.array([True, True, False])
    ours = compiled(backprop_update, circuit, network, CASE.inputs, CASE.targets, counts)
    assert_close(ours, jax.jit(jax.grad(loss))(network), 1e-12)
