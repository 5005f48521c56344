import importlib.metadata
import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import cli
from eqx_impl._support.console import exit_on_interrupt
from eqx_impl.figures import lesion_accuracy, plasticity_curves, student_teacher
from eqx_impl.training import Settings
from tests.support import run_cli

ROOT = Path(__file__).parents[1]


def defaults(function):
    return {name: p.default for name, p in inspect.signature(function).parameters.items()}


def test_every_setting_has_a_flag_with_the_same_default():
    values = defaults(cli.train)
    for name in ("context", "out", "resume", "config", "code"):
        del values[name]
    assert set(values) == set(Settings.model_fields)
    assert values.pop("numbers") is None  # --set is repeated, and not typed by default.
    assert Settings(**values) == Settings()


@pytest.mark.parametrize("module", [lesion_accuracy, plasticity_curves, student_teacher])
def test_figure_flags_show_the_real_defaults(module):
    for name, default in defaults(module.compute).items():
        assert name in ("advance", "target") or defaults(cli.figure)[name] == default


def test_every_option_is_explained():
    for command in typer.main.get_command(cli.app).commands.values():
        assert all(parameter.help for parameter in command.params)


def test_version():
    assert run_cli("--version").stdout == f"disinhibit {importlib.metadata.version('disinhibit')}\n"


def test_train_s_help_begins_with_a_first_run_and_loses_no_flag():
    first, others = run_cli("train", "--help").stdout.split("Reading and splitting the data:")
    assert "Examples:" in first
    assert "--epochs" in first
    assert "--k-p" not in first
    names = {*Settings.model_fields, "set"} - {"numbers"}
    assert all(f"--{name.replace('_', '-')}" in first + others for name in names)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", cli.__file__, "train", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--tau-control" in result.stdout
    assert "numpy" not in result.stderr


@pytest.mark.parametrize(
    "wrong",
    [
        "--hidden=4,x",
        "--hidden=0",
        "--k-p=-1",
        "--learning-rate=nan",
        "--hidden=99999,99999",
        "--resume",
    ],
)
def test_a_wrong_flag_exits_2_and_writes_nothing(tmp_path, monkeypatch, wrong):
    monkeypatch.chdir(tmp_path)
    assert wrong[2:].split("=")[0].replace("-", "_") in run_cli("train", wrong, status=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("filters", [None, "error::FutureWarning"])
def test_a_command_leaves_the_warning_filters_as_it_found_them(filters, monkeypatch):
    monkeypatch.setattr(os, "environ", {"PYTHONWARNINGS": filters} if filters else {})
    monkeypatch.setattr(signal, "getsignal", lambda _: signal.default_int_handler)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with exit_on_interrupt(""):
        *kept, added = os.environ["PYTHONWARNINGS"].split(",")
    assert kept == ([filters] if filters else [])
    assert "resource_tracker" in added
    assert os.environ.get("PYTHONWARNINGS") == filters
