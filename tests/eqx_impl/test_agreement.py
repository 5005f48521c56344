"""The two implementations, quantity by quantity.

An error counts relative to 1 + the quantity's largest magnitude: 1e-8 in float64, 1e-4 in float32.
"""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eqx_impl
import reference
from eqx_impl import diagnostics, dynamics
from eqx_impl.cells.pair import pair_equilibrium
from eqx_impl.plasticity import Threshold
from eqx_impl.simulation import online
from eqx_impl.verification.cases import Case, random_case
from eqx_impl.verification.solve import stack_samples
from reference import online as reference_online
from reference.dynamics import output_loss, soft_targets
from reference.extensions import diagnostics as reference_diagnostics
from reference.extensions.named import Memory
from reference.extensions.tangents import running_tangent_velocity
from reference.plasticity import Activity
from tests.support import (
    activations,
    assert_close,
    cases,
    compiled,
    converted,
    each_sample_s_q,
    equinox_step,
    reference_step,
)

TOLERANCE = {"float64": 1e-8, "float32": 1e-4}

rules = st.sampled_from([reference.exact_rule, reference.linear_rule])


def as_the_reference_has_it(layer):
    """Ours keeps one threshold and one W for all samples."""
    seen = {name: getattr(layer, name) for name in Activity._fields}
    seen["threshold"] = jax.tree.map(
        lambda x: np.broadcast_to(x, layer.r_exc.shape), layer.threshold
    )
    seen["weights"] = np.stack([layer.weights] * len(layer.r_exc))
    return list(seen.values())


def assert_steps_agree(ours, theirs, tolerance):
    assert all(theirs.settled)
    assert ours.settled.all()
    for name in ("open_loop", "closed_loop"):
        found, expected = getattr(ours, name), stack_samples(getattr(theirs, name))
        assert_close((found.state, found.control), expected[:2], tolerance, name)
    assert_close(each_sample_s_q(ours), stack_samples(theirs.controller).feedback, tolerance, "Q")
    seen = list(map(as_the_reference_has_it, ours.activities))
    assert_close(seen, stack_samples(theirs.activities), tolerance, "activities")
    assert_close(ours.control_cost, np.array(theirs.control_cost), tolerance, "H")
    assert_close(ours.update, theirs.update, tolerance, "update")
    assert_close(ours.memory, theirs.memory, tolerance, "memory")


@pytest.mark.parametrize("dtype", TOLERANCE)
@given(activations, st.lists(st.floats(-60, 1000), min_size=4, max_size=4))
def test_activation(dtype, phi, potentials):
    u = np.array(potentials, dtype)
    with jax.enable_x64(dtype == "float64"):
        ours = eqx_impl.Activation(*phi)
        rate, slope, inverse = ours.rate(u), ours.slope(u), ours.inverse(ours.rate(u))
    relative = 1e-13 if dtype == "float64" else 1e-5
    np.testing.assert_allclose(rate, phi.rate(u.astype(float)), rtol=relative)
    np.testing.assert_allclose(slope, phi.slope(u.astype(float)), rtol=relative)
    np.testing.assert_allclose(inverse, u, rtol=relative, atol=relative)


@given(st.integers(0, 4), st.floats(0.6, 1))
def test_soft_targets(label, confidence):
    found = eqx_impl.soft_targets(np.array([label]), 5, confidence)[0]
    assert_close(found, soft_targets(label, 5, confidence), 1e-7)


@pytest.mark.parametrize("dtype", TOLERANCE)
@settings(max_examples=14)
@given(cases(max_gain=2), rules)
def test_learning_step(dtype, case, rule):
    case = case._replace(learning=case.learning._replace(rule=rule))
    step = equinox_step(case, dtype)
    assert step.update.readout.dtype == dtype
    assert_steps_agree(step, reference_step(case), TOLERANCE[dtype])


@settings(max_examples=10)
@given(cases())
def test_maths_at_an_arbitrary_state(case):
    """The vector field, its linearisation, both Jacobians and the loss, away from any root."""
    random, step = np.random.default_rng(0), reference_step(case)
    states = [r.state.like(random.normal(size=len(r.state.flatten()))) for r in step.open_loop]

    def measure(library, circuit, network, inputs, state, controller):
        loops = (None, controller)
        matrices = [library.linearised_dynamics(circuit, network, inputs, state, c) for c in loops]
        return (
            [library.vector_field(circuit, network, inputs, c)(state) for c in loops],
            matrices,
            [library.spectral_abscissa(matrix) for matrix in matrices[1:]],
            [library.jacobians(circuit, network, state, k) for k in ("feedforward", "equilibrium")],
        )

    samples = zip(case.inputs, states, step.controller, strict=True)
    expected = stack_samples([measure(reference, case.circuit, case.network, *s) for s in samples])
    circuit, network, inputs, targets, _ = converted(case)
    batch = stack_samples(states)
    state = eqx_impl.State(tuple(batch.u_exc), tuple(batch.u_inh), batch.output, batch.integral)
    feedback = [
        eqx_impl.FactoredMatrix(q.mT, np.ones(q.shape[:2]))
        for q in stack_samples(step.controller).feedback
    ]
    controller = eqx_impl.Controller(targets, tuple(feedback))
    *found, jacobians = compiled(measure, eqx_impl, circuit, network, inputs, state, controller)
    assert_close((found, [[j.dense() for j in kind] for kind in jacobians]), expected, 1e-8)

    losses = [output_loss(circuit.loss, *pair) for pair in zip(batch.output, targets, strict=True)]
    assert_close(
        compiled(dynamics.output_loss, circuit.loss, batch.output, targets), np.array(losses), 1e-8
    )


@pytest.mark.parametrize(
    ("tangent", "feedback", "lesion"),
    [("running", "learned", 0), ("fixed", "random", 0.5), ("sample", "per-sample", 0.5)],
)
@settings(max_examples=3)
@given(cases(max_gain=0.5), st.floats(0.1, 1), st.floats(0.01, 1))
def test_extensions(tangent, feedback, lesion, case, rate, decay):
    choices = {"tangent_rate": rate, "tangent_decay": decay, "feedback_decay": decay / 2}
    choices |= {"rule": reference.linear_rule, "tangent": tangent, "feedback": feedback}
    case = case._replace(learning=case.learning._replace(**choices))
    _, network, _, _, learning = converted(case)
    memory = compiled(eqx_impl.initial_memory, jax.random.key(0), network, learning, lesion)
    random = np.random.default_rng(0)
    noise = [random.normal(0, 0.1, (len(case.inputs), len(b))) for b in network.biases]
    twin = Memory(memory.tangent_rates, memory.feedback_traces, memory.silenced)
    ours = equinox_step(case, memory=memory, noise=tuple(noise))
    assert_steps_agree(ours, reference_step(case, memory=twin, noise=noise), 1e-8)


@settings(max_examples=10)
@given(cases(), rules, st.sampled_from(["running", "fixed"]))
def test_online_field(case, rule, tangent):
    random, sizes = np.random.default_rng(0), [len(b) for b in case.network.biases]
    outputs = len(case.network.readout)
    u_exc, u_inh, rates = (tuple(random.uniform(0.1, 2, n) for n in sizes) for _ in range(3))
    feedback = tuple(random.normal(size=(n, outputs)) for n in sizes)
    fast = (u_exc, u_inh, random.normal(size=outputs), rates, feedback)
    choices = {"alpha": case.learning.alpha, "jacobian": case.learning.jacobian}
    sample = case.inputs[0], case.targets[0]

    learning = reference_online.OnlineLearning(rule, **choices)
    state = reference_online.OnlineState(*fast[:3], feedback, case.network)
    running = tangent == "running"
    d = reference_online.online_field(case.circuit, learning, state, *sample, rates * running)
    r_inh = map(case.circuit.inhibitory.rate, u_inh)
    d_rates = [running * running_tangent_velocity(*p, 1.0) for p in zip(rates, r_inh, strict=True)]
    expected = (*d[:3], d_rates, *d[3:])
    circuit, network, *_ = converted(case)
    ours = online.OnlineLearning(getattr(eqx_impl, rule.__name__), **choices, tangent=tangent)
    found = compiled(
        online.online_field, circuit, ours, online.OnlineState(*fast, network), *sample
    )
    assert_close(found, expected, 1e-8)


@settings(max_examples=6)
@given(cases())
def test_steepest_descent(case):
    samples = zip(case.inputs, case.targets, strict=True)
    each = [reference_diagnostics.steepest_descent(case.circuit, case.network, *s) for s in samples]
    expected = jax.tree.map(lambda x: x.mean(axis=0), stack_samples(each))
    assert_close(compiled(diagnostics.steepest_descent, *converted(case)[:4]), expected, 1e-8)


@given(st.integers(0, 2**32 - 1))
def test_measures_of_updates(seed):
    a, b = np.random.default_rng(seed).uniform(0, 2, (2, 3, 8))
    for name in ("angle", "relative_error"):
        expected = getattr(reference_diagnostics, name)(a, b)
        assert_close(compiled(getattr(diagnostics, name), a, b), expected, 1e-8)
    expected = reference_diagnostics.depression_only(a, b, reference.plasticity.Threshold(0.3, 1.1))
    found = compiled(diagnostics.depression_only, a, b, Threshold(0.3, 1.1))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("index", [4, 1], ids=["closed form", "newton"])
def test_extreme_drives_and_silent_layers_in_a_batch_of_one(dtype, index):
    case = random_case(0, index)
    case = case._replace(inputs=case.inputs[:1], targets=case.targets[:1])
    first, second = case.network.biases
    alternating = np.where(np.arange(len(first)) % 2, -1000.0, 1000.0)
    for biases in (
        [alternating, second],
        [first, second - 1000],
        [first - 1000, second],
        [first, second - 60],
    ):
        extreme = case._replace(network=case.network._replace(biases=biases))
        assert_steps_agree(equinox_step(extreme, dtype), reference_step(extreme), TOLERANCE[dtype])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("beta", [1.0, 5.0])
def test_pair_equilibrium_for_any_drive_and_current(dtype, beta):
    values = [-1000, -90, -3, 0, 0.5, 79, 81, 90, 1000]
    drive, current = (grid.ravel() for grid in np.meshgrid(values, values))
    theirs = reference.Circuit(reference.Activation(beta, 3), reference.Activation(1, 2))
    ours = eqx_impl.Circuit(eqx_impl.Activation(beta, 3), eqx_impl.Activation(1, 2))
    found = compiled(
        pair_equilibrium,
        ours,
        drive.astype(dtype),
        current.astype(dtype),
        dtype=dtype,
    )
    error = np.abs(found - reference.equilibrium.pair_equilibrium(theirs, drive, current))
    assert (error <= 8 * np.finfo(dtype).eps * (1 + np.abs(drive) + np.abs(current))).all()


@pytest.mark.parametrize("loss", ["cross-entropy", "mse"])
def test_many_outputs_under_weak_and_strong_control(loss):
    """Secant steps suffice for the first, and implicit steps must rescue the second."""
    random = np.random.default_rng(0)
    network = reference.Network(
        [random.normal(size=(6, 3))], [np.zeros(6)], random.normal(size=(20, 6))
    )
    targets = np.array([soft_targets(label, 20) for label in range(4)])
    circuit, learning = (
        reference.Circuit(k_p=30.0, k_i=15.0, loss=loss),
        reference.Learning(alpha=7.5),
    )
    case = Case("strong", circuit, learning, network, random.uniform(size=(4, 3)), targets)
    assert_steps_agree(equinox_step(case), reference_step(case), 1e-8)
    secants_only = eqx_impl.DirectSolver(max_steps=0)
    assert not equinox_step(case, solver=secants_only).settled.all()
    weak = case._replace(
        circuit=reference.Circuit(loss=loss), learning=reference.Learning(alpha=0.2)
    )
    assert_steps_agree(equinox_step(weak, solver=secants_only), reference_step(weak), 1e-8)
