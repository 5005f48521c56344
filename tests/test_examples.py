import ast
import dataclasses
import importlib
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

from eqx_impl import initial_memory, learning_step
from eqx_impl.data import from_arrays
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.sweeps.grid import read_entries
from eqx_impl.training import Settings, train
from eqx_impl.verification.cases import random_case
from examples import fit_constant
from examples.plastic_inhibition import PlasticInhibition, homeostatic_rule
from examples.sliding_threshold import SlidingThreshold
from tests.support import assert_close, compiled, converted, reference_step

EXAMPLES = Path(fit_constant.__file__).parent
PARTS = ["custom_activation", "custom_feedback", "sparse_connection"]
CIRCUITS = ["three_cell_types", "sliding_threshold", "plastic_inhibition", "trace_rule"]


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "direct") for name in PARTS), ("custom_activation", "ode")]
)
@pytest.mark.slow
def test_a_new_part_learns_the_digits(name, solver, caplog):
    assert importlib.import_module(f"examples.{name}").main(solver) > 80
    assert not caplog.text


@pytest.mark.parametrize("name", CIRCUITS)
@pytest.mark.slow
def test_a_circuit_from_its_equations_learns_the_digits(name, capsys, caplog):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1].rstrip("%")) >= 90
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [{"rule": SlidingThreshold()}, {"rule": homeostatic_rule, "microcircuit": PlasticInhibition()}],
)
def test_and_in_a_stream_its_hidden_layer_learns_too(parts, caplog):
    settings = Settings(**read_config_file(EXAMPLES / "stream.toml"))
    settings = settings.replace(hidden=32, epochs=2, rule="exact")
    model, frozen = (train(settings.replace(learning_rate=rate), **parts) for rate in (1, 1e-9))
    assert model.history[-1]["test_accuracy"] > 90
    assert model.history[-1]["test_loss"] < 0.7 * frozen.history[-1]["test_loss"]
    assert all(np.ptp(weights) > 0.01 for weights in model.network.local)
    assert not caplog.text


def test_the_sliding_threshold_s_update_is_that_of_plain_integration():
    case = random_case(0, 0)
    case = case._replace(inputs=case.inputs[:2], targets=case.targets[:2])
    *arguments, learning = converted(case)
    learning = dataclasses.replace(learning, rule=SlidingThreshold())
    with jax.enable_x64(True):
        memory = initial_memory(jax.random.key(0), arguments[1], learning)
    ours = compiled(learning_step, *arguments, learning, memory=memory)
    seen = [layers[0] for layers in reference_step(case, solver="ode").activities]
    theta = np.mean([a.r_exc - a.r_inh for a in seen], axis=0)
    slope = case.circuit.excitatory.slope
    change = [np.outer((a.r_exc - a.r_inh - theta) * slope(a.u_exc), a.r_pre) for a in seen]
    found = ours.update.weights[0], ours.memory.rule_states[0][0]
    assert_close(found, (np.mean(change, axis=0), theta), 1e-7)


@pytest.mark.parametrize("name", PARTS + CIRCUITS)
def test_a_new_part_is_short_and_uses_only_public_names(name):
    text = Path(fit_constant.__file__).with_stem(name).read_text("utf-8")
    assert len(text.splitlines()) < 40
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module != "jax":
            public = importlib.import_module(node.module).__all__
            assert {alias.name for alias in node.names} <= set(public)


def test_gradient_descent_recovers_a_constant():
    assert fit_constant.main(1.5) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("name", "sweep"),
    [
        ("tonic", "tonic"),
        ("cortical", "cortical"),
        ("cifar10", "conv"),
        ("stream", "stream"),
        ("spiking", "stream"),
        ("lif", "lif"),
        ("sequence", "sequences"),
        ("cortical_deep", "cortical_deep"),
        ("cifar10_deep", "cifar10_deep"),
    ],
)
def test_a_config_is_what_its_benchmark_measures(name, sweep):
    values = read_config_file(EXAMPLES / f"{name}.toml")
    entries = read_entries(EXAMPLES.parent / "benchmarks" / f"{sweep}.toml", 1, {})
    dataset = entries[0].settings.dataset if name == "sequence" else "mnist"
    shipped = [Settings(**{"dataset": dataset} | values)]
    assert [entry.settings for entry in entries if entry.settings in shipped] == shipped


@pytest.mark.slow
def test_the_cortical_circuit_learns_a_regression_on_signed_inputs(caplog):
    x = np.random.default_rng(0).normal(size=(600, 4))
    y = x[:, 0] * x[:, 1] + x[:, 2]
    settings = Settings(**read_config_file(EXAMPLES / "cortical.toml"))
    small = settings.replace(hidden=32, batch_size=20, epochs=100, learning_rate=0.01)
    model = train(small, from_arrays(x, y))
    assert model.history[-1]["test_mse"] < y.var() / 4  # A linear fit leaves half.
    assert model.network.weights[0].min() >= 0
    assert not caplog.text
