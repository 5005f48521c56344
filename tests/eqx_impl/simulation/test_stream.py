import dataclasses
import json

import jax
import numpy as np
import pynwb
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import reference
from eqx_impl import InputError, RunError, simulate
from eqx_impl._support.compiling import Compiled
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.simulation.stream import Stream
from eqx_impl.training import Settings, load_model, train
from eqx_impl.training.building import start_training
from eqx_impl.training.streaming import StreamTrainer
from reference.extensions import microcircuit, simulation
from reference.extensions import stream as plain
from reference.extensions.assembly import Assembly
from reference.extensions.spikes import with_spikes
from tests.eqx_impl.test_microcircuit import seeds
from tests.support import assert_close, assert_same_run, blobs, blobs_file, metrics_of, run_cli
from tests.test_examples import EXAMPLES

RATES, SPIKES = (
    Settings(**read_config_file(EXAMPLES / f"{n}.toml")) for n in ("stream", "spiking")
)
DATA = from_arrays(*blobs())
show, KEY = Compiled(Stream.show), jax.random.key(0)


def started(settings):
    return start_training(settings, prepare(DATA, settings).encoding)


def plain_state(state):
    """The first sample of a state, as the reference has it."""
    state = jax.tree.map(lambda x: np.array(x[0]), state)
    none = [{}] * len(state.layers)
    layers = map(simulation.Layer, state.layers, state.traces or none, state.refractory or none)
    inputs = state.inputs and state.inputs._asdict()
    return simulation.State(list(layers), state.output, state.integral, inputs)


def plain_stream_state(network, state):
    network = jax.device_get(network)
    weights = reference.Network(list(network.weights), list(network.biases), network.readout)
    return plain.StreamState(weights, list(network.backward), plain_state(state))


def first_system(trainer, state):
    return dataclasses.replace(trainer.template, network=state.network)


@st.composite
def streams(draw):
    """Any circuit that the reference's stream has, with short stimuli."""
    assembly, vip = draw(st.integers(1, 2)), draw(st.none() | st.floats(0.01, 10))
    populations = ["exc", "inh", "input", *["vip"] * bool(vip)]
    waiting = draw(st.integers(0, 30))
    return RATES.replace(
        hidden=[assembly * n for n in draw(st.lists(st.integers(1, 3), min_size=1, max_size=3))],
        assembly=assembly,
        kappa=draw(st.floats(0, 1)),
        vip=vip,
        spikes=draw(st.lists(st.sampled_from(populations), unique=True)),
        every_step=draw(st.booleans()),
        beta_inh=draw(st.floats(0.7, 1.5)),
        alpha=draw(st.floats(0.3, 30)),
        k_p=draw(st.floats(0.05, 0.5)),
        k_i=draw(st.floats(0.05, 0.5)),
        tau_exc=draw(st.floats(0.01, 0.03)),
        tau_inh=draw(st.floats(0.003, 0.01)),
        learning_rate=draw(st.floats(0.1, 1)),
        readout_rate=draw(st.floats(0.01, 0.1)),
        weight_decay=draw(st.floats(0, 0.02)),
        target_delay=waiting / 1000,
        stimulus_time=(waiting + draw(st.integers(30, 60))) / 1000,
        seed=draw(seeds),
    )


@settings(max_examples=14)
@given(streams())
@example(RATES.replace(hidden=(6, 4), spikes="exc,inh", vip=8, alpha=30))
@example(
    RATES.replace(hidden=(6, 4), spikes="exc,inh,vip,input", vip=8, assembly=2, every_step=True)
)
def test_a_stream_agrees_with_the_reference(drawn):
    s = drawn.replace(dtype="float64")
    exc, inh = reference.Activation(1, -12), reference.Activation(s.beta_inh, -12)
    circuit = reference.Circuit(
        exc, inh, **s.model_dump(include={"tau_exc", "tau_inh", "k_p", "k_i"})
    )
    assembly = Assembly(s.assembly, s.kappa)
    cells = [microcircuit.pairs(circuit, n, assembly) for n in s.hidden]
    cells = [microcircuit.with_vip(layer, s.vip) if s.vip else layer for layer in cells]
    rates = {"rate": s.learning_rate, "readout_rate": s.readout_rate, "decay": s.weight_decay}
    steps = (
        s.time_step,
        round(1000 * s.target_delay),
        round(1000 * (s.stimulus_time - s.target_delay)),
    )
    spiking = [name for name in s.spikes if name != "input"]
    cells, rule = (
        [with_spikes(layer, spiking) for layer in cells],
        plain.trace_rule(circuit, assembly, spiking),
    )
    stream = plain.Stream(
        circuit, cells, rule, assembly, s.alpha, *steps, every_step=s.every_step, **rates
    )
    random = np.random.default_rng(s.seed)
    with jax.enable_x64(True):
        trainer, start = started(s)
        system, state = first_system(trainer, start), start.memory.state
        theirs = first = plain_stream_state(system.network, state)
        for x, target in zip(
            random.uniform(size=(3, 4)), random.dirichlet([1] * 3, 3), strict=True
        ):
            lesson = state, x[None], target[None], KEY, trainer.plasticity
            system, state, history = show(trainer.stream, system, *lesson)
            theirs, answer = plain.show(stream, theirs, x, target)
            assert_close(trainer.stream.while_taught(np.asarray(history.output))[0], answer, 1e-9)
        assert_close(plain_stream_state(system.network, state), theirs, 1e-9)
    # An example counts only if it learned far more than that tolerance.
    assume(np.abs(theirs.network.weights[0] - first.network.weights[0]).max() > 1e-6)


def test_without_a_target_plasticity_changes_next_to_nothing():
    trainer, start = started(RATES.replace(hidden=8))
    lesson, changes = (trainer.stream, first_system(trainer, start), start.memory.state), []
    for target in (None, np.eye(3, dtype="float32")[:1]):
        after = show(*lesson, np.ones((1, 4), "float32"), target, KEY, trainer.plasticity)[0]
        changes.append(np.abs(after.network.weights[0] - start.network.weights[0]).max())
    assert changes[0] < changes[1] / 1000


@pytest.fixture(scope="module")
def spiking_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spiking")
    train(SPIKES.replace(dataset=blobs_file(folder), hidden=16), out=folder / "run")
    return folder / "run"


def test_an_interrupted_stream_resumes_bit_for_bit(spiking_run, tmp_path):
    def stop(metrics):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(load_model(spiking_run).settings, out=tmp_path, on_epoch=stop)
    run_cli("train", "--resume", "--out", tmp_path)
    assert_same_run(tmp_path, spiking_run)
    assert "memory.state.others.0.exc_phase" in np.load(tmp_path / "checkpoint.npz")


def test_a_spiking_run_learns_predicts_and_reports_its_rates(spiking_run):
    last, (x, y) = metrics_of(spiking_run)[-1], blobs()
    assert np.mean(load_model(spiking_run).predict(x) == y.astype(str)) > 0.9
    assert last["test_hertz_vip_1"] == pytest.approx(80)
    assert last["test_hertz_inh_1"] == pytest.approx(120 + last["test_hertz_exc_1"], rel=0.02)


@pytest.mark.slow
def test_inspect_shows_that_these_cells_are_clocks(spiking_run):
    assert "inh_1" in run_cli("inspect", spiking_run).stdout
    interneurons = json.loads((spiking_run / "inspect.json").read_text())["populations"]["inh_1"]
    assert np.mean(interneurons["cv2"]) < 0.2 < 120 < np.mean(interneurons["rate"])


def test_a_clamped_cell_fires_at_its_rate_and_vip_cells_set_the_sign(spiking_run):
    model, changes = load_model(spiking_run), []
    for vip in (4, 8, 12):
        clamps = [{"population": "exc", "rate": 2}, {"population": "vip", "rate": vip}]
        traces = simulate(model, {"duration": 1, "clamp": clamps, "plasticity": {"start": 0.2}})
        times = traces["spikes_exc_1"][traces["spikes_exc_1"][:, 1] == 3, 2]
        np.testing.assert_allclose(np.diff(times), 0.05, atol=1.1e-3)
        changes.append(traces["bias_change_1"].mean())
    assert changes[0] < -10 * abs(changes[1]) < 10 * abs(changes[1]) < changes[2]


@pytest.mark.slow
def test_recorded_spikes_are_nwb_that_can_be_decoded(spiking_run, tmp_path):
    (tmp_path / "p.toml").write_text(f"duration = 0.3\nsamples = {[*range(18)] * 3}")
    for name in ("spikes.npz", "spikes.nwb"):
        run_cli("simulate", spiking_run, tmp_path / "p.toml", "--out", tmp_path / name)
    assert not pynwb.validate(path=tmp_path / name)
    traces = np.load(tmp_path / "spikes.npz")
    with pynwb.NWBHDF5IO(tmp_path / name) as io:
        units = io.read().units.to_dataframe()
    for name, times in units.groupby("population")["spike_times"]:
        assert sum(map(len, times)) == len(traces[f"spikes_{name}"]) > 0
    decoder = Settings(
        dataset=tmp_path / "spikes.nwb", target="target", group="sample", rule="backprop"
    )
    model = train(decoder.replace(hidden=8, learning_rate=0.03))
    assert model.encoding.inputs == 32
    assert model.history[-1]["test_accuracy"] > 80


@pytest.mark.slow
def test_changing_at_every_step_and_halving_the_step_learn_alike():
    base = RATES.replace(hidden=16, epochs=2)
    variants = base, base.replace(every_step=True), base.replace(time_step=0.0005)
    first, *others = (train(settings, DATA).history[-1] for settings in variants)
    assert first["test_accuracy"] > 90
    assert [m["test_loss"] for m in others] == pytest.approx([first["test_loss"]] * 2, rel=0.1)


def test_a_stream_that_blows_up_says_what_to_lower_and_keeps_its_checkpoint(tmp_path):
    with pytest.raises(RunError, match="Lower --learning-rate"):
        train(
            RATES.replace(hidden=16, epochs=2, learning_rate=1e4, readout_rate=1e4),
            DATA,
            out=tmp_path,
        )
    assert np.isfinite(load_model(tmp_path).network.readout).all()
    assert json.loads((tmp_path / "config.json").read_text())["settings"]["stream"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feedback": "average"}, "--feedback layered"),
        ({"rule": "backprop"}, "Backprop has no stream"),
        ({"stream": False, "spikes": "exc"}, "Only a stream spikes"),
        ({"spikes": "vip"}, "Add --vip"),
        ({"target_delay": 0.15}, "within its stimulus"),
        ({"time_step": 0.004}, "whole numbers of steps"),
        ({"time_step": 0.01}, "shortest time constant"),
    ],
)
def test_what_a_stream_cannot_do_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        train(RATES.replace(**changes), DATA)


def test_settings_and_commands_without_a_meaning_are_named(caplog, tmp_path):
    idle = {"batch_size": 5, "optimiser": "sgd", "solver": "ode"}
    train(
        RATES.replace(dataset=blobs_file(tmp_path), hidden=16, epochs=2, **idle),
        out=tmp_path / "run",
    )
    assert "never reaches a steady state" in run_cli("inspect", tmp_path / "run", status=2).stderr
    assert "no effect: batch_size, optimiser, solver." in caplog.text


def test_a_pass_lowers_for_cuda_without_a_host_callback():
    trainer, state = started(SPIKES.replace(hidden=(4, 4)))
    epoch = jax.jit(lambda *more: StreamTrainer.epoch(trainer, *more)[0])
    batch = np.zeros((5, 4), "float32"), np.zeros(5, "int32")
    text = epoch.trace(state, *batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
