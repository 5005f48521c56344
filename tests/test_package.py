"""`import disinhibit` and `python -m disinhibit`."""

import importlib
import inspect
import re
import subprocess
import sys

import pytest

import disinhibit
from tests.support import run_cli
from tests.test_examples import EXAMPLES


@pytest.mark.parametrize("package", ["", ".data", ".training", ".verification"])
def test_every_public_name_is_there(package):
    home = importlib.import_module(f"eqx_impl{package}")
    assert all(getattr(disinhibit, name) is getattr(home, name) for name in home.__all__)


def test_every_public_name_describes_its_arguments():
    things = {name: getattr(disinhibit, name) for name in disinhibit.__all__}
    undescribed = [
        f"{name}({argument})"
        for name, thing in things.items()
        if name not in ("HERTZ", "Settings", "InputError", "RunError")
        for argument in inspect.signature(thing).parameters
        if not re.search(rf"^\s+\**{argument}:", inspect.getdoc(thing), re.M)
    ]
    assert not undescribed


def test_the_help_has_ten_flags_first_and_every_other_in_a_group():
    sections = re.split(r"\n\n(?=\w.*:\n)", run_cli("train", "--help").stdout)
    flags = [re.findall(r"(?m)^  (--[\w-]+)", section) for section in sections[1:]]
    assert len(flags[0]) == 10
    assert flags[-1] == ["--help"]


def test_the_import_leaves_the_heavy_libraries_for_later():
    check = "import disinhibit, sys; assert not {'jax', 'numpy', 'pydantic'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.slow
def test_a_user_s_own_cli_and_reference_break_nothing_and_stay_theirs(tmp_path):
    for name in ("cli", "reference"):
        (tmp_path / f"{name}.py").write_text("MINE = True")
    case = str(EXAMPLES / "unstable_chain.json")
    script = f"import disinhibit; disinhibit.load_case({case!r}); from reference import MINE"
    for command in (["-m", "disinhibit", "solve", case, "--impl=reference"], ["-c", script]):
        subprocess.run([sys.executable, *command], cwd=tmp_path, check=True, capture_output=True)
