"""What a program written against the first release may rely on. Never regenerate the record."""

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

RELEASED = json.loads((Path(__file__).parent / "stored" / "format-1" / "api.json").read_text())


@pytest.mark.parametrize("name", RELEASED["arguments"])
def test_a_released_name_keeps_its_arguments_in_order(name):
    module, _, attribute = name.rpartition(".")
    assert attribute in importlib.import_module(module).__all__
    if (before := RELEASED["arguments"][name]) is not None:
        now = inspect.signature(getattr(importlib.import_module(module), attribute)).parameters
        positional = [key for key, p in now.items() if p.kind is not p.KEYWORD_ONLY]
        assert positional[: len(before["positional"])] == before["positional"]
        assert set(before["named"]) <= set(now)
        assert {
            key for key, p in now.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD
        } <= set(before["required"])


def test_released_flags_and_settings_keep_their_defaults():
    for name, flags in RELEASED["flags"].items():
        parameters = typer.main.get_command(cli.app).commands[name].params
        assert flags.items() <= {p.opts[0]: str(p.default) for p in parameters}.items()
    assert RELEASED["settings"].items() <= Settings().model_dump(mode="json").items()


def test_a_variant_s_name_stays_readable():
    learning = dataclasses.replace(eqx_impl.Learning(feedback="average"), alpha=2.0)
    assert (learning.feedback, learning.tangent) == ("average", "batch")
