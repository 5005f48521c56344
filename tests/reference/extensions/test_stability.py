import numpy as np
import pytest
from hypothesis import given, settings
from scipy.integrate import solve_ivp

import reference
from tests.support import cases, chain, reference_step


def abscissa_and_return(case, root, controller=None):
    """The spectral abscissa, and what is left of a perturbation of 0.05 after 1.5 s."""
    arguments = (case.circuit, case.network, case.inputs[0])
    matrix = reference.linearised_dynamics(*arguments, root, controller)
    flat = root.flatten()
    field = reference.vector_field(*arguments, controller)
    start = flat + 0.05 * np.cos(np.arange(len(flat)))
    path = solve_ivp(lambda t, x: field(root.like(x)).flatten(), (0, 1.5), start, max_step=0.005)
    return reference.spectral_abscissa(matrix), np.abs(path.y[:, -1] - flat).max()


@settings(max_examples=15)
@given(cases(weight_scale=5))
def test_open_loop_is_stable_even_with_large_weights(case):
    root = reference.open_loop(case.circuit, case.network, case.inputs[0]).state
    abscissa, left = abscissa_and_return(case, root)
    assert abscissa < 0
    assert left < 1e-5


@settings(max_examples=15)
@given(cases(max_gain=1, weight_scale=1, feedback=["per-sample"]))
def test_closed_loop_is_stable_for_moderate_gains_and_weights(case):
    step = reference_step(case)
    abscissa, left = abscissa_and_return(case, step.closed_loop[0].state, step.controller[0])
    assert abscissa < 0
    assert left < 1e-4


@pytest.mark.parametrize(("weight", "expected"), [(4, -8.35), (6, 20.91)])
def test_a_chain_loses_its_stability_as_its_weights_grow(weight, expected):
    step = reference_step(chain(weight))
    abscissa, left = abscissa_and_return(
        chain(weight), step.closed_loop[0].state, step.controller[0]
    )
    assert abscissa == pytest.approx(expected, abs=0.005)
    assert (left > 0.05) == (expected > 0)
    assert reference_step(chain(weight), solver="ode").settled == [expected < 0]
