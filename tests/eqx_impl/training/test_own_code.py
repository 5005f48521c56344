"""Parts from a user's file, and runs that start from others."""

import json
import shutil

import jax
import numpy as np
import pytest

from eqx_impl import Activation, Assembly, InputError, exact_rule
from eqx_impl.data import from_arrays
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.sweeps.grid import read_entries
from eqx_impl.training import Settings, load_model, train
from examples.sliding_threshold import SlidingThreshold
from examples.three_cell_types import ThreeTypes
from tests.support import SMALL, assert_same_run, blobs, blobs_file, flags, run_cli
from tests.test_examples import EXAMPLES

THREE = EXAMPLES / "three_cell_types.py"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    shutil.copy(THREE, folder / "cells.py")
    own = flags(microcircuit=f"{folder}/cells.py:ThreeTypes", set="microcircuit.strength=0.25")
    run_cli(
        "train", *own, *flags(dataset=blobs_file(folder), epochs=2, out=folder / "run", **SMALL)
    )
    return folder


def test_a_run_records_the_name_the_numbers_and_the_file(folder):
    (code,) = json.loads((folder / "run/config.json").read_text())["code"]["microcircuit"]
    assert code["name"].endswith("cells.py:ThreeTypes")
    assert code["numbers"] == {"tau_fast": 0.002, "strength": 0.25}
    assert load_model(folder / "run", code=THREE).circuit.microcircuit.strength == 0.25


def test_a_run_folder_never_runs_code_by_itself(folder, tmp_path):
    run, marker = shutil.copytree(folder / "run", tmp_path / "run"), tmp_path / "marker"
    (tmp_path / "cells.py").write_text(f"open({str(marker)!r}, 'w')")
    text = (run / "config.json").read_text()
    (run / "config.json").write_text(text.replace(f"{folder}/cells.py", f"{tmp_path}/cells.py"))
    for command in (
        ("predict", run, folder / "blobs.npz"),
        ("evaluate", run),
        ("inspect", run),
        ("simulate", run, EXAMPLES / "protocol.toml", "--out", tmp_path / "traces.npz"),
        ("train", "--resume", "--out", run),
        ("train", "--config", run / "config.json", "--out", tmp_path / "other"),
        ("tune", "--config", run / "config.json", "--out", tmp_path / "search"),
    ):
        assert "--code" in run_cli(*command, status=2).stderr
    assert not marker.exists()


def test_with_its_code_a_run_can_be_used(folder, tmp_path):
    run, code = folder / "run", ("--code", THREE)
    assert len(run_cli("predict", run, folder / "blobs.npz", *code).stdout.splitlines()) == 91
    assert "0 unstable" in run_cli("inspect", run, *code, "--out", tmp_path).stdout
    (tmp_path / "p.toml").write_text("duration = 0.01\nstep = 0.001")
    run_cli("simulate", run, tmp_path / "p.toml", *code, "--out", tmp_path / "traces.npz")
    assert np.load(tmp_path / "traces.npz")["fast_1"].shape == (1, 11, 8)


@pytest.mark.slow
def test_verify_holds_a_part_to_its_own_equations(tmp_path):
    (tmp_path / "wrong.py").write_text(
        "from eqx_impl import Pair\n"
        "class Wrong(Pair):\n"
        "    def rest(self, circuit, drive, current): return drive / 2 + current / 2\n"
    )
    assert (
        "1 of 1 agree"
        in run_cli("verify", "--networks=1", f"--microcircuit={THREE}:ThreeTypes").stdout
    )
    wrong = f"--microcircuit={tmp_path}/wrong.py:Wrong"
    assert "is not steady" in run_cli("verify", "--networks=1", wrong, status=1).stdout


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("x = (", {}, "line 1: SyntaxError"),
        ("class Cell: pass", {}, "has no 'Cells'. Did you mean"),
        ("Cells = 3", {}, "must be a Microcircuit"),
        ("from eqx_impl import Assembly as Cells", {"microcircuit.kapa": 1}, "microcircuit.kappa"),
    ],
)
def test_a_faulty_file_gets_one_message(tmp_path, text, more, message):
    (tmp_path / "own.py").write_text(text)
    with pytest.raises(InputError, match=message):
        train(Settings(microcircuit=f"{tmp_path}/own.py:Cells", **more), from_arrays(*blobs()))


@pytest.mark.slow
def test_each_layer_has_its_own_parts_and_a_rule_s_state_resumes(tmp_path):
    parts = {
        "microcircuit": [ThreeTypes(), Assembly(2)],
        "excitatory": [None, Activation(1.5)],
        "rule": [SlidingThreshold(), exact_rule],
    }
    settings = Settings(**SMALL | {"hidden": (8, 4)}, epochs=2, stability_samples=0)
    data = from_arrays(*blobs())
    model = train(settings, data, out=tmp_path / "whole", **parts)
    assert jax.tree.map(np.shape, model.memory.rule_states) == (((8,), ()), None)
    assert model.memory.rule_states[0][0].all()
    train(settings.replace(epochs=1), data, out=tmp_path / "halves", **parts)
    train(settings, data, out=tmp_path / "halves", resume=True, **parts)
    assert_same_run(tmp_path / "halves", tmp_path / "whole")


def test_a_run_starts_from_another_s_weights(tmp_path):
    settings, (x, y) = Settings(**SMALL, epochs=2), blobs()
    first = train(settings, from_arrays(x, y), out=tmp_path / "first").network
    frozen = settings.replace(init_from=tmp_path / "first", learning_rate=1e-12)
    same = train(frozen, from_arrays(x, y)).network
    other = train(frozen, from_arrays(x, np.array(["a", "b", "c"])[y])).network
    for network in (same, other):
        np.testing.assert_allclose(network.weights[0], first.weights[0], atol=1e-9)
    assert np.allclose(same.readout, first.readout)
    assert not np.allclose(other.readout, first.readout)
    with pytest.raises(InputError, match="do not fit this run"):
        train(frozen.replace(hidden=9), from_arrays(x, y))


@pytest.mark.parametrize("key", ["microcircuit.strength", '"microcircuit.strength"'])
def test_a_sweep_varies_a_part_s_number(tmp_path, key):
    path = tmp_path / "grid.toml"
    path.write_text(f"[settings]\nmicrocircuit = '{THREE}:ThreeTypes'\n[grid]\n{key} = [0.5, 2]\n")
    found = [cell.settings.value("microcircuit.strength") for cell in read_entries(path, 1, {})]
    assert found == [0.5, 2]


def test_a_number_beside_its_part_needs_quotes_and_the_message_says_so(tmp_path):
    path, part = tmp_path / "config.toml", f"microcircuit = '{THREE}:ThreeTypes'\n"
    path.write_text(part + "microcircuit.strength = 2")
    with pytest.raises(InputError, match=r'"microcircuit\.strength" in quotes'):
        read_config_file(path)
    path.write_text(part + '"microcircuit.strength" = 2')
    assert Settings(**read_config_file(path)).value("microcircuit.strength") == 2
