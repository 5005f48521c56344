"""A run on sequences is a run like any other, and says so when it cannot be one."""

import csv
import json

import numpy as np
import pynwb
import pytest

from eqx_impl import InputError, simulate
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.training import load_model, train
from eqx_impl.training.sequence_checks import check_data
from eqx_impl.verification import to_reference
from tests.eqx_impl.data import nwb_files
from tests.eqx_impl.simulation.test_sequence import SMALL, trials
from tests.eqx_impl.simulation.test_stream import RATES
from tests.support import assert_same_run, blobs, run_cli
from tests.test_examples import EXAMPLES

LEARNS = SMALL.replace(hidden=16, epochs=3, learning_rate=5, readout_rate=2, init_gain=4)


def which_came_first(count=300):
    """Both classes have the same frames, in another order."""
    x, y = np.random.default_rng(0).normal(0, 0.1, (count, 6, 2)), np.arange(count) % 2
    x[np.arange(count), 1, y] += 1
    x[np.arange(count), 2, 1 - y] += 1
    return x, y


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, (x, y) = tmp_path_factory.mktemp("sequence"), which_came_first()
    np.savez(folder / "order.npz", x=x, y=y)
    train(LEARNS.replace(dataset=folder / "order.npz"), out=folder / "run")
    return folder / "run"


def test_it_learns_an_order_and_predicts_for_trials_of_any_length(run):
    model, (x, y) = load_model(run), which_came_first()
    assert model.history[-1]["test_accuracy"] > 95
    ragged = [trial[: 4 + n % 3] for n, trial in enumerate(x)]
    assert np.mean(model.predict(ragged) == y.astype(str)) > 0.95
    for wrong, message in (
        (x[0], "is one sample"),
        (x.mT, "2 frames of 6 channel"),
        (np.tile(x, (1, 6, 1)), "36 frames of 0.01 s last 0.36 s"),
    ):
        with pytest.raises(InputError, match=message):
            model.predict(wrong)


def test_the_paper_s_reference_does_not_drop_a_slow_readout(run):
    model = load_model(run)
    with pytest.raises(InputError, match="no slow readout"):
        to_reference(model.circuit, model.network)


def test_it_resumes_bit_for_bit(run, tmp_path):
    def stop(metrics):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(load_model(run).settings, out=tmp_path, on_epoch=stop)
    run_cli("train", "--resume", "--out", tmp_path)
    assert_same_run(tmp_path, run)


@pytest.mark.slow
def test_the_answer_is_drawn_and_is_at_chance_before_the_first_cue(run):
    assert "answer.png" in run_cli("inspect", run).stdout
    score = json.loads((run / "answer.json").read_text())["score"]
    assert max(score[:5]) < 75 < 95 < min(score[30:50])


@pytest.mark.slow
def test_in_an_experiment_a_late_target_changes_the_weights(run):
    protocol = {"duration": 0.2, "plasticity": {}, "tau_weights": 1}
    free, taught = (
        np.abs(simulate(load_model(run), protocol | more)["weight_change_1"]).max()
        for more in ({}, {"control": {"start": 0.15}})
    )
    assert free < taught / 20
    with pytest.raises(InputError, match="must divide"):
        simulate(load_model(run), {"duration": 0.1, "step": 0.003})


@pytest.mark.slow
@pytest.mark.parametrize("task", ["classification", "regression"])
def test_targets_in_time_work_in_every_command(task, tmp_path):
    x, y = which_came_first()
    timed = np.where(np.arange(6) >= 4, (y[:, None] + np.arange(6)) % 2, np.nan)  # It flips.
    np.savez(file := tmp_path / "timed.npz", x=x, y=timed)
    own = {"dataset": file, "task": task, "epochs": 8, "readout.tau": 0, "eligibility.tau": 0}
    own |= {"delays.count": 5, "readout_rate": 0.02, "learning_rate": 0.3}
    own |= {"frame_time": 0.04, "delays.spacing": 0.04}  # Slower than the feedback comes round.
    model = train(LEARNS.replace(**own), out=(run := tmp_path / "run"))
    found = model.predict(x).astype(float).reshape(timed.shape)
    assert np.mean(np.abs(found - timed)[:, 4:] < 0.5) > 0.95
    rows = list(csv.DictReader(run_cli("predict", run, file).stdout.splitlines()))
    assert (len(rows), rows[8]["sample"], rows[8]["frame"]) == (1800, "1", "2")
    assert "on 60 test samples" in run_cli("evaluate", run).stdout
    run_cli("inspect", run)
    answer = json.loads((run / "answer.json").read_text())
    assert np.flatnonzero(answer["is_due"]).tolist() == list(range(80, 120))
    first, second = (np.ravel(trial["targets"]).round() for trial in answer["examples"])
    assert np.flatnonzero(np.diff(first)).tolist() == [99]  # Before any is due, the next counts.
    assert (first != second).all()
    (tmp_path / "p.toml").write_text("duration = 0.3\nsamples = [0, 1]\n[control]")
    for name in ("traces.npz", "traces.nwb"):
        run_cli("simulate", run, tmp_path / "p.toml", "--out", tmp_path / name)
    assert not pynwb.validate(path=tmp_path / name)
    is_on = np.load(tmp_path / "traces.npz")["control"][0].any(axis=1)
    assert np.flatnonzero(is_on).tolist() == list(range(160, 240))


@pytest.mark.slow
def test_a_recording_s_bins_are_played_in_turn_and_a_sweep_finds_them_finished(tmp_path):
    file, starts = nwb_files.session(), nwb_files.STARTS
    for first in (0, 1):
        times = starts[:, None] + 0.5 * (np.arange(20)[:, None] % 2 != first) + [0.1, 0.2, 0.3]
        file.add_unit(spike_times=times.ravel())
    path = nwb_files.save(tmp_path / "session.nwb", file)
    settings = RATES.replace(dataset=path, target="stimulus", bin_width=0.1, hidden=4, epochs=1)
    model = train(settings, out=tmp_path / "run")
    assert (model.settings.frame_time, model.settings.stimulus_time) == (0.1, 1)
    shown = simulate(model, {"duration": 0.99, "record": {"variables": ["input"]}})["input"][0]
    assert np.flatnonzero(shown[::100].max(axis=1) > 0).tolist() == [1, 2, 3, 6, 7, 8]
    assert len(train(settings.replace(epochs=2), out=tmp_path / "run", resume=True).history) == 2
    assert len(run_cli("predict", tmp_path / "run", path).stdout.splitlines()) == 21
    assert train(settings.replace(every_step=True)).encoding.inputs == 20  # As it always ran.

    (tmp_path / "grid.toml").write_text(
        '[settings]\ndataset = "session.nwb"\ntarget = "stimulus"\nbin_width = 0.1\nstream = true\n'
        'feedback = "layered"\nhidden = 4\nepochs = 1\n[grid]\nreadout.tau = [0, 0.1]'
    )
    for _ in range(2):
        table = run_cli("sweep", tmp_path / "grid.toml", "--out", tmp_path / "s", "--workers=1")
    assert "readout.tau" in table.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", ["delays.count", "eligibility.tau", "readout.tau", "time_constants.slowest"]
)
def test_each_addition_works_alone_on_stimuli_that_stand_still(number):
    base, data = RATES.replace(hidden=16, epochs=3), from_arrays(*blobs())
    model = train(base.replace(**{number: 3 if "delays" in number else 0.04}), data)
    assert model.history[-1]["test_accuracy"] > 90
    assert model.history[-1]["test_loss"] != train(base, data).history[-1]["test_loss"]
    traces = simulate(model, {"duration": 0.05, "control": {}, "plasticity": {}})
    assert np.abs(traces["weight_change_1"]).max() > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frame_time": 0.005}, "frame_time 0.005 s, must be whole numbers of steps"),
        ({"frame_time": 1e-12}, "must be whole numbers of steps"),
        ({"frame_time": 0.1}, "6 frames of 0.1 s last 0.6 s"),
        ({"target_delay": 0.3}, "must come within its stimulus"),
        ({"target_time": 0.25}, "must come within its stimulus"),
        ({"delays.spacing": 0.003}, "0.003 s apart, must be whole"),
        ({"delays.count": 1e12}, "The delays need .* GB of memory"),
        ({"delays.count": 2.5}, "delays.count"),
        ({"delays.cuont": 2}, "Did you mean 'delays.count'"),
        ({"hidden": (10**6, 10**6)}, "The eligibility traces need .* GB of memory"),
        ({"eligibility.tau": -1}, "eligibility.tau"),
        ({"readout.tau": 0.001}, "shortest time constant"),
        ({"time_constants.slowest": 0.001}, "must not be below tau_exc"),
        ({"spikes": "input"}, "inputs that spike"),
        ({"every_step": True}, "cannot be combined with every_step"),
        ({"augment": True}, "cannot be combined with augment"),
        ({"stream": False}, "needs a stream"),
        ({"stream": False, "numbers": ()}, "Only a stream shows frames"),
    ],
)
def test_what_cannot_be_shown_is_refused_before_anything_is_written(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(SMALL.replace(**changes), trials(), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delays.count": 3, "delays.spacing": 10}, "The delays reach 20 s"),
        ({"target_delay": 0, "target_time": 0.02}, "The answer is complete at 0.02 s"),
    ],
)
def test_timing_that_cannot_work_as_meant_is_warned_of(changes, message, caplog):
    dataset = prepare(from_arrays(*which_came_first()), SMALL)
    check_data(SMALL, dataset)
    assert not caplog.text
    check_data(SMALL.replace(**changes), dataset)
    assert message in caplog.text


def test_the_command_line_refuses_a_table_and_verify_refuses_the_additions(tmp_path):
    np.savez(file := tmp_path / "table.npz", x=blobs()[0], y=blobs()[1])
    arguments = "--config", EXAMPLES / "sequence.toml", "--dataset", file
    assert "needs a time axis" in run_cli("train", *arguments, status=2).stderr
    assert "needs a stream" in run_cli("verify", "--set=readout.tau=1", status=2).stderr
