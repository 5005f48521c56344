"""The paper's claims, on the numbers that the figures show."""

import json

import numpy as np
import pytest

from eqx_impl.figures import (
    lesion_accuracy,
    noisy_plasticity,
    plasticity_curves,
    rule_comparison,
    sign_of_plasticity,
    tonic,
    vip_resting_rate,
)
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.training import Settings
from tests.support import blobs_file, run_cli
from tests.test_examples import EXAMPLES


def figure(folder, name, *flags):
    run_cli("figure", name, "--out", folder, *flags)
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    return json.loads((folder / f"{name}.json").read_text())


def select(curves, **conditions):
    wanted = {"target": None, "inhibition": None} | conditions
    (found,) = [c for c in curves if all(c[key] == value for key, value in wanted.items())]
    return found


def roots(curve):
    return [point["rate"] for point in curve["fixed_points"]]


@pytest.fixture(scope="module")
def curves(tmp_path_factory):
    return figure(tmp_path_factory.mktemp("figures"), "plasticity")["curves"]


@pytest.mark.parametrize(
    ("theta", "target", "expected"),
    [
        (1.5, 4, [1.50, 4.09]),
        (1.5, 3, [1.50, 3.11]),
        (1.5, None, [1.95, 5.83]),
        (0.9, None, [1.17, 5.43]),
    ],
)
def test_recurrent_inhibition_gives_an_unstable_and_then_a_stable_rate(
    curves, theta, target, expected
):
    curve = select(curves, theta=theta, target=target)
    assert roots(curve) == pytest.approx(expected, abs=0.02)
    assert [point["stable"] for point in curve["fixed_points"]] == [False, True]
    assert curve["dw"][-1] < 0


def test_under_a_clamp_the_threshold_rises_and_potentiation_runs_away(curves):
    clamped = [curve for curve in curves if curve["inhibition"] is not None]
    assert len(clamped) == 4
    for curve in clamped:
        assert roots(curve) == pytest.approx([1.5 + 1.5 * curve["inhibition"]], abs=0.02)
        above = np.array(curve["dw"])[np.array(curve["rate"]) > roots(curve)[0]]
        assert above[0] > 0
        assert (np.diff(above) > 0).all()


def test_a_user_can_choose_the_line_and_the_targets(tmp_path):
    curves = figure(tmp_path, "plasticity", "--theta=2", "--delta=1.2", "--target=9")["curves"]
    assert roots(select(curves, theta=2, delta=1.2, target=9))[0] == pytest.approx(2, abs=0.02)
    assert len(roots(select(curves, target=9))) == 2


def test_the_plot_reaches_the_stable_rate_of_a_shallow_line():
    isolated = select(plasticity_curves.compute(theta=2, delta=1.1)["curves"], theta=2)
    assert roots(isolated)[-1] == pytest.approx((1.1 * 3 - 2) / 0.1, abs=0.02)


@pytest.mark.slow
def test_linearisation_has_every_condition_for_five_lines(tmp_path):
    curves = figure(tmp_path, "linearisation")["curves"]
    assert len({(c["theta"], c["delta"]) for c in curves}) == 5
    assert max(select(curves, theta=4)["dw"]) <= 0
    assert select(curves, theta=1.5, delta=0.5)["dw"][-1] > 0


def test_explicit_error_rules_need_their_feedback(tmp_path):
    curves = figure(tmp_path, "rule-comparison")["curves"]
    for model in rule_comparison.MODELS:
        for target in (3, 4):
            assert roots(select(curves, model=model, target=target)) == pytest.approx(
                [target], abs=0.02
            )
    assert np.abs(select(curves, model="dfc")["dw"]).max() < 1e-10
    assert max(select(curves, model="dendritic-error")["dw"][1:]) < 0
    thresholds = [roots(select(curves, model="bursts", inhibition=level))[0] for level in (0, 1, 2)]
    assert thresholds[0] < thresholds[1] < thresholds[2]


@pytest.mark.slow
def test_control_pulls_the_student_to_its_target_and_both_rules_learn(tmp_path):
    numbers = figure(tmp_path, "student-teacher", "--windows=3")
    for rule in ("exact", "linear"):
        before = {name: np.array(trace) for name, trace in numbers[rule]["before"].items()}
        off, on = (
            np.mean((before[f"control_{s}"] - before["teacher"]) ** 2) for s in ("off", "on")
        )
        assert on < off / 2
        for series in (numbers[rule]["open_loop_mse"], numbers[rule]["control_cost"]):
            assert len(series) == 3
            assert series[-1] < series[0]


@pytest.mark.slow
def test_without_feedback_the_exact_rule_leaves_hidden_weights_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(lesion_accuracy, "SHARES", (0.5, 1.0))
    numbers = figure(
        tmp_path, "lesion", "--dataset", blobs_file(tmp_path), "--seeds=1", "--epochs=10"
    )
    (half,), (whole,) = numbers["exact"]["hidden_weight_change"]
    assert whole < half / 10
    assert numbers["linear"]["hidden_weight_change"][1][0] > half / 10


@pytest.mark.slow
def test_a_high_resting_rate_makes_either_line_exact(tmp_path, monkeypatch):
    monkeypatch.setattr(tonic, "GAMMAS", (0.0, -12.0))
    numbers = figure(
        tmp_path, "tonic", "--dataset", blobs_file(tmp_path), "--seeds=1", "--epochs=10"
    )
    assert numbers["resting_rate"] == pytest.approx([np.log(2), 12], abs=1e-4)
    for line in ("linear", "fixed"):
        (paper,), (high,) = numbers[line]["line_error"]
        assert high < 0.01 < paper


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["linearisation", "--theta=1"], "does not apply"), (["plasticity", "--delta=nan"], "finite")],
)
def test_a_flag_that_makes_no_sense_is_refused(tmp_path, arguments, message):
    assert message in run_cli("figure", *arguments, "--out", tmp_path, status=2).stderr


@pytest.mark.slow
def test_the_same_pairing_potentiates_or_depresses_as_the_vip_cells_decide(monkeypatch):
    assert Settings(**read_config_file(EXAMPLES / "spiking.toml")) == sign_of_plasticity.CIRCUIT
    monkeypatch.setattr(
        sign_of_plasticity, "CIRCUIT", sign_of_plasticity.CIRCUIT.replace(epochs=1, hidden=48)
    )
    numbers = sign_of_plasticity.compute()
    rate, (driven, _, resting, _, silenced) = numbers["vip"]["rate"], numbers["vip"]["dw"]
    assert (rate == rate[0]).all()
    assert (driven > 20 * abs(resting)).all()
    assert (silenced < -20 * abs(resting)).all()
    assert (np.diff(numbers["inh"]["dw"], axis=0) < 0).all()
    assert len(sign_of_plasticity.plot(numbers).axes) == 3


@pytest.mark.slow
def test_in_noisy_cells_too_and_inhibition_moves_the_threshold_at_a_held_rate(monkeypatch):
    circuit = noisy_plasticity.CIRCUIT
    assert Settings(**read_config_file(EXAMPLES / "lif.toml"), vip=8) == circuit
    # So short a run fires above its target rate, which would take δ, and with it the shift, to 0.
    held_slope = [("rule.delta_rate", 0.0)]
    smaller = circuit.replace(epochs=1, hidden=48, learning_rate=0.02, numbers=held_slope)
    monkeypatch.setattr(noisy_plasticity, "CIRCUIT", smaller)
    monkeypatch.setattr(noisy_plasticity, "PAIRINGS", 4)
    numbers = noisy_plasticity.compute(seeds=1)
    driven, *_, silenced = numbers["vip"]["dw"][0]
    assert (silenced < 0).all()
    assert (driven > 0).all()
    assert (numbers["sign"]["share"][0, [0, -1], -1] > 0.95).all()
    assert (np.diff(numbers["held"]["threshold"][0]) > 0).all()
    assert len(noisy_plasticity.plot(numbers).axes) == 4


@pytest.mark.slow
def test_silencing_vip_cells_spoils_learning_and_what_was_learned(monkeypatch):
    monkeypatch.setattr(vip_resting_rate, "RESTING_RATES", (0.0, 8.0))
    numbers = vip_resting_rate.compute(seeds=1)
    assert numbers["intact"][1] > 85
    assert numbers["silenced_after"][0] == pytest.approx(numbers["intact"][0], abs=0.5)
    assert numbers["silenced_after"][1] < numbers["intact"][1]
    assert numbers["silenced_throughout"][1] < 30
    assert len(vip_resting_rate.plot(numbers).axes) == 1
