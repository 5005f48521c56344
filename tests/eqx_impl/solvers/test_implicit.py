"""`jit`, `vmap` and `grad` through a whole step, against the reference's finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqx_impl
import reference
from eqx_impl import DirectSolver, OdeSolver
from eqx_impl.cells.pair import pair_equilibrium
from eqx_impl.verification.cases import random_case
from tests.support import assert_close, converted

pytestmark = pytest.mark.usefixtures("x64")

CASE = random_case(0, 4)
DEFAULTS = np.array([1, 0, 1, 0, 0.2, 0.4, 1, 0])


def size_of_update(library, numbers, choices, **solver):
    """Of βE, γE, βI, γI, k_p, k_i, α, and a change to all weights."""
    beta_exc, gamma_exc, beta_inh, gamma_inh, k_p, k_i, alpha, change = numbers
    cells = library.Activation(beta_exc, gamma_exc), library.Activation(beta_inh, gamma_inh)
    network = converted(CASE)[1] if library is eqx_impl else CASE.network
    network = jax.tree.map(lambda w: w + change * np.cos(7 * w), network)
    learning = library.Learning(library.linear_rule, alpha, **choices)
    circuit = library.Circuit(*cells, k_p=k_p, k_i=k_i)
    step = library.learning_step(circuit, network, CASE.inputs, CASE.targets, learning, **solver)
    return sum((part**2).sum() for part in jax.tree.leaves(step.update))


def differences(function, point, h=1e-4):
    def central(h):
        return np.array(
            [function(point + h * u) - function(point - h * u) for u in np.eye(len(point))]
        ) / (2 * h)

    return (4 * central(h) - central(2 * h)) / 3


@pytest.mark.parametrize(
    ("solver", "choices"),
    [
        (DirectSolver(), {}),
        (OdeSolver(1e-11, 10.0), {"feedback": "average", "jacobian": "equilibrium"}),
    ],
)
@pytest.mark.slow
def test_the_gradient_of_an_update_matches_finite_differences(solver, choices):
    gradient = jax.jit(jax.grad(lambda x: size_of_update(eqx_impl, x, choices, solver=solver)))
    for point in (
        DEFAULTS,
        np.array([1.7, 0.5, 0.6, -1, 2, 3, 0.7, 0.1]),
        DEFAULTS * [1, 1, 1, 1, 0, 0, 0, 0],
    ):
        expected = differences(lambda x: size_of_update(reference, x, choices), point)
        np.testing.assert_allclose(gradient(point), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("drive", [0.0, 1.5, 80.0, -30.0])
def test_the_closed_form_has_no_kink(drive):
    def root(library, solve, x):
        circuit = library.Circuit(library.Activation(1.0, x[0]), library.Activation(1.0, x[1]))
        return solve(circuit, x[2], x[3])

    point = np.array([0, 0, drive, 0])
    expected = differences(
        lambda x: root(reference, reference.equilibrium.pair_equilibrium, x), point
    )
    for derivative in (jax.grad, jax.jacfwd):
        assert_close(
            derivative(lambda x: root(eqx_impl, pair_equilibrium, x))(point), expected, 1e-8
        )


@pytest.mark.parametrize("name", ["rate", "slope", "inverse"])
def test_the_activation_has_no_kink(name):
    def value(library, x):
        return getattr(library.Activation(x[0], x[1]), name)(x[2])

    point = np.array([1, 0, np.log(2) if name == "inverse" else 0.0])
    expected = differences(lambda x: value(reference, x), point)
    assert_close(jax.grad(lambda x: value(eqx_impl, x))(point), expected, 1e-8)


def test_plain_jit_takes_every_argument_and_vmap_takes_time_constants():
    circuit, *rest = converted(random_case(0, 0))

    def output(tau, circuit, *rest):
        slower = dataclasses.replace(circuit, tau_inh=tau, tau_control=10 * tau)
        step = eqx_impl.learning_step(slower, *rest, OdeSolver(max_time=2.0))
        return step.closed_loop.state.output, step.settled.all()

    mapped = jax.jit(jax.vmap(output, (0, *[None] * 5)))
    outputs, settled = mapped(jnp.array([0.002, 0.005, 0.1]), circuit, *rest)
    assert settled.tolist() == [True, True, False]
    assert_close(outputs[0], outputs[1], 1e-6)


@pytest.mark.parametrize("solver", [DirectSolver(), OdeSolver(1e-11, 10.0)])
@pytest.mark.parametrize("whole_step", [True, False])
@pytest.mark.slow
def test_a_broken_sample_leaves_the_gradient_of_the_others_alone(solver, whole_step):
    circuit, network, inputs, targets, learning = converted(CASE)

    @jax.jit
    @jax.grad
    def gradient(network, inputs, targets):
        if whole_step:
            step = eqx_impl.learning_step(circuit, network, inputs, targets, learning, solver)
            end, more = step.closed_loop, jnp.sum(step.update.weights[0] ** 2)
        else:
            rest = solver.open_loop(circuit, network, inputs).state
            feedback = eqx_impl.feedback_weights(eqx_impl.jacobians(circuit, network, rest), 1.0)
            controller, more = eqx_impl.Controller(targets, feedback), 0
            end = solver.closed_loop(circuit, network, inputs, controller, rest)
        return jnp.where(end.settled[:, None], end.state.output**2, 0).sum() + more

    expected = gradient(network, inputs[1:], targets[1:])
    for broken in range(2):
        batch = [inputs.copy(), targets.copy()]
        batch[broken][0, 0] = np.nan
        assert_close(gradient(network, *batch), expected, 1e-8)
