"""What a program written against a release may rely on. Never regenerate the records."""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer

import cli
import eqx_impl
from eqx_impl.training import Settings

RECORDS = sorted((Path(__file__).parent / "stored").glob("*/api.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_released_names_keep_their_arguments_in_order(released):
    for name, before in released["arguments"].items():
        check_name(name, before)


def test_released_parts_keep_their_methods(released):
    for name, before in released.get("methods", {}).items():
        module, part, method = name.rsplit(".", 2)
        check_arguments(
            name, getattr(getattr(importlib.import_module(module), part), method), before
        )


def check_name(name, before):
    module, _, attribute = name.rpartition(".")
    assert attribute in importlib.import_module(module).__all__
    if before is not None:
        check_arguments(name, getattr(importlib.import_module(module), attribute), before)


def check_arguments(name, function, before):
    now = inspect.signature(function).parameters
    positional = [key for key, p in now.items() if p.kind is not p.KEYWORD_ONLY]
    assert positional[: len(before["positional"])] == before["positional"], name
    assert set(before["named"]) <= set(now), name
    assert {
        key for key, p in now.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD
    } <= set(before["required"]), name


def test_released_flags_and_settings_keep_their_defaults(released):
    for name, flags in released["flags"].items():
        parameters = typer.main.get_command(cli.app).commands[name].params
        assert flags.items() <= {p.opts[0]: str(p.default) for p in parameters}.items()
    assert released["settings"].items() <= Settings().model_dump(mode="json").items()


def test_a_variant_s_name_stays_readable():
    learning = dataclasses.replace(eqx_impl.Learning(feedback="average"), alpha=2.0)
    assert (learning.feedback, learning.tangent) == ("average", "batch")
