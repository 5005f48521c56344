"""What JAX's transformations make of a user's own equations."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest

from eqx_impl import (
    Circuit,
    Microcircuit,
    exact_rule,
    learning_step,
    open_loop_state,
    random_network,
)
from eqx_impl._support.compiling import Compiled
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.own_parts import Parts
from examples.three_cell_types import ThreeTypes
from tests.eqx_impl.simulation.test_stream import RATES
from tests.support import assert_close, blobs, compiled

X, TARGETS = np.random.default_rng(0).uniform(size=(2, 3)), np.eye(2)


class Recurrent(Microcircuit):
    def init(self, key, cells):
        return 0.1 * jax.random.normal(key, (cells, cells))

    def velocity(self, u, r, drive, current):
        return {
            "exc": (drive + r["exc"] @ self.weights - r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }


def plain_product(circuit, layer):
    return (layer.r_exc - layer.u_inh).T @ layer.r_pre, exact_rule(circuit, layer)[1]


def free_output(network, circuit):
    return (open_loop_state(circuit, network, X.astype(network.readout.dtype)).output ** 2).sum()


def update(network, circuit):
    return (learning_step(circuit, network, X, TARGETS).update.weights[0] ** 2).sum()


@pytest.mark.parametrize(
    ("cells", "measure"),
    [
        (ThreeTypes(), free_output),
        (Recurrent(), free_output),
        pytest.param(ThreeTypes(), update, marks=pytest.mark.slow),
    ],
)
def test_grad_agrees_with_jacfwd(x64, cells, measure):
    circuit = Circuit(microcircuit=cells)
    network = random_network(jax.random.key(0), (3, 4, 2), None, "float64", circuit)
    backward, forward = (compiled(d(measure), network, circuit) for d in (jax.grad, jax.jacfwd))
    assert all(np.abs(leaf).max() > 1e-6 for leaf in jax.tree.leaves(forward))
    assert_close(backward, forward, 1e-10)


def assert_full_precision(program):
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products
    assert all("HIGHEST" in product for product in products)


def for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("settings", "rule"), [(Settings(hidden=4), plain_product), (RATES.replace(hidden=4), None)]
)
@pytest.mark.slow
def test_a_user_s_product_has_full_precision_in_an_epoch(settings, rule):
    data = prepare(from_arrays(*blobs()), settings)
    trainer, state = start_training(settings, data.encoding, Parts(rule, microcircuit=Recurrent()))
    assert_full_precision(for_cuda(type(trainer).epoch, trainer, state, *data.train))


def test_and_in_a_user_s_own_gradient():
    circuit = Circuit(microcircuit=Recurrent())
    network = random_network(jax.random.key(0), (3, 4, 2), circuit=circuit)
    assert_full_precision(for_cuda(jax.grad(free_output), network, circuit))


def test_and_in_every_program_that_we_compile():
    program = Compiled(lambda x: x @ x).wait(np.ones((2, 2), "float32")).as_text()
    assert "operand_precision={highest,highest}" in program
