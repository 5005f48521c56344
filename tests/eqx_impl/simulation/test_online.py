import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqx_impl import (
    InputError,
    OnlineLearning,
    RunError,
    TraceRule,
    learn_online,
    random_network,
    simulate_online,
)
from eqx_impl.figures.student_teacher import CIRCUIT
from eqx_impl.simulation.online_equations import initial_online_state
from tests.eqx_impl.simulation.cells import Firing


def inputs(t):
    return jnp.sin(jnp.array([3.0, 5.0]) * t)


def target(t):
    return 0.4 + 0.1 * jnp.sin(3 * t)[None]


@pytest.fixture
def network(x64):
    network = random_network(jax.random.key(0), (2, 4, 1, 1), dtype="float64")
    return dataclasses.replace(network, readout=jnp.eye(1))


def test_a_user_s_own_signals_are_learned(network, caplog):
    result = learn_online(CIRCUIT, network, inputs, target, 100.0, 10)
    assert result.open_loop_mse[-1] < result.open_loop_mse[0] / 4
    assert result.control_cost[-1] < result.control_cost[0] / 4
    np.testing.assert_array_equal(result.end.network.readout, network.readout)
    assert not caplog.text


def test_a_collapse_is_reported_once(network, caplog):
    dead = dataclasses.replace(network, biases=(network.biases[0], network.biases[1] - 1000))
    learn_online(CIRCUIT, dead, inputs, target, 20.0, 2)
    assert caplog.text.count("has collapsed by t = 10 s") == len(caplog.records) == 1


def test_divergence_is_an_error_with_a_cause(network):
    def runaway(circuit, layer):
        return 1e4 * layer.weights**3, jnp.zeros(len(layer.weights))

    with pytest.raises(RunError, match=r"diverged at t = 0\.\d+ s.*runaway plasticity"):
        learn_online(CIRCUIT, network, inputs, target, 1.0, 1, OnlineLearning(runaway))


def test_signals_of_the_wrong_size_are_refused(network):
    with pytest.raises(InputError, match="shapes"):
        learn_online(CIRCUIT, network, target, target, 1.0)


@pytest.mark.parametrize(("length", "announced"), [(0.1, False), (0.005, False), (0.0005, True)])
def test_no_brief_pulse_is_missed(x64, length, announced):
    network = random_network(jax.random.key(0), (3, 6, 1, 1), dtype="float64")
    network, learning = dataclasses.replace(network, readout=jnp.eye(1)), OnlineLearning()
    onsets = 0.4 + 0.5713 * np.arange(8)

    def pulses(t):
        return jnp.any((onsets <= t) & (t < onsets + length)) * jnp.full(3, 5.0)

    state = initial_online_state(CIRCUIT, learning, network, jnp.zeros(3))
    times = np.concatenate([[0], onsets + length + 0.02, [5]])
    jumps = {"jump_times": [*onsets, *onsets + length]} if announced else {}
    _, trace = simulate_online(
        CIRCUIT, learning, state, pulses, target, times, control=False, plastic=False, **jumps
    )
    responses = np.asarray(trace.output[1:-1, 0] - trace.output[0, 0])
    assert abs(responses[0]) > 1e-4
    assert responses == pytest.approx(np.full(8, responses[0]), rel=0.05)


@pytest.mark.slow
def test_fixed_steps_learn_what_the_adaptive_solver_does(network):
    learning = OnlineLearning(TraceRule(), tau_weights=1.0)
    adaptive, fixed = (
        learn_online(CIRCUIT, network, inputs, target, 1.0, 2, learning, time_step=dt)
        for dt in (None, 2e-5)
    )
    changes = [r.end.network.weights[1] - network.weights[1] for r in (adaptive, fixed)]
    assert np.abs(changes[0]).max() > 1e-3
    np.testing.assert_allclose(*changes, rtol=0.01)
    np.testing.assert_allclose(adaptive.open_loop_mse, fixed.open_loop_mse, rtol=0.01)


@pytest.mark.slow
def test_cells_that_fire_need_a_fixed_step_and_then_reset(network):
    circuit, learning = dataclasses.replace(CIRCUIT, microcircuit=Firing()), OnlineLearning()
    network = dataclasses.replace(network, biases=tuple(b + 5 for b in network.biases))
    state = initial_online_state(circuit, learning, network, inputs(0.0))
    run = circuit, learning, state, inputs, target, np.array([0, 0.01])
    with pytest.raises(InputError, match="needs a time_step"):
        simulate_online(*run)
    end, _ = simulate_online(*run, time_step=1e-4)
    assert end.u_exc[0].max() <= 1 < state.u_exc[0].min()
