import json
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eqx_impl
import reference
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.training import Settings, load_model, train
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import train_epoch
from eqx_impl.verification import to_reference
from reference.dynamics import soft_targets
from tests.support import SMALL, assert_close, blobs, blobs_file, flags, metrics_of, run_cli


def test_train_without_arguments_learns_the_digits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run_cli("train")
    (run,) = (tmp_path / "runs").iterdir()
    assert json.loads((run / "result.json").read_text())["test_accuracy"] > 90
    assert [line["epoch"] for line in metrics_of(run)] == list(range(1, 51))
    last = metrics_of(run, timed=True)[-1]
    assert last["train_seconds"] > 0 < last["control_cost"] < metrics_of(run)[0]["control_cost"]
    assert (last["unsettled"], last["unstable"]) == (0, 0)
    assert (run / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert "epoch 50/50" in result.stderr
    assert "\x1b" not in result.output


@pytest.mark.parametrize(
    "choice",
    [
        {"rule": "backprop"},
        {"rule": "linear", "feedback": "average", "hidden": (8, 6)},
        {"solver": "ode", "batch_size": 13},
    ],
)
def test_each_way_of_training_learns(choice):
    model = train(Settings(**SMALL | choice, epochs=15), from_arrays(*blobs()))
    x, y = blobs(seed=1)
    assert np.mean(model.predict(x) == y.astype(str)) > 0.9


def test_a_training_step_is_the_reference_s_step_with_every_setting_in_place():
    constants = {"k_p": 0.3, "k_i": 0.5, "tau_exc": 0.03, "tau_inh": 0.004, "tau_control": 0.2}
    choices = {
        "alpha": 1.3,
        "jacobian": "equilibrium",
        "feedback": "average",
        "tangent": "fixed",
        "tangent_rate": 0.7,
    }
    cells = {"beta_exc": 2, "gamma_exc": 0.5, "beta_inh": 1.5, "gamma_inh": -0.5}
    settings = Settings(
        **constants,
        **choices,
        **cells,
        hidden=5,
        rule="linear",
        epochs=1,
        soft_target=0.9,
        optimiser="sgd",
        learning_rate=0.5,
        dtype="float64",
        stability_samples=0,
    )
    source = from_arrays(*blobs(15))
    model, data = train(settings, source), prepare(source, settings, "float64")
    with jax.enable_x64(True):
        circuit, before = to_reference(
            model.circuit, start_training(settings, data.encoding)[1].network
        )
    assert circuit == reference.Circuit(
        reference.Activation(2, 0.5), reference.Activation(1.5, -0.5), **constants
    )
    targets = np.array([soft_targets(label, 3, 0.9) for label in data.train.targets])
    learning = reference.Learning(reference.linear_rule, **choices)
    update = reference.learning_step(circuit, before, data.train.inputs, targets, learning).update
    assert_close(model.network, jax.tree.map(lambda w, dw: w + 0.5 * dw, before, update), 1e-10)


def test_a_user_s_rule_and_optimiser_see_every_sample_once():
    def count_samples(circuit, layer):
        return jnp.zeros_like(layer.weights), jnp.full(len(layer.weights), (layer.r_pre**2).sum())

    settings = Settings(**SMALL, epochs=1, stability_samples=0)
    model = train(settings, from_arrays(*blobs()), rule=count_samples, optimiser=optax.sgd(1.0))
    # Each of 4 standardised columns has a sum of squares of 65, if no sample is missed or repeated.
    assert model.network.biases[0] == pytest.approx(np.full(8, 4 * 65), rel=1e-5)


def test_unsettled_samples_are_counted_and_warned_of(caplog):
    settings = Settings(**SMALL | {"batch_size": 65}, epochs=1, solver="ode", max_time=0.01)
    assert train(settings, from_arrays(*blobs())).history[0]["unsettled"] == 65
    assert "65 of 65 samples did not settle" in caplog.text


def test_an_unstable_circuit_is_logged_and_warned_of(caplog):
    # Cells far above threshold do not saturate, so strong control overshoots.
    cells = {"beta_exc": 3, "gamma_exc": -100, "gamma_inh": -100, "tau_inh": 0.02}
    settings = Settings(**cells, hidden=(8, 8, 8), epochs=1, loss="mse", k_p=30, alpha=30)
    (metrics,) = train(settings, from_arrays(*blobs())).history
    assert metrics["unstable"] > 0 < metrics["growth_rate"]
    assert "are unstable" in caplog.text


def test_a_non_finite_update_stops_the_run_and_leaves_the_last_good_state(tmp_path):
    def poisoned(circuit, layer):
        dw, db = eqx_impl.exact_rule(circuit, layer)
        return jnp.where(jnp.abs(layer.weights).max() > 1.3, jnp.nan, dw), db

    with pytest.raises(eqx_impl.RunError, match=r"non-finite.*Likely cause") as error:
        train(Settings(**SMALL), from_arrays(*blobs()), rule=poisoned, out=tmp_path)
    model = load_model(tmp_path)
    assert f"epoch {len(model.history) + 1} " in str(error.value)
    assert len(model.history) == len(metrics_of(tmp_path)) > 0
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model.network))
    assert not (tmp_path / "result.json").exists()


def test_a_setting_without_effect_is_pointed_out(tmp_path):
    settings = flags(**SMALL, dataset=blobs_file(tmp_path), rule="backprop", k_p=1, epochs=1)
    assert "no effect: k_p" in run_cli("train", *settings, "--out", tmp_path / "run").stderr


@pytest.mark.parametrize(
    "choice", [{"solver": "direct"}, {"solver": "ode"}, {"conv": "2,2", "augment": True}]
)
def test_the_epoch_lowers_for_cuda_without_host_callbacks_and_at_full_precision(choice):
    settings, (x, y) = Settings(hidden=(8, 8), batch_size=13, **choice), blobs()
    data = prepare(from_arrays(x.reshape(-1, 2, 2, 1), y), settings)
    trainer, state = start_training(settings, data.encoding)
    arrays, rest = eqx.partition((trainer, state, *data.train), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.jit
    def epoch(*leaves):
        return jax.tree.leaves(train_epoch(*eqx.combine(structure.unflatten(leaves), rest)))

    exported = jax.export.export(epoch, platforms=["cuda"])(*leaves)
    program = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert not re.search(
        r"callback|infeed|outfeed|stablehlo\.(send|recv)|lapack_", re.sub(r"loc\(.*", "", program)
    )
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_asking_for_a_missing_gpu_is_a_clear_error(tmp_path):
    assert "no GPU" in run_cli("train", "--device=gpu", "--out", tmp_path, status=2).stderr
