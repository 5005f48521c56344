"""Settling far from the paper's settings."""

from itertools import pairwise

import diffrax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
from eqx_impl import DirectSolver, OdeSolver
from eqx_impl.verification.cases import Case, random_case
from eqx_impl.verification.compare import compare
from reference.dynamics import soft_targets
from tests.support import assert_close, chain, compiled, converted, equinox_step, reference_step


def wide_case(seed, depth, loss, smallest_scale=1, smallest_gain=0.1, samples=2):
    """Gains up to 30, α up to 3, weights up to five times their usual size, and unequal β."""
    random = np.random.default_rng([seed, depth])
    sizes, scale = [3, *[5] * depth, 3], random.uniform(smallest_scale, 5)
    *weights, readout = (random.normal(0, scale / a**0.5, (b, a)) for a, b in pairwise(sizes))
    network = reference.Network(weights, [random.normal(0, 0.5, len(w)) for w in weights], readout)
    k_p, k_i = np.exp(random.uniform(np.log(smallest_gain), np.log(30), 2))
    learning = reference.Learning(alpha=random.uniform(0.2, 3))
    cells = [reference.Activation(random.uniform(0.5, 3), random.uniform(-1, 3)) for _ in "EI"]
    circuit = reference.Circuit(*cells, k_p=k_p, k_i=k_i, loss=loss)
    inputs, targets = random.normal(size=(2, samples, 3))
    if loss == "cross-entropy":
        targets = np.array([soft_targets(n % 3, 3) for n in range(samples)])
    return Case("wide", circuit, learning, network, inputs, targets)


def hard_sample(seed, sample):
    case = wide_case(seed, 4, "mse", smallest_scale=3, smallest_gain=1, samples=16)
    return case._replace(inputs=case.inputs[[sample]], targets=case.targets[[sample]])


@pytest.mark.parametrize(
    ("depth", "loss"), [(1, "mse"), (2, "cross-entropy"), (3, "cross-entropy"), (4, "mse")]
)
@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.slow
def test_all_four_solvers_agree_wherever_the_circuit_comes_to_rest(depth, loss, seed):
    case = wide_case(seed, depth, loss, samples=1)
    step = reference_step(case)
    point = (case.circuit, case.network, case.inputs[0], step.closed_loop[0].state)
    growth = reference.spectral_abscissa(reference.linearised_dynamics(*point, step.controller[0]))
    comparison = compare(case)
    expected = {"unstable"} if growth > 0 else {"agree"} if growth < -3 else {"agree", "slow"}
    assert comparison.verdict(1e-6) in expected, comparison.report(1e-6)


def test_a_dip_in_the_residual_does_not_trap_the_direct_solvers():
    assert compare(hard_sample(27, 2)).verdict(1e-6) == "agree"


def test_a_second_fixed_point_is_no_disagreement():
    assert compare(hard_sample(92, 0)).verdict(1e-6) == "several fixed points"


@pytest.mark.parametrize(("weight", "verdict"), [(4, "agree"), (4.45, "slow"), (6, "unstable")])
def test_a_chain_is_called_what_it_is(weight, verdict):
    comparison = compare(chain(weight)._replace(targets=chain(weight).targets + 0.01))
    assert comparison.verdict(1e-6) == verdict
    assert "equinox direct" in comparison.errors


def test_strong_control_settles_in_float32_too():
    case = random_case(0, 1)
    case = case._replace(circuit=case.circuit._replace(k_p=30.0, k_i=15.0))
    ode = equinox_step(case, "float32", solver=OdeSolver())
    assert ode.settled.all()
    assert_close(ode.closed_loop.state, equinox_step(case).closed_loop.state, 1e-4)


def test_an_implicit_method_can_be_passed_in():
    ode = equinox_step(random_case(0, 0), solver=OdeSolver(method=diffrax.Kvaerno3(), max_time=5))
    assert ode.settled.all()
    assert_close(ode.update, equinox_step(random_case(0, 0)).update, 1e-6)


@pytest.mark.parametrize(
    ("solver", "feedback"), [(OdeSolver(), "per-sample"), (DirectSolver(), "average")]
)
def test_a_broken_sample_is_alone_in_being_unsettled(solver, feedback):
    case = random_case(0, 0)
    case = case._replace(learning=case.learning._replace(feedback=feedback))
    for name, value in (("inputs", np.nan), ("inputs", np.inf), ("targets", np.nan)):
        broken = getattr(case, name).copy()
        broken[1, 0] = value
        step = equinox_step(case._replace(**{name: broken}), solver=solver)
        assert step.settled.tolist() == [True, False, True]
        assert not (step.open_loop.out_of_steps | step.closed_loop.out_of_steps).any()
        rows = [0, 2]
        rest = reference_step(case._replace(inputs=case.inputs[rows], targets=case.targets[rows]))
        assert_close(step.closed_loop.control[2], rest.closed_loop[-1].control, 1e-6)


def test_a_broken_sample_spoils_only_its_own_trajectory():
    circuit, network, inputs, *_ = converted(random_case(0, 0))
    step, broken = equinox_step(random_case(0, 0)), inputs.copy()
    broken[1] = np.nan
    rest = (step.open_loop.state, np.linspace(0, 0.3, 4), step.controller)
    (whole, _), (path, complete) = (
        compiled(OdeSolver().trajectory, circuit, network, x, *rest) for x in (inputs, broken)
    )
    assert not complete
    assert not np.isfinite(path.output[-1, 1]).any()
    assert_close(path.output[:, ::2], whole.output[:, ::2], 1e-12)


def test_the_step_limit_is_told_from_the_time_limit():
    few_steps = equinox_step(random_case(0, 0), solver=OdeSolver(max_steps=5))
    assert few_steps.open_loop.out_of_steps.all()
    assert not few_steps.settled.any()
