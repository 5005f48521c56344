import re

import jax
import pytest

from eqx_impl import Microcircuit
from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, train
from tests.eqx_impl.pathways.test_layered import TONIC
from tests.eqx_impl.simulation.test_stream import RATES
from tests.support import SMALL, blobs

SETTINGS = Settings(**SMALL, epochs=2, stability_samples=0)
LAYERED = SETTINGS.replace(**TONIC, alpha=0.3, weight_decay=0.001)


class Dendrite(Microcircuit):
    """`inh` gates plasticity, and does not move the soma."""

    listens: float = 1.0

    def excitation(self, r_exc):
        return 0 * r_exc

    def velocity(self, u, r, drive, current):
        return {
            "exc": (drive - u["exc"]) / 0.02,
            "inh": (self.listens * current - u["inh"]) / 0.005,
        }


def gated(circuit, layer):
    return layer.hebbian(layer.r_exc * (jax.nn.sigmoid(layer.u_inh) - 0.5))


@pytest.mark.parametrize(
    ("settings", "parts", "layers", "cause"),
    [
        (SETTINGS.replace(hidden=(8, 8)), {"microcircuit": [None, Dendrite()]}, [2], "Jacobian"),
        (SETTINGS.replace(feedback="random"), {"microcircuit": Dendrite(), "rule": gated}, [], ""),
        (LAYERED, {"microcircuit": Dendrite()}, [1], "`excitation`"),
        (
            RATES.replace(hidden=8, epochs=1, vip=8),
            {"microcircuit": Dendrite(0.0)},
            [1],
            "`current`",
        ),
        (SETTINGS.replace(gamma_inh=200), {}, [1], "Jacobian"),
        (SETTINGS.replace(alpha=0), {}, [1], "--alpha is 0"),
        (SETTINGS.replace(k_p=0, k_i=0), {}, [1], "--k-p and --k-i are 0"),
        (RATES.replace(hidden=(8, 8), epochs=1, lesion=1), {}, [1, 2], "--lesion is 1"),
    ],
)
@pytest.mark.slow
def test_a_layer_without_feedback_is_named_once(caplog, settings, parts, layers, cause):
    train(settings, from_arrays(*blobs()), **parts)
    found = [message for message in caplog.messages if "No feedback" in message]
    assert [message[:34] for message in found] == [
        f"No feedback reaches hidden layer {n}" for n in layers
    ]
    assert all(cause in message for message in found)


@pytest.mark.slow
def test_layered_feedback_at_the_defaults_gets_advice_before_training(caplog):
    def stop(metrics):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(
            SETTINGS.replace(feedback="layered", hidden=(8, 8, 8)),
            from_arrays(*blobs()),
            on_epoch=stop,
        )
    assert re.search("never meet.*unstable.*--alpha 0.3 --weight-decay 0.001", caplog.messages[0])
    caplog.clear()
    train(LAYERED.replace(hidden=(8, 8, 8)), from_arrays(*blobs()))
    assert "Layered feedback" not in caplog.text
