import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
from eqx_impl import (
    Activation,
    Assembly,
    Circuit,
    Convolution,
    Dale,
    InputError,
    Learning,
    jacobians,
    learning_step,
    linear_rule,
    open_loop_state,
    random_network,
)
from eqx_impl._support.compiling import Compiled
from eqx_impl.data import from_arrays
from eqx_impl.diagnostics import angle
from eqx_impl.dynamics import with_traced_numbers
from eqx_impl.equilibrium import Trial
from eqx_impl.pathways.layered import LayeredFeedback
from eqx_impl.synapses import network_changes
from eqx_impl.training import Settings, train
from eqx_impl.training.building import start_training
from eqx_impl.training.feedback_checks import warn_if_feedback_fades
from reference.extensions import convolution, layered
from reference.extensions.assembly import Assembly as PlainAssembly
from reference.extensions.dale import DaleWeights
from reference.plasticity import batch_tangent
from tests.eqx_impl.test_microcircuit import seeds
from tests.support import SMALL, activations, assert_close, blobs, cases, compiled, converted

TONIC = {"gamma_exc": -12, "gamma_inh": -12, "rule": "linear", "feedback": "layered"}
LEARNING = Learning(linear_rule, alpha=0.7, feedback="layered")
GEOMETRY = convolution.Geometry((4,), 1, kernel=3, padding=1)
step_of = Compiled(learning_step)


def drawn(seed, circuit, sizes=(3, 4, 4, 6, 2)):
    network = random_network(jax.random.key(seed), sizes, None, "float64", circuit, backward=True)
    random = np.random.default_rng(seed)
    return network, random.uniform(size=(3, sizes[0])), random.dirichlet([1, 1], 3)


@pytest.mark.parametrize(
    "wiring", ["dense", *(pytest.param(w, marks=pytest.mark.slow) for w in ("dale", "convolution"))]
)
@settings(max_examples=8)
@given(seeds, activations, activations, *[st.floats(0.05, 1)] * 3, st.floats(0, 0.3))
def test_a_step_agrees_with_the_reference(wiring, seed, exc, inh, alpha, k_p, k_i, kappa):
    """The numbers are arrays, so that a wiring is compiled once."""
    assembly = PlainAssembly() if wiring == "dense" else PlainAssembly(2, kappa)
    middle = {"dale": (Dale(),) * 2, "convolution": (Dale().wiring, Convolution(*GEOMETRY))}
    cells = {} if wiring == "dense" else {"microcircuit": Assembly(*assembly)}
    constants = {"k_p": k_p, "k_i": k_i}
    circuit = Circuit(
        Activation(*exc), Activation(*inh), connections=middle.get(wiring, ()), **cells, **constants
    )
    with jax.enable_x64(True):
        network, x, targets = jax.device_get(drawn(seed, circuit))
        circuit, learning = with_traced_numbers(
            (circuit, dataclasses.replace(LEARNING, alpha=alpha)), "float64"
        )
        step = jax.device_get(step_of(circuit, network, x, targets, learning))

    def dense(w, layer):
        if wiring == "dale" and layer < 2:
            return DaleWeights(w[:, :-1], w[:, -1]).signed()
        is_tied = (wiring, layer) == ("convolution", 1)
        return convolution.unroll(GEOMETRY, w, np.zeros(4))[0] if is_tied else w

    weights = [dense(w, i) for i, w in enumerate(network.weights)]
    backward = [dense(b, i) for i, b in enumerate(network.backward, 1)]
    plain = reference.Network(weights, [np.zeros(len(w)) for w in weights], network.readout)

    def feedback(circuit, _, rest):
        return [layered.layered_feedback(circuit, backward, s, alpha, assembly) for s in rest]

    rule, circuit = reference.linear_rule, reference.Circuit(exc, inh, **constants)
    theirs = assembly.learn_from_batch(
        circuit, plain, x, targets, rule, feedback, batch_tangent, "direct"
    )
    assert step.settled.all()
    held = [np.array(u) for u in zip(*(e.state.u_inh for e in theirs.closed_loop), strict=True)]
    assert_close(step.closed_loop.state.u_inh, held, 1e-9)
    seen = [layers[1] for layers in theirs.activities]
    change = np.mean([layered.backward_change(circuit, rule, a, backward[0]) for a in seen], axis=0)
    if wiring == "dale":
        change = np.column_stack([change, -change.sum(axis=1)])
    if wiring == "convolution":
        change = convolution.fold(GEOMETRY, change, np.zeros(16))[0]
    assert_close(step.update.backward[::2], (change, theirs.update.readout), 1e-9)


@settings(max_examples=10)
@given(cases(), seeds)
def test_any_shape_gets_the_reference_s_currents(case, seed):
    circuit, network, x, _, learning = converted(case)
    random = np.random.default_rng(seed)
    backward = [random.normal(size=w.shape) for w in network.above]
    control = random.normal(size=case.targets.shape)

    def currents(circuit, network):
        trial = Trial(circuit, network, x, open_loop_state(circuit, network, x), None, None, None)
        return LayeredFeedback(learning.alpha).weights((), trial)[0].to_units(control)

    ours = compiled(currents, circuit, dataclasses.replace(network, backward=tuple(backward)))
    for sample, (inputs, c) in enumerate(zip(x, control, strict=True)):
        rest = reference.open_loop(case.circuit, case.network, inputs).state
        matrices = layered.layered_feedback(
            case.circuit, backward, rest, learning.alpha, PlainAssembly()
        )
        assert_close([q[sample] for q in ours], [q @ c for q in matrices], 1e-9)


def test_b_s_update_and_the_feedback_know_nothing_of_w(x64):
    def forgetful(circuit, layer):
        dw, db = linear_rule(circuit, layer)
        return dw - layer.weights, db

    circuit, (network, x, targets) = Circuit(), drawn(0, Circuit())
    step = step_of(circuit, network, x, targets, LEARNING)
    other = dataclasses.replace(drawn(1, circuit)[0], backward=network.backward)
    learner = dataclasses.replace(LEARNING, rule=forgetful).learner(circuit)

    def changes(network):
        each = zip(step.activities, network.weights, strict=True)
        layers = [dataclasses.replace(layer, weights=w) for layer, w in each]
        return network_changes(
            circuit, network, learner.rules, layers, step.update.readout, reciprocal=True
        )[0]

    assert_close(changes(other).backward, changes(network).backward, 0)
    assert not np.allclose(changes(other).weights[1], changes(network).weights[1])
    held = jax.tree.leaves(step.controller.feedback)
    assert not any(np.array_equal(a, w) for a in held for w in (*network.weights, network.readout))


def test_with_b_equal_to_w_the_feedback_points_along_the_jacobian(x64):
    tonic = dataclasses.replace(Circuit().excitatory, gamma=-12.0)
    circuit = Circuit(tonic, tonic)
    network, x, targets = drawn(0, circuit)
    for backward, low, high in ((network.above, 0, 0.01), (network.backward, 10, 180)):
        own = dataclasses.replace(network, backward=backward)
        step = step_of(circuit, own, x, targets, LEARNING)
        rest, c = step.open_loop.state, step.closed_loop.control
        each = step.controller.currents(c), rest.u_exc, jacobians(circuit, own, rest)
        for q, u, jacobian in zip(*each, strict=True):  # J has the cell's own slope, too.
            assert low <= angle(q * tonic.slope(u), -jacobian.to_units(c)) < high


@pytest.mark.parametrize("more", [{}, {"potential_scale": 4, "schedule": "cosine"}])
def test_b_and_w_start_apart_and_meet_as_the_decay_says(more):
    settings = Settings(**SMALL | TONIC | more | {"hidden": (8, 8)}, weight_decay=0.1, epochs=4)
    model = train(settings.replace(stability_samples=0), from_arrays(*blobs()))
    start, end = start_training(settings, model.encoding)[1].network, model.network
    shares = 0.1 * (np.cos(np.pi * np.arange(12) / 24) ** 2 if more else np.ones(12))
    for b, w, *later in zip(start.backward, start.above, end.backward, end.above, strict=True):
        assert angle(b, w) > 60
        for share in shares:
            b, w = (layered.decayed(x, 0, share) for x in (b, w))
        assert_close(later[0] - later[1], b - w, 1e-5)
    assert model.history[-1]["feedback_angle_2"] == pytest.approx(float(angle(*later)), abs=1e-3)
    assert model.history[-1]["feedback_size_1"] > 0


@pytest.mark.slow
def test_fixed_feedback_stays_and_dale_s_law_binds_b():
    settings = Settings(**SMALL | TONIC | {"hidden": (8, 8)}, dale=True, vip=8, weight_decay=0.1)
    settings, data = settings.replace(epochs=8, learning_rate=0.05), from_arrays(*blobs())
    model = train(settings, data)
    assert model.network.backward[0].min() == 0
    assert model.history[-1]["unstable"] == 0
    fixed = train(settings.replace(feedback="layered-fixed", stability_samples=0), data).network
    assert_close(fixed.backward, start_training(settings, model.encoding)[1].network.backward, 0)


def test_backprop_decays_too():
    settings = Settings(
        **SMALL | {"learning_rate": 1e-12}, rule="backprop", weight_decay=0.5, epochs=1
    )
    model = train(settings, from_arrays(*blobs()))
    start = start_training(settings, model.encoding)[1].network
    assert_close(
        (model.network.weights, model.network.readout), (start.weights, start.readout / 8), 1e-6
    )


def test_a_layer_without_feedback_is_named(caplog):
    warn_if_feedback_fades(
        {"feedback_size_1": 1e-7, "feedback_size_2": 1e-3, "feedback_size_3": 0.01}
    )
    assert [message[:40] for message in caplog.messages] == [
        "Hidden layer 1 gets next to no feedback:"
    ]


def test_a_network_without_b_is_explained():
    with pytest.raises(InputError, match="backward=True"):
        learning_step(
            Circuit(), random_network(jax.random.key(0), (2, 2, 2)), *np.ones((2, 1, 2)), LEARNING
        )
