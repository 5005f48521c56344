import ast
import importlib
from pathlib import Path

import pytest

from examples import fit_constant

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
