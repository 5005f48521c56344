"""Noisy integrate-and-fire cells and their rule: against the reference, theory, and bad input."""

import ast
import dataclasses
import inspect
import json

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import disinhibit as di
import reference
from eqx_impl._support.compiling import Compiled
from eqx_impl.data.dataset import prepare
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.simulation.noise import random_numbers
from eqx_impl.training.building import start_training
from eqx_impl.training.own_parts import with_named_parts
from eqx_impl.training.streaming import StreamTrainer
from reference.extensions import integrate_and_fire as plain
from reference.extensions import simulation
from reference.extensions.assembly import Assembly
from reference.extensions.microcircuit import with_vip
from reference.extensions.spikes import with_spikes
from tests.eqx_impl.simulation.test_stream import DATA, plain_state, show
from tests.eqx_impl.test_microcircuit import seeds
from tests.support import assert_close, assert_same_run, blobs, blobs_file, metrics_of, run_cli
from tests.test_examples import EXAMPLES

LIF = di.Settings(**read_config_file(EXAMPLES / "lif.toml"))
SMALL = LIF.replace(hidden=16, epochs=2, learning_rate=0.05, readout_rate=0.06)
WAITING, TAUGHT = 10, 41


def started(settings):
    return start_training(settings, prepare(DATA, settings).encoding, with_named_parts(settings)[0])


@st.composite
def circuits(draw):
    """Their numbers differ, and their structure does not, so one program serves them all."""
    return {
        "seed": draw(seeds),
        "kappa": draw(st.floats(0, 1)),
        "alpha": draw(st.floats(100, 1000)),
        "tau_inh": draw(st.floats(0.005, 0.015)),
        "microcircuit.sigma": draw(st.floats(0.1, 0.6)),
        "microcircuit.disparity": draw(st.floats(0, 0.3)),
        "rule.gate": draw(st.floats(0, 0.5)),
        "rule.target_rate": draw(st.floats(2, 50)),
        "rule.delta_rate": draw(st.floats(0, 0.2)),
        "rule.memory": draw(st.floats(1, 4)),
    }


def plain_stimulus(s, constants, cells, now, x, target, random):
    """The reference's weights, calibrations and state after one stimulus, and its spikes."""
    (network, backward, calibrations, state), steps, fired = now, [], []
    circuit, assembly = reference.Circuit(tau_inh=s.tau_inh), Assembly(s.assembly, s.kappa)
    rules = [plain.calibrating_rule(circuit, assembly, constants, own) for own in calibrations]

    def feedback(layers, c):
        above = [rule.post(layer) for rule, layer in zip(rules[1:], layers[1:], strict=True)]
        return [
            assembly.mean(b.T @ x) for b, x in zip(backward, [*above, s.alpha * c], strict=True)
        ]

    system = simulation.System(circuit, network, cells, feedback, rules)
    for n in range(WAITING + TAUGHT):
        stimulus = simulation.Stimulus(x, target if n >= WAITING else None)
        normal = {(int(k[-1]) - 1, k[:3]): v[n] for k, v in random.items() if k != "input"}
        uniform = random["input"][n] if "input" in random else None
        steps.append(simulation.observe(system, state, stimulus))
        state, spikes = simulation.step(system, state, stimulus, 0.001, normal, uniform)
        fired.append({f"{k}_{i}": v for i, own in enumerate(spikes, 1) for k, v in own.items()})

    layers = list(zip(*(seen for seen, _, _ in steps), strict=True))
    each = zip(calibrations, layers, strict=True)
    after = [plain.calibrated(assembly, constants, own, layer) for own, layer in each]
    changes = map(plain.summed_change, rules, [constants] * len(rules), after, layers)
    dw, db = jax.tree.map(
        lambda x: x * s.learning_rate / s.alpha / TAUGHT, list(zip(*changes, strict=True))
    )
    last = np.mean([layer.r["exc"] for layer in layers[-1][WAITING:]], axis=0)
    readout = s.readout_rate * np.outer(sum(c for _, _, c in steps) / TAUGHT, last)
    moved = (list(map(np.add, *pair)) for pair in ((network.weights, dw), (network.biases, db)))
    network = reference.Network(*moved, network.readout + readout)
    return (network, list(map(np.add, backward, [*dw[1:], readout])), after, state), fired


@pytest.mark.parametrize(
    "structure",
    [
        {"hidden": 6},
        pytest.param(
            {"hidden": (6, 4), "assembly": 2, "vip": 8, "spikes": "vip,poisson-input"},
            marks=pytest.mark.slow,
        ),
    ],
)
@settings(max_examples=5)
@given(circuits())
@example({"microcircuit.sigma": 0.0})
def test_a_stream_agrees_with_the_reference_on_the_same_noise(structure, drawn):
    times = {"target_delay": WAITING / 1000, "stimulus_time": (WAITING + TAUGHT) / 1000}
    s = di.Settings(**LIF.model_dump() | times | structure | drawn)
    s = s.replace(
        dtype="float64", weight_decay=0, learning_rate=0.1, potential_scale=1, init_gain=2
    )
    numbers = vars(with_named_parts(s)[0].rule)
    constants = plain.Constants(*(numbers[name] for name in plain.Constants._fields))
    random = np.random.default_rng(s.seed)
    with jax.enable_x64(True):
        trainer, start = started(s)
        first, state = jax.device_get(start.network), start.memory.state
        system = dataclasses.replace(trainer.template, network=first, memory=start.memory)
        circuit, assembly = reference.Circuit(tau_inh=s.tau_inh), Assembly(s.assembly, s.kappa)
        sigma = drawn["microcircuit.sigma"]
        cells = [plain.integrate_and_fire(circuit, own, sigma, assembly) for own in first.local]
        cells = [with_spikes(with_vip(own, s.vip), ["vip"]) if s.vip else own for own in cells]
        theirs = (
            reference.Network(list(first.weights), list(first.biases), first.readout),
            list(first.backward),
            [plain.Calibration(np.full(n, numbers["delta"]), *np.zeros((2, n))) for n in s.hidden],
            plain_state(state),
        )
        for number, x in enumerate(random.uniform(size=(4, 4))):
            key, target = jax.random.key(s.seed + number), random.dirichlet([1] * 3)
            noise = jax.device_get(drawing(system, key, WAITING + TAUGHT, x[None], ()))
            lesson = state, x[None], target[None], key, trainer.plasticity
            system, state, history = show(trainer.stream, system, *lesson)
            theirs, fired = plain_stimulus(s, constants, cells, theirs, x, target, noise)
            for name in fired[0]:
                assert np.array_equal(history.spikes[name], [step[name] for step in fired])
        ours = system.network
        assert_close((ours.weights, ours.biases, ours.readout, ours.backward), theirs[:2], 1e-10)
        for found, own in zip(system.memory.rule_states, theirs[2], strict=True):
            assert_close(found, own._asdict(), 1e-10)
        assert_close(plain_state(state).layers, theirs[3].layers, 1e-9)
        assert np.abs(ours.weights[0] - first.weights[0]).max() > 1e-7


drawing = Compiled(random_numbers)


@Compiled
def mean_rate(circuit, network, dt, steps):
    """Of the excitatory cells, in Hz, over the last two thirds."""
    system, x = di.System(circuit, network), np.zeros((1, 1), "f4")

    def advance(state, n):
        state, spikes = di.step(system, state, di.Stimulus(x), dt, jax.random.key(n))
        return state, spikes["exc_1"].mean()

    return (
        jax.lax.scan(advance, system.zero_state(x), np.arange(steps))[1][steps // 3 :].mean() / dt
    )


@pytest.mark.slow
def test_the_rate_nears_the_siegert_formula_as_the_step_shrinks():
    circuit = di.Circuit(microcircuit=di.IntegrateAndFire(weight=0.0, exc_bias=1.0, assembly=500))
    network = di.random_network(jax.random.key(0), (1, 500, 1), circuit=circuit)
    steps = np.array([2e-3, 4e-4, 8e-5])
    rates = [mean_rate(circuit, network, dt, round(1.2 / dt)) for dt in steps.tolist()]
    # A step misses the crossings within it, and their share falls with √dt.
    limit = np.polyfit(np.sqrt(steps), rates, 1)[1]
    assert rates[0] < rates[1] < rates[2]
    assert limit == pytest.approx(plain.siegert_rate(1.0, 0.3, 0.02), rel=0.02)


def test_cells_differ_by_the_share_that_is_asked_for():
    factors = Compiled(di.IntegrateAndFire.init)(
        di.IntegrateAndFire(disparity=0.2), jax.random.key(0), 20_000
    )
    values = np.array(list(factors.values()))
    np.testing.assert_allclose(values.mean(axis=1), 1, atol=0.01)
    np.testing.assert_allclose(np.cov(values), 0.04 * np.eye(6), atol=0.002)


def test_the_rule_knows_neither_its_weights_nor_the_feedback_nor_when_a_target_came():
    rule, random = di.CalibratingRule(), np.random.default_rng(0)
    r_pre, r_exc, r_inh, drive = random.uniform(size=(4, 20, 3)).astype("f4")
    unknown = np.full((3, 3), np.nan, "f4")
    state = rule.init(3, unknown) | {"seen": np.float32(5)}

    def step(order):
        seen = r_pre[order], np.nan, r_exc[order], np.nan, r_inh[order], None, unknown
        hidden = {"current": np.nan * drive, "mean_pre": unknown[:1]}
        return Compiled(di.CalibratingRule.step)(
            rule, state, di.Circuit(), di.Activity(*seen, drive=drive[order], **hidden)
        )

    in_order = step(np.arange(20))
    assert_close(step(random.permutation(20)), in_order, 1e-6)
    assert np.abs(in_order[0][0]).min() > 0.1


@pytest.mark.parametrize("part", [di.IntegrateAndFire, di.CalibratingRule])
def test_the_parts_use_only_public_names(part):
    tree = ast.parse(inspect.getsource(inspect.getmodule(part)))
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level)
    annotations = {"Populations", "Numbers", "Change"}
    assert {name.name for node in imports for name in node.names} <= {*di.__all__, *annotations}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"microcircuit.sigma": -0.1}, "sigma must be 0 or more, not -0.1"),
        ({"microcircuit.reset": 1.5}, r"reset \(1.5\) must be below the threshold \(1\)"),
        ({"microcircuit.floor": 0.5}, "must not be above the reset"),
        ({"microcircuit.sigm": 0.1}, "microcircuit.sigma"),
        ({"rule.delta": 0.6}, "delta ≤ steepest"),
        ({"time_step": 0.005}, "refractory period, 0.002 s"),
        ({"stream": False}, "need a stream"),
        ({"stream": False, "microcircuit": "built-in"}, "calibrating rule .* needs a stream"),
        ({"microcircuit.assembly": 2}, "a setting: --assembly"),
        ({"microcircuit.sigma": float("nan")}, "microcircuit.sigma must be a number, not nan"),
        ({"rule": "linear"}, "Use --rule calibrating"),
        ({"spikes": "input,poisson-input"}, "choose one"),
        ({"assembly": 3}, "cannot form assemblies of 3"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(di.InputError, match=message):
        di.train(di.Settings(**SMALL.model_dump() | changes), DATA)


@pytest.mark.parametrize("rule", [[None, di.CalibratingRule()], di.linear_rule])
def test_the_papers_rules_are_refused_when_rules_are_passed_in(rule):
    settings = SMALL.replace(hidden=(8, 8), rule="linear")
    with pytest.raises(di.InputError, match="Use --rule calibrating"):
        di.train(settings, DATA, rule=rule)


def test_verify_does_not_pass_cells_that_have_no_steady_state():
    result = run_cli("verify", "--microcircuit", "integrate-and-fire", status=2)
    assert "have no steady state" in result.stderr


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lif")
    di.train(SMALL.replace(dataset=blobs_file(folder)), out=folder / "run")
    return folder / "run"


@pytest.mark.slow
class TestARun:
    def test_resumes_bit_for_bit(self, run, tmp_path):
        def stop(metrics):
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            di.train(di.load_model(run).settings, out=tmp_path, on_epoch=stop)
        run_cli("train", "--resume", "--out", tmp_path)
        assert_same_run(tmp_path, run)
        assert "memory.rule_states.0.delta" in np.load(tmp_path / "checkpoint.npz")

    def test_predicts_without_being_given_code(self, run):
        x, y = blobs()
        assert np.mean(di.load_model(run).predict(x) == y.astype(str)) > 0.9

    def test_is_inspected_as_spikes(self, run):
        report = run_cli("inspect", run).stdout
        numbers = json.loads((run / "inspect.json").read_text())["populations"]
        for name, own in numbers.items():
            scored = metrics_of(run)[-1][f"validation_hertz_{name}"]
            assert np.mean(own["rate"]) == pytest.approx(scored, rel=0.1)
            assert f"{np.mean(own['rate']):.3g}" in report
        assert 0.5 < np.mean(numbers["inh_1"]["cv2"]) < 0.7
        assert 0.9 < np.max(numbers["inh_1"]["potentials"]) < 1

    @pytest.mark.parametrize(
        ("number", "value", "warning"),
        [
            ("exc_bias", 5, "'exc' of hidden layer 1 has run away"),
            ("exc_bias", -9, "raise microcircuit.exc_bias"),
            ("inh_bias", -9, "'inh' of hidden layer 1 is silent"),
        ],
    )
    def test_warns_of_rates_out_of_range(self, caplog, number, value, warning):
        changed = {f"microcircuit.{number}": value, "learning_rate": 1e-6}
        di.train(di.Settings(**SMALL.model_dump() | changed), DATA)
        assert warning in caplog.text
        assert "--gamma" not in caplog.text


@pytest.mark.slow
def test_a_pass_lowers_for_cuda_without_a_host_callback():
    trainer, state = started(LIF.replace(hidden=4, spikes="poisson-input"))
    epoch = jax.jit(lambda *more: StreamTrainer.epoch(trainer, *more)[0])
    batch = np.zeros((5, 4), "float32"), np.zeros(5, "int32")
    text = epoch.trace(state, *batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
