"""The reference against facts that need no second implementation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from reference.dynamics import output_error, output_loss
from reference.equilibrium import forward_pass
from reference.extensions.diagnostics import steepest_descent
from reference.learning import mean_changes
from reference.plasticity import exact_error, linear_error, taylor_threshold
from tests.support import activations, assert_close, cases, reference_step


def derivative(function, point, h=1e-5):
    units = np.eye(len(point))
    return np.column_stack(
        [(function(point + h * u) - function(point - h * u)) / (2 * h) for u in units]
    )


@given(activations, st.floats(-500, 1000))
def test_slope_and_inverse_belong_to_the_rate(phi, u):
    u = np.array([u])
    assert phi.slope(u) == pytest.approx(derivative(phi.rate, u)[0], abs=1e-6)
    assert phi.inverse(phi.rate(u)) == pytest.approx(u, abs=1e-9)


@given(cases())
def test_error_is_minus_the_gradient_of_the_loss(case):
    loss, target, output = case.circuit.loss, case.targets[0], case.network.readout[:, 0]
    gradient = derivative(lambda y: np.array([output_loss(loss, y, target)]), output)[0]
    assert_close(output_error(loss, output, target), -gradient, 1e-8)


@given(cases(max_gain=3))
def test_vector_field_vanishes_at_both_equilibria(case):
    step = reference_step(case)
    assert all(step.settled)
    for n, x in enumerate(case.inputs):
        for root, controller in (
            (step.open_loop[n], None),
            (step.closed_loop[n], step.controller[n]),
        ):
            field = reference.vector_field(case.circuit, case.network, x, controller)
            assert np.abs(field(root.state).flatten()).max() < 1e-8


@given(cases())
def test_equilibrium_jacobian_matches_finite_differences(case):
    circuit, network, x = case.circuit, case.network, case.inputs[0]
    rest = reference.open_loop(circuit, network, x).state
    for layer, jacobian in enumerate(reference.jacobians(circuit, network, rest, "equilibrium")):

        def output(injected, layer=layer):
            currents = [np.zeros_like(u) for u in rest.u_inh]
            currents[layer] = -injected
            return forward_pass(circuit, network, x, currents, 0 * rest.output).output

        assert_close(jacobian, derivative(output, 0 * rest.u_inh[layer]), 1e-7)


@given(cases())
def test_feedback_has_norm_alpha(case):
    for controller in reference_step(case).controller:
        assert [np.linalg.norm(q) for q in controller.feedback] == pytest.approx(
            [case.learning.alpha] * len(case.network.weights)
        )


@given(cases(feedback=["per-sample"]))
def test_feedback_pushes_the_output_along_the_control_signal(case):
    circuit, network, x = case.circuit, case.network, case.inputs[0]
    rest = reference.open_loop(circuit, network, x).state
    feedback = reference.feedback_weights(
        reference.jacobians(circuit, network, rest, "equilibrium"), 1
    )
    control = 1e-3 * case.targets[0]
    pushed = forward_pass(circuit, network, x, [q @ control for q in feedback], 0 * control)
    assert (pushed.output - rest.output) @ control > 0


@given(activations, st.floats(0.2, 2))
def test_linear_error_is_exact_at_the_tangent_and_departs_at_second_order(phi, tangent):
    threshold = taylor_threshold(phi, np.array([tangent]))
    r_inh, r_exc = tangent + np.array([0, 1e-3, 2e-3]), np.ones(3)
    gap = exact_error(r_exc, phi.inverse(r_inh)) - linear_error(r_exc, r_inh, threshold)
    assert abs(gap[0]) < 1e-12
    assert gap[1] > 0
    assert gap[2] / gap[1] == pytest.approx(4, rel=0.01)


@given(cases())
def test_no_error_gives_no_exact_update(case):
    outputs = np.array([r.state.output for r in reference_step(case).open_loop])
    targets = outputs - np.array([output_error(case.circuit.loss, y, y) for y in outputs])
    update = reference_step(case._replace(targets=targets)).update
    assert (
        max(np.abs(part).max() for part in (*update.weights, *update.biases, update.readout))
        < 1e-12
    )


@given(cases())
def test_exact_rule_recovers_the_feedback_current(case):
    """ΔW = (Qc ⊙ φ′) preᵀ, with φ′ measured rather than taken from the model."""
    step = reference_step(case._replace(inputs=case.inputs[:1], targets=case.targets[:1]))
    currents = step.controller[0].currents(step.closed_loop[0].control)
    weights, _ = mean_changes(case.circuit, reference.exact_rule, step.activities)
    for dw, q, layer in zip(weights, currents, step.activities[0], strict=True):
        slope = np.diag(derivative(case.circuit.excitatory.rate, layer.u_exc))
        assert_close(dw, np.outer(q * slope, layer.r_pre), 1e-8)


@given(cases())
def test_steepest_descent_matches_finite_differences(case):
    circuit, network, x, target = case.circuit, case.network, case.inputs[0], case.targets[0]

    def loss(first_bias):
        changed = network._replace(biases=[first_bias, *network.biases[1:]])
        output = reference.open_loop(circuit, changed, x).state.output
        return np.array([output_loss(circuit.loss, output, target)])

    descent = steepest_descent(circuit, network, x, target)
    assert_close(descent.biases[0], -derivative(loss, network.biases[0])[0], 1e-7)
