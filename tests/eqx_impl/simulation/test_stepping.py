"""The public `step`, against its plain twin and against what its numbers must mean."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings

import disinhibit as di
import reference
from eqx_impl._support.compiling import Compiled
from eqx_impl.cells.spiking import Spiking
from eqx_impl.simulation.noise import random_numbers
from reference.extensions import microcircuit
from reference.extensions import simulation as plain
from reference.extensions.assembly import Assembly
from reference.extensions.stream import trace_rule
from tests.eqx_impl.simulation.cells import DrivenSoma, Firing, soma_rule
from tests.eqx_impl.simulation.test_stream import plain_state
from tests.eqx_impl.test_microcircuit import seeds
from tests.eqx_impl.test_users_equations import for_cuda
from tests.support import assert_close

CELLS, DT, STEPS = 5, 0.0005, 80


@Compiled
def scanned(system, state, stimulus, dt, keys):
    """A user's own loop: the states after each step, and the spikes."""

    def advance(state, key):
        state, spikes = di.step(system, state, stimulus, dt, key)
        return state, (state, spikes)

    return jax.lax.scan(advance, state, keys)[1]


steady = Compiled(di.System.steady_state)


@Compiled
def normals(system, stimulus, keys):
    like = stimulus.inputs
    drawn = jax.vmap(lambda key: random_numbers(system, key, 1, like, stimulus.noise))(keys)
    return [drawn[name][:, 0] for name in ("exc_1", "exc_2", "inh_2")]


def plain_firing(circuit):
    def fire(u):
        return u | {"exc": np.where(u["exc"] > 1, 0, u["exc"])}, {"exc": 1.0 * (u["exc"] > 1)}

    pairs = microcircuit.pairs(circuit, CELLS)
    return pairs._replace(fire=fire, noise={"exc": 0.3}, refractory={"exc": 0.002})


@settings(max_examples=6)
@given(seeds)
def test_a_step_agrees_with_the_reference_on_the_same_noise(seed):
    random, circuit = np.random.default_rng(seed), reference.Circuit()
    weights = list(random.normal(0, 0.5, (2, CELLS, CELLS)))
    network = reference.Network(weights, list(random.uniform(4, 8, (2, CELLS))), weights[0][:3])
    x, target, q = random.uniform(size=CELLS), np.eye(3)[0], list(random.normal(size=(2, CELLS, 3)))
    current, sigma = random.normal(size=CELLS), random.uniform(0.1, 1, CELLS)
    held = np.where(np.arange(CELLS) == 1, 3, np.nan)
    with jax.enable_x64(True):
        ours = di.System(
            di.Circuit(microcircuit=[di.Vip(Firing(), 2.0), Firing()]),
            di.Network(tuple(weights), tuple(network.biases), network.readout),
            di.shared_feedback(q),
            di.TraceRule(0.01, gate_on_drive=True),
        )
        stimulus = di.Stimulus(
            x[None],
            target[None],
            currents={"vip_1": current},
            noise={"exc_2": sigma, "inh_2": sigma},
            clamps={"inh_1": held},
        )
        start, keys = steady(ours, x[None]), jax.random.split(jax.random.key(seed), STEPS)
        states, spikes = jax.device_get(scanned(ours, start, stimulus, DT, keys))
        drawn = np.array(normals(ours, stimulus, keys))

    cells = [microcircuit.with_vip(plain_firing(circuit), 2.0), plain_firing(circuit)]
    rules = [trace_rule(circuit, Assembly(), ["inh"])] * 2
    theirs = plain.System(circuit, network, cells, lambda _, c: [w @ c for w in q], rules)
    noise = {(1, "exc"): sigma, (1, "inh"): sigma}
    setup = plain.Stimulus(x, target, {(0, "vip"): current}, noise, {(0, "inh"): held})
    state = plain_state(start)
    for n in range(STEPS):
        normal = dict(zip([(0, "exc"), (1, "exc"), (1, "inh")], drawn[:, n], strict=True))
        state, fired = plain.step(theirs, state, setup, DT, normal)
        assert_close([spikes[f"exc_{i}"][n, 0] for i in (1, 2)], [f["exc"] for f in fired], 0)
    assert_close(plain_state(jax.tree.map(lambda x: x[-1], states)), state, 1e-11)
    assert spikes["exc_1"].sum() > CELLS


class Leaky(di.Microcircuit):
    populations = ("exc",)

    def velocity(self, u, r, drive, current):
        return {"exc": (drive - u["exc"]) / 0.005}

    def noise_levels(self):
        return {"exc": 0.3}


def layer_of(cells, size, drive=0.0):
    network = di.Network(
        (np.zeros((size, 1), "f4"),), (np.full(size, drive, "f4"),), np.zeros((1, size), "f4")
    )
    return di.System(di.Circuit(microcircuit=cells), network), np.zeros((1, 1), "f4")


@pytest.mark.parametrize("dt", [0.005, 0.001, 0.0001])
def test_the_size_of_the_noise_does_not_depend_on_the_step(dt):
    system, x = layer_of(Leaky(), 20_000)
    keys, stimulus = jax.random.split(jax.random.key(0), 300), di.Stimulus(x, noise={"exc_1": 0.4})
    states, _ = scanned(system, steady(system, x), stimulus, np.float32(dt), keys)
    assert np.std(states.u_exc[0][-1]) == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("wrap", [lambda cells: cells, lambda cells: Spiking(di.Vip(cells))])
def test_a_driven_cell_fires_once_in_each_refractory_period(wrap):
    system, x = layer_of(wrap(Firing(0.0, 0.004)), 1, drive=1000.0)
    keys = jax.random.split(jax.random.key(0), 50)
    states, spikes = scanned(system, system.zero_state(x), di.Stimulus(x), 0.001, keys)
    assert np.flatnonzero(spikes["exc_1"]).tolist() == list(range(0, 50, 5))
    assert not np.any(states.u_exc[0])
    if "exc_synapse" in states.layers[0]:  # It carries the cell's own spikes, of 200 Hz.
        assert np.mean(states.layers[0]["exc_synapse"][-10:]) == pytest.approx(20, rel=0.03)


def test_a_step_names_what_is_wrong():
    system, x = layer_of(Leaky(), 2)
    with pytest.raises(di.InputError, match="needs a random key"):
        di.step(system, system.zero_state(x), di.Stimulus(x), 0.001)
    with pytest.raises(di.InputError, match="needs numbers for 'exc_1'"):
        di.step(system, system.zero_state(x), di.Stimulus(x, random={}), 0.001)
    with pytest.raises(di.InputError, match="no cells 'inh_1', only 'exc_1'"):
        di.step(system, system.zero_state(x), di.Stimulus(x, currents={"inh_1": 1.0}), 0.001)


def test_a_step_lowers_for_cuda_without_a_host_callback():
    system, x = layer_of(Spiking(di.Vip(Firing())), 4)
    text = for_cuda(
        di.step, system, system.zero_state(x), di.Stimulus(x, x), 0.001, jax.random.key(0)
    )
    assert "stablehlo.dot_general" in text
    assert "callback" not in text


def test_a_rule_sees_the_drive_and_the_top_down_current_and_needs_no_interneuron(x64):
    circuit = di.Circuit(microcircuit=DrivenSoma())
    network = di.random_network(jax.random.key(0), (3, 4, 2), None, "float64", circuit)
    x, learn = np.ones((2, 3)), Compiled(di.learning_step)
    step = learn(circuit, network, x, np.eye(2), di.Learning(soma_rule))
    (layer,) = step.activities
    assert (layer.u_inh, layer.threshold) == (None, None)
    assert_close(layer.drive, x @ network.weights[0].T, 1e-12)
    assert_close(layer.current, layer.u["exc"] - layer.u["basal"], 1e-10)
    assert np.abs(layer.current).max() > 0.01
    with pytest.raises(di.InputError, match="has none"):
        learn(circuit, network, x, np.eye(2))


def test_at_a_steady_state_the_trace_rule_is_the_linear_rule():
    network = di.random_network(jax.random.key(0), (3, 4, 2))

    def both():
        step = di.learning_step(
            di.Circuit(), network, jnp.eye(3)[:2], jnp.eye(2), di.Learning(di.TraceRule(0.01))
        )
        return step.update, step.under(di.Circuit(), di.linear_rule)

    assert_close(*Compiled(both)(), 1e-7)


class Anchored(eqx.Module):
    """Pulls the weights back to where they started."""

    def init(self, cells, weights):
        return weights

    def step(self, start, circuit, layer):
        return (start - layer.weights, jnp.zeros(len(start))), start


def test_no_rule_state_that_was_made_from_w_reaches_b():
    learning = di.Learning(Anchored(), feedback="layered")

    def update():
        network = di.random_network(jax.random.key(0), (3, 4, 4, 2), backward=True)
        memory = di.initial_memory(jax.random.key(0), network, learning)
        moved = dataclasses.replace(network, backward=tuple(b + 1 for b in network.backward))
        return di.learning_step(
            di.Circuit(), moved, jnp.eye(3)[:2], jnp.eye(2), learning, memory=memory
        ).update

    np.testing.assert_allclose(Compiled(update)().backward[0], -1, atol=1e-6)


class NumpyNoise(Leaky):
    def velocity(self, u, r, drive, current):
        return super().velocity(u, r, drive + np.random.randn(drive.shape[-1]), current)


class NumpyThreshold(Firing):
    def fire(self, u):
        return super().fire(u | {"exc": u["exc"] + np.random.rand()})


class Dropout(di.Dense):
    def drive(self, weights, bias, r_pre):
        return super().drive(weights, bias, r_pre * np.random.rand(r_pre.shape[-1]))


@pytest.mark.parametrize(
    "parts",
    [
        {"microcircuit": NumpyNoise()},
        {"microcircuit": di.Vip(NumpyThreshold())},
        {"connections": [Dropout()]},
    ],
)
def test_noise_that_would_be_frozen_is_refused(parts):
    with pytest.raises(di.InputError, match="noise_levels"):
        jax.eval_shape(
            lambda: di.random_network(jax.random.key(0), (3, 4, 2), circuit=di.Circuit(**parts))
        )


def test_and_in_a_rule():
    system, x = layer_of(Leaky(), 2)
    system = dataclasses.replace(
        system, rules=lambda _, layer: layer.hebbian(np.random.randn(1, 2))
    )
    with pytest.raises(di.InputError, match="The rule gives other numbers"):
        system.changes(system.zero_state(x), di.Stimulus(x))
