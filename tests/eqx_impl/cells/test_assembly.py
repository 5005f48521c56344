"""Assemblies against the reference, against the paper's pairs, and in training."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eqx_impl
import reference
from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, train
from eqx_impl.verification.cases import load_case, random_case, random_cases, with_assemblies
from eqx_impl.verification.compare import compare
from eqx_impl.verification.solve import modes, stack_samples
from reference.extensions.assembly import Assembly
from reference.extensions.named import Memory
from tests.support import (
    SMALL,
    activations,
    assert_close,
    blobs,
    blobs_file,
    cases,
    compiled,
    converted,
    each_sample_s_q,
    equinox_step,
    flags,
    metrics_of,
    reference_step,
    run_cli,
)


@st.composite
def assembly_cases(draw, **more):
    case = draw(cases(**more))
    kappa = draw(st.sampled_from([0.0, 0.5, 1.0])) / case.circuit.excitatory.beta
    return with_assemblies(case, Assembly(draw(st.integers(1, 4)), kappa), draw(st.integers(0, 99)))


def assert_steps_agree(ours, theirs, tolerance):
    assert all(theirs.settled)
    assert ours.settled.all()
    for name in ("open_loop", "closed_loop"):
        found, expected = getattr(ours, name), stack_samples(getattr(theirs, name))
        assert_close((found.state, found.control), expected[:2], tolerance, name)
    assert_close(each_sample_s_q(ours), stack_samples(theirs.controller).feedback, tolerance, "Q")
    assert_close((ours.update, ours.memory), (theirs.update, theirs.memory), tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
@settings(max_examples=4)
@given(assembly_cases(), st.sampled_from([reference.exact_rule, reference.linear_rule]))
def test_a_step_agrees_with_the_reference(dtype, tolerance, case, rule):
    case = case._replace(learning=case.learning._replace(rule=rule))
    assert_steps_agree(equinox_step(case, dtype), reference_step(case), tolerance)


def test_learned_feedback_agrees_in_tonic_balanced_assemblies():
    tonic = reference.Activation(gamma=-8.0)
    case = with_assemblies(random_case(0, 4), Assembly(4, 1.0), 0)._replace(
        circuit=reference.Circuit(tonic, tonic),
        learning=reference.Learning(reference.linear_rule, feedback="learned"),
    )
    circuit, network, _, _, learning = converted(case)
    memory = compiled(eqx_impl.initial_memory, jax.random.key(0), network, learning, 0.0, circuit)
    random = np.random.default_rng(0)
    noise = [random.normal(0, 0.1, (len(case.inputs), len(b) // 4)) for b in network.biases]
    theirs = reference_step(case, memory=Memory((), memory.feedback_traces), noise=noise)
    assert_steps_agree(equinox_step(case, memory=memory, noise=tuple(noise)), theirs, 1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-5)])
@given(activations, activations, st.sampled_from([0, 0.5, 1]), st.sampled_from([1, 10, 100]))
def test_rest_is_found_for_any_drive_and_current(dtype, tolerance, exc, inh, strength, scale):
    random, kappa = np.random.default_rng(0), strength / exc.beta
    drive, current = (random.normal(0, scale, n).astype(dtype) for n in (600, 200))
    circuit = eqx_impl.Circuit(*(eqx_impl.Activation(*np.array(x, dtype)) for x in (exc, inh)))
    ours = eqx_impl.Assembly(3, np.array(kappa, dtype))
    found = compiled(ours.rest, circuit, drive, current, dtype=dtype)
    expected = Assembly(3, kappa).rest(reference.Circuit(exc, inh), drive, current.astype(float))
    assert_close(found, expected, tolerance)


@settings(max_examples=8)
@given(cases())
def test_one_cell_without_recurrence_is_the_paper_s_pair(case):
    pairs, single = case.step(), case._replace(assembly=Assembly(1, 0.0)).step()
    assert_close((single.closed_loop, single.update), (pairs.closed_loop, pairs.update), 1e-10)


@settings(max_examples=10)
@given(assembly_cases())
def test_the_true_jacobian_is_the_response_to_a_current(case):
    cells, x, h = case.assembly, case.inputs[0], 1e-5
    rest = cells.open_loop(case.circuit, case.network, x).state
    silent = [np.zeros((len(u), len(rest.output))) for u in rest.u_inh]
    open_loop = case.circuit._replace(k_p=0.0, k_i=0.0)

    def output(size):
        injected = [size * np.cos(np.arange(len(u))) for u in rest.u_inh]
        controller = reference.Controller(case.targets[0], silent, injected)
        return cells.closed_loop(open_loop, case.network, x, controller, rest).state.output

    jacobians = cells.jacobians(case.circuit, case.network, rest, "equilibrium")
    predicted = sum(j @ np.cos(np.arange(j.shape[1])) for j in jacobians)
    assert_close(predicted, (output(h) - output(-h)) / (2 * h), 1e-7)


@given(assembly_cases(weight_scale=3))
def test_the_open_loop_rest_is_a_stable_fixed_point(case):
    point = case.circuit, case.network, case.inputs[0]
    rest = case.assembly.open_loop(*point).state
    speed = np.abs(case.assembly.vector_field(*point, None)(rest).flatten()).max()
    assert speed < 1e-9 * (1 + np.abs(rest.flatten()).max())
    assert reference.spectral_abscissa(case.assembly.linearised_dynamics(*point, rest)) < 0


@pytest.mark.slow
def test_all_four_solvers_agree_on_verify_s_assemblies_and_on_their_stability():
    case = random_cases(0, 3)[2]
    assert case.assembly.size > 1
    step = case.step()
    abscissa = [rates.real.max() for rates in modes(case, step)]
    assert max(abscissa) < 0
    expected = {
        "closed_loop": {"control": stack_samples(step.closed_loop).control},
        "updates": {"exact": {"biases": step.update.biases}},
        "spectral_abscissa": abscissa,
    }
    assert compare(case._replace(expected=expected)).verdict(1e-6) == "agree"


def test_rest_can_be_differentiated(x64):
    drive, current, h = np.array([0.3, -1, 2, 0.5]), np.array([0.2, -0.4]), 1e-6

    def total(library, cells, x):
        circuit = library.Circuit(library.Activation(x[0], x[1]), library.Activation(x[2], x[3]))
        return (cells(2, x[4]).rest(circuit, x[5] * drive, x[6] * current) ** 2).sum()

    x = np.array([1.2, 0.1, 0.8, -1, 0.6, 1, 1])
    sides = [[total(reference, Assembly, x + s * u) for u in np.eye(7)] for s in (h, -h)]
    gradient = jax.grad(lambda x: total(eqx_impl, eqx_impl.Assembly, x))(x)
    assert_close(gradient, np.subtract(*sides) / (2 * h), 1e-7)


def test_a_case_file_may_have_assemblies(tmp_path):
    case = {
        "settings": {"assembly": 2, "kappa": 1.0},
        "weights": [[[1.0], [2.0]], [[1.0, 0.0], [0.0, 1.0]]],
        "biases": [[0.0, 0.0]],
        "inputs": [[1.0]],
        "targets": [[1.0, 0.0]],
    }
    (path := tmp_path / "case.json").write_text(json.dumps(case))
    rest = json.loads(run_cli("solve", path, "--impl=reference").stdout)["open_loop"]
    assert (np.shape(rest["u_exc"]), np.shape(rest["u_inh"])) == ((1, 1, 2), (1, 1, 1))
    for wrong, message in (({"assembly": 3}, "cannot form"), ({"kappa": 2.0}, "exceeds 1")):
        path.write_text(json.dumps(case | {"settings": wrong}))
        with pytest.raises(InputError, match=message):
            load_case(path)


@pytest.mark.slow
def test_a_run_learns_is_stable_and_can_be_inspected(tmp_path):
    choices = flags(**SMALL, dataset=blobs_file(tmp_path), assembly=4, kappa=0.5, epochs=20)
    run_cli("train", *choices, "--out", tmp_path / "run")
    last = metrics_of(tmp_path / "run")[-1]
    assert last["test_accuracy"] > 90
    assert last["growth_rate"] < 0
    assert "0 unstable" in run_cli("inspect", tmp_path / "run").stdout


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"hidden": (8, 10), "assembly": 4}, "a layer of 10 cannot form assemblies of 4.*12"),
        ({"kappa": 0.6, "beta_exc": 2.0}, "kappa must be at most 1 / beta_exc = 0.5"),
    ],
)
def test_what_cannot_work_is_refused(choices, message):
    with pytest.raises(InputError, match=message):
        train(Settings(**choices), from_arrays(*blobs()))
