import numpy as np
import optax
import pytest

from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, train
from tests.support import SMALL, blobs

SETTINGS = Settings(**SMALL, epochs=15)


def test_a_run_that_learns_draws_no_warning(caplog):
    train(SETTINGS, from_arrays(*blobs()))
    assert not caplog.text


@pytest.mark.parametrize("targets", [blobs()[1], blobs(seed=1)[0][::-1, 3]])
def test_a_run_at_chance_says_so(caplog, targets):
    train(SETTINGS, from_arrays(np.ones((90, 4)), targets))
    assert "ended at chance" in caplog.text
    assert "--scaling" in caplog.text


def test_a_silent_layer_is_named(caplog):
    train(SETTINGS.replace(gamma_exc=40), from_arrays(*blobs()))
    assert "layer 1 is silent" in caplog.text


def test_the_step_limit_is_not_blamed_on_time(caplog):
    settings = SETTINGS.replace(
        epochs=1, batch_size=65, solver="ode", tau_inh=1e-7, stability_samples=0
    )
    train(settings, from_arrays(*blobs(12)))
    assert "too stiff" in caplog.text
    assert "--max-time" not in caplog.text


@pytest.mark.parametrize(
    ("optimiser", "message"),
    [
        (optax.adam, r"Call it first: optax.adam\("),
        (optax.lbfgs(), "line search"),
        (optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()), "reduce_on_plateau"),
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "lookahead"),
    ],
)
def test_an_optimiser_that_needs_more_is_refused_before_training(tmp_path, optimiser, message):
    with pytest.raises(InputError, match=message):
        train(SETTINGS, from_arrays(*blobs()), optimiser=optimiser, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
