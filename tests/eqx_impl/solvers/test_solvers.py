import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings

from eqx_impl import (
    Circuit,
    DirectSolver,
    OdeSolver,
    learning_step,
    linearised_dynamics,
    open_loop_state,
    random_network,
    spectral_abscissa,
    vector_field,
)
from eqx_impl.solvers.stability import growth_rate
from eqx_impl.verification.cases import random_case
from tests.support import assert_close, cases, chain, compiled, converted, equinox_step


@settings(max_examples=4)
@given(cases(max_gain=0.6, feedback=["per-sample"]))
def test_the_ode_solver_ends_where_the_direct_one_does(case):
    ode, direct = equinox_step(case, solver=OdeSolver()), equinox_step(case)
    assert ode.settled.all()
    assert_close(
        (ode.open_loop, ode.closed_loop, ode.update),
        (direct.open_loop, direct.closed_loop, direct.update),
        1e-6,
    )


def test_the_ode_solver_settles_in_float32():
    case = random_case(0, 2)
    ode = equinox_step(case, "float32", solver=OdeSolver())
    assert ode.settled.all()
    assert_close(ode.closed_loop, equinox_step(case).closed_loop, 1e-4)


def at_the_root(circuit, network, inputs, targets, learning):
    step = learning_step(circuit, network, inputs, targets, learning)
    point = (circuit, network, inputs, step.closed_loop.state, step.controller)
    velocity = vector_field(circuit, network, inputs, step.controller)(step.closed_loop.state)
    return (
        velocity.flatten()[0],
        spectral_abscissa(linearised_dynamics(*point)),
        growth_rate(*point),
    )


@settings(max_examples=5)
@given(cases(feedback=["per-sample"]))
def test_the_root_is_a_stable_fixed_point_and_the_growth_rate_says_so(case):
    velocity, abscissa, estimate = compiled(at_the_root, *converted(case))
    assert np.abs(velocity).max() < 1e-8
    assert (abscissa < 0).all()
    assert estimate == pytest.approx(abscissa, abs=2)


@pytest.mark.parametrize(("weight", "expected"), [(4, -8.35), (6, 20.91)])
def test_an_unstable_root_is_reported_and_never_reached(weight, expected):
    _, abscissa, estimate = compiled(at_the_root, *converted(chain(weight)))
    assert abscissa == pytest.approx([expected], abs=0.005)
    assert estimate == pytest.approx([expected], abs=5)
    assert equinox_step(chain(weight)).settled.all()
    assert equinox_step(chain(weight), solver=OdeSolver()).settled.tolist() == [expected < 0]


def test_each_sample_reports_its_own_convergence():
    quiet_and_unstable = np.array([[-20.0], [1.0]])
    case = chain(6)
    case = case._replace(inputs=quiet_and_unstable, targets=np.array([[0.0], *case.targets]))
    case = case._replace(
        network=case.network._replace(biases=[np.zeros(1), np.full(1, -8.0), np.zeros(1)])
    )
    assert equinox_step(case, solver=OdeSolver()).settled.tolist() == [True, False]
    broken = case._replace(inputs=np.array([[np.nan], [1.0]]))
    assert equinox_step(broken).settled.tolist() == [False, True]


def test_too_little_time_is_reported():
    assert not equinox_step(random_case(0, 0), solver=OdeSolver(max_time=0.05)).settled.any()


def test_a_trajectory_leads_from_one_equilibrium_to_the_other():
    circuit, network, inputs, *_ = converted(random_case(0, 0))
    step, times = equinox_step(random_case(0, 0), solver=DirectSolver()), np.linspace(0, 2, 5)
    start = step.open_loop.state
    path, complete = compiled(
        OdeSolver().trajectory, circuit, network, inputs, start, times, step.controller
    )
    assert complete
    assert_close(jax.tree.map(lambda x: x[0], path), start, 1e-12)
    assert_close(jax.tree.map(lambda x: x[-1], path), step.closed_loop.state, 1e-6)


def test_rounding_in_large_potentials_is_not_taken_for_movement():
    network = random_network(jax.random.key(0), (32, 64, 64, 64, 10))
    network = dataclasses.replace(network, weights=tuple(6 * w for w in network.weights))
    inputs = np.random.default_rng(0).uniform(size=(100, 32)).astype("float32")
    ode = compiled(OdeSolver().open_loop, Circuit(), network, inputs, dtype="float32")
    assert ode.settled.all()
    assert_close(ode.state, compiled(open_loop_state, Circuit(), network, inputs), 1e-5)
