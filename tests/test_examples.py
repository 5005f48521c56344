import ast
import importlib
from pathlib import Path

import numpy as np
import pytest

from eqx_impl.data import from_arrays
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.sweeps.grid import read_cells
from eqx_impl.training import Settings, train
from examples import fit_constant

EXAMPLES = Path(fit_constant.__file__).parent
PARTS = ["custom_activation", "custom_feedback", "sparse_connection"]


@pytest.mark.parametrize("solver", ["direct", "ode"])
@pytest.mark.parametrize("name", PARTS)
def test_a_new_part_learns_the_digits(name, solver, caplog):
    assert importlib.import_module(f"examples.{name}").main(solver) > 80
    assert not caplog.text


@pytest.mark.parametrize("name", PARTS)
def test_a_new_part_is_short_and_uses_only_public_names(name):
    text = Path(fit_constant.__file__).with_stem(name).read_text("utf-8")
    assert len(text.splitlines()) < 40
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            public = importlib.import_module(node.module).__all__
            assert {alias.name for alias in node.names} <= set(public)


def test_gradient_descent_recovers_a_constant():
    assert fit_constant.main(1.5) == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize(
    ("name", "sweep"), [("tonic", "tonic"), ("cortical", "cortical"), ("cifar10", "conv")]
)
def test_a_config_is_what_its_benchmark_measures(name, sweep):
    values = read_config_file(EXAMPLES / f"{name}.toml")
    cells = read_cells(EXAMPLES.parent / "benchmarks" / f"{sweep}.toml", 1, {})
    shipped = [Settings(**{"dataset": "mnist"} | values)]
    assert [cell.settings for cell in cells if cell.settings in shipped] == shipped


def test_the_cortical_circuit_learns_a_regression_on_signed_inputs(caplog):
    x = np.random.default_rng(0).normal(size=(600, 4))
    y = x[:, 0] * x[:, 1] + x[:, 2]
    settings = Settings(**read_config_file(EXAMPLES / "cortical.toml"))
    small = settings.replace(hidden=32, batch_size=20, epochs=100, learning_rate=0.01)
    model = train(small, from_arrays(x, y))
    assert model.history[-1]["test_mse"] < y.var() / 4  # A linear fit leaves half.
    assert model.network.weights[0].min() >= 0
    assert not caplog.text
