"""A part's own modules, and code that only a folder names."""

import json
import sys

import pytest

from eqx_impl import InputError
from eqx_impl._support.user_code import load, neighbour_digests
from eqx_impl.data import from_arrays
from eqx_impl.sweeps.tune import tune
from eqx_impl.training import Settings, load_model, train
from tests.support import SMALL, blobs

OPTIMISER = """
import optax

def make():
    from params import RATE
    return optax.sgd(RATE)
"""


def write(folder, **files):
    for name, text in files.items():
        path = folder / f"{name.replace('__', '/').replace('init', '__init__')}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return folder / "part.py"


@pytest.mark.parametrize(
    "text",
    [
        "from params import RATE\ndef rate(): return RATE",
        "def rate():\n    import params\n    return params.RATE",
        "def rate():\n    import helper\n    return helper.rate()",
        "def rate():\n    import lab.inner\n    return lab.inner.RATE",
        "def rate():\n    from lab import inner as other\n    return other.RATE",
        "from loose.values import RATE\ndef rate(): return RATE",
        "import importlib\np = importlib.import_module('params')\ndef rate(): return p.RATE",
    ],
)
def test_each_part_gets_its_own_neighbours_as_they_are_now(tmp_path, text):
    def part(folder, rate):
        others = {
            "helper": "def rate():\n    from params import RATE\n    return RATE",
            "lab__init": "",
            "lab__inner": "from .deep import RATE",
            **dict.fromkeys(("params", "lab__deep", "loose__values"), f"RATE = {rate}"),
        }
        return load(f"{write(tmp_path / folder, part=text, **others)}:rate")

    functions = part("a", 1), part("b", 2), part("a", 30)
    assert [function() for function in functions] == [1, 2, 30]
    assert not {"params", "helper", "lab"} & {*sys.modules}


def test_libraries_and_idle_files_are_no_neighbours(tmp_path):
    text = "import json, numpy, eqx_impl, params\nNAME = json.__file__"
    part = write(tmp_path, part=text, params="", idle="", json="", numpy__notes="", eqx_impl="")
    assert list(neighbour_digests(part)) == ["params"]
    assert load(f"{part}:NAME") == json.__file__


def test_an_error_in_a_neighbour_names_its_line(tmp_path):
    with pytest.raises(InputError, match=r"params\.py, line 2: ZeroDivisionError"):
        load(f"{write(tmp_path, part='import params', params=chr(10) + '1 / 0')}:x")


def trained(tmp_path):
    part = write(tmp_path, part=OPTIMISER, params="RATE = 0.1")
    settings = Settings(hidden=SMALL["hidden"], rule="backprop", epochs=1, optimiser=f"{part}:make")
    train(settings, from_arrays(*blobs()), out=tmp_path / "run")
    return part, settings


def test_a_changed_neighbour_is_a_changed_part(tmp_path, caplog):
    part, settings = trained(tmp_path)
    caplog.clear()
    load_model(tmp_path / "run", code=part)
    assert not caplog.text
    write(tmp_path, params="RATE = 0.2")
    load_model(tmp_path / "run", code=part)
    assert "or a neighbour" in caplog.text
    with pytest.raises(InputError, match="optimiser has changed, or a neighbour"):
        train(settings.replace(epochs=2), from_arrays(*blobs()), out=tmp_path / "run", resume=True)


def test_a_loaded_model_s_settings_run_only_code_that_was_named(tmp_path):
    part, _ = trained(tmp_path)
    part.write_text(f"open({str(tmp_path / 'marker')!r}, 'w')\n{OPTIMISER}")
    settings = load_model(tmp_path / "run").settings
    for copy in (settings, settings.replace(seed=1), Settings(**settings.model_dump())):
        with pytest.raises(InputError, match=r"part\.py.*code="):
            train(copy, from_arrays(*blobs()))
    assert not (tmp_path / "marker").exists()
    train(load_model(tmp_path / "run", code=part).settings, from_arrays(*blobs()))
    assert (tmp_path / "marker").exists()


def test_a_search_does_not_go_on_with_a_changed_neighbour(tmp_path):
    _, settings = trained(tmp_path)
    (tmp_path / "run").rename(tmp_path / "trial-000")
    write(tmp_path, params="RATE = 0.2")
    with pytest.raises(InputError, match="other code"):
        tune(settings.replace(rule="exact"), tmp_path, 2)
