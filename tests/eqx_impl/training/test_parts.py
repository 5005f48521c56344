"""Parts that are passed in."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqx_impl
from eqx_impl import InputError
from eqx_impl.cells.pair import pair_equilibrium
from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, load_model, train
from examples.custom_activation import Saturating
from examples.custom_feedback import SlowFeedback
from tests.support import SMALL, assert_close, assert_same_run, blobs

DATA = from_arrays(*blobs())


@pytest.mark.slow
def test_a_run_with_new_parts_resumes_and_loads_only_with_them(tmp_path):
    settings, parts = Settings(**SMALL, epochs=4), {"excitatory": Saturating()}
    whole = train(settings, DATA, out=tmp_path / "whole", feedback=SlowFeedback(), **parts)
    for epochs in (2, 4):
        partly = settings.replace(epochs=epochs)
        train(partly, DATA, out=tmp_path / "parts", resume=True, feedback=SlowFeedback(), **parts)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    with pytest.raises(InputError, match=r"load_model\(run, excitatory=...\)"):
        load_model(tmp_path / "whole")
    loaded = load_model(tmp_path / "whole", **parts)
    np.testing.assert_array_equal(loaded.outputs(DATA.train), whole.outputs(DATA.train))


@pytest.mark.slow
def test_padding_the_last_batch_changes_nothing():
    choices = {"feedback": "learned", "tangent": "running", "dtype": "float64", "epochs": 2}
    settings = Settings(**SMALL, **choices, rule="linear", stability_samples=0)
    padded, short = train(settings, DATA), train(settings, DATA, rule=eqx_impl.linear_rule)
    assert_close(padded.network, short.network, 1e-9)
    assert padded.history[-1]["control_cost"] == pytest.approx(short.history[-1]["control_cost"])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"excitatory": jax.nn.relu}, "rate, slope, inverse"),
        ({"feedback": SlowFeedback}, "an instance"),
        ({"feedback": "average"}, "init, weights, update"),
        ({"connections": eqx_impl.Dense()}, "a list"),
        ({"connections": [eqx_impl.Dense()] * 2}, "connections: 2 are given"),
    ],
)
def test_a_wrong_part_is_explained(parts, message):
    with pytest.raises(InputError, match=message):
        train(Settings(**SMALL), DATA, **parts)


class Steep(eqx.Module):
    def rate(self, u):
        return 10 * jnp.tanh(3 * u)

    def slope(self, u):
        return 30 * (1 - jnp.tanh(3 * u) ** 2)


def test_a_pair_rests_under_an_activation_that_throws_newton_s_method_off(x64):
    drive, current = jnp.meshgrid(jnp.linspace(-25, 25, 101), jnp.linspace(-12, 12, 49))
    u = pair_equilibrium(eqx_impl.Circuit(Steep(), Steep()), drive, current)
    assert_close(u + Steep().rate(Steep().rate(u) - current), drive, 1e-10)
