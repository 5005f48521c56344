import json

import jax
import numpy as np
import pytest

import reference
from eqx_impl.verification import from_reference, load_case, solve_case, to_reference
from eqx_impl.verification.cases import random_case
from eqx_impl.verification.compare import compare
from tests.support import assert_close, chain, run_cli


def write_case(path, case, **changes):
    document = {
        "format": 1,
        "settings": {"loss": case.circuit.loss},
        "weights": [*case.network.weights, case.network.readout],
        "biases": case.network.biases,
        "inputs": case.inputs,
        "targets": case.targets,
    }
    path.write_text(json.dumps(document | changes, default=np.ndarray.tolist))
    return path


@pytest.mark.parametrize(
    "name", ["one_layer", "three_layers", "average_feedback", "scaled_activations_mse"]
)
def test_every_method_reproduces_the_authors_results(cases_folder, name):
    comparison = compare(load_case(cases_folder / f"{name}.json"))
    assert [len(errors) for errors in comparison.errors.values()] == [12] * 4
    assert comparison.agrees(1e-6), comparison.report(1e-6)


def test_verify_without_files_checks_random_networks():
    output = run_cli("verify", "--networks=1").stdout
    assert "equinox ode" in output
    assert "1 of 1 agree" in output


def test_what_solve_prints_passes_verify_until_one_number_is_changed(tmp_path):
    path = write_case(tmp_path / "case.json", chain(4))
    expected = json.loads(run_cli("solve", path, "--impl=reference").stdout)
    run_cli("verify", write_case(path, chain(4), expected=expected))
    expected["closed_loop"]["u_inh"][1][0][0] += 1e-5
    output = run_cli("verify", write_case(path, chain(4), expected=expected), status=1).stdout
    assert ["closed_loop.u_inh" in line for line in output.splitlines() if "*" in line] == [True]
    for wrong in ({}, {"open_loop": {"output": [[1], [2]]}}, {"opn_loop": {}}):
        run_cli("verify", write_case(path, chain(4), expected=wrong), status=2)


@pytest.mark.parametrize("implementation", ["reference", "equinox"])
def test_solve_on_the_unstable_chain(tmp_path, implementation):
    arguments = ("solve", write_case(tmp_path / "chain.json", chain(6)), "--impl", implementation)
    result = run_cli(*arguments, "--stability")
    assert json.loads(result.stdout)["spectral_abscissa"] == pytest.approx([20.91], abs=0.005)
    assert "unstable" in result.stderr
    result = run_cli(*arguments, "--solver=ode", status=1)
    assert "did not settle" in result.stderr
    assert not result.stdout


def test_time_constants_change_stability_but_not_the_root(tmp_path):
    slow = {"loss": "mse", "tau_exc": 0.04, "tau_inh": 0.01, "tau_control": 0.2}
    case = load_case(write_case(tmp_path / "slow.json", chain(4), settings=slow))
    solution = solve_case(case, "reference", stability=True)
    assert solution.pop("spectral_abscissa") == pytest.approx([-8.35 / 2], abs=0.005)
    assert_close(solution, solve_case(chain(4), "reference"), 1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 2}, "Upgrade"),
        ({"settings": {"alhpa": 1}}, "Did you mean 'alpha'"),
        ({"settings": {"tau_inh": 0}}, "settings.tau_inh"),
        ({"inputs": [[1, 2]]}, "weights[0][0] has 1 entries where 2"),
        ({"inputs": [[float("nan")]]}, "finite"),
        ({"inputs": [[1], [2]]}, "2 inputs but 1 targets"),
        ({"biases": [[0]]}, "biases has lengths"),
    ],
)
def test_a_broken_case_is_refused_by_name(tmp_path, changes, message):
    path = write_case(tmp_path / "case.json", chain(4), **changes)
    assert message in run_cli("solve", path, status=2).stderr


def test_parameters_survive_the_round_trip():
    case = random_case(0, 1)
    circuit, network = to_reference(*from_reference(case.circuit, case.network, "float64"))
    assert circuit == case.circuit
    assert isinstance(network, reference.Network)
    assert jax.tree.all(jax.tree.map(np.array_equal, network, case.network))


@pytest.mark.parametrize("name", ["strong_control", "large_weights"])
def test_stiff_and_large_circuits_agree(faults_folder, name):
    assert "1 of 1 agree" in run_cli("verify", faults_folder / f"{name}.json").stdout


def test_an_unstable_circuit_is_no_disagreement(tmp_path):
    output = run_cli("verify", write_case(tmp_path / "chain.json", chain(6))).stdout
    assert "0 of 1 agree to 1e-06; unstable: 1." in output
    assert "DISAGREE" not in output
    run_cli("verify", "--strict", tmp_path / "chain.json", status=1)
    run_cli("verify", "--strict", write_case(tmp_path / "chain.json", chain(4)))


def test_a_case_without_a_format_is_of_format_1(tmp_path):
    path = write_case(tmp_path / "case.json", chain(4))
    path.write_text(path.read_text().replace('"format": 1, ', ""))
    assert load_case(path).network.readout == 4
