import equinox as eqx
import jax.numpy as jnp
import optax
import pytest

from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, train
from tests.support import assert_close, blobs


class Rectifier(eqx.Module):
    def rate(self, u):
        return jnp.maximum(u, 0)

    def slope(self, u):
        return (u > 0).astype(u.dtype)

    def inverse(self, rate):
        return rate


@pytest.mark.parametrize("optimiser", [None, optax.adamw(0.01, weight_decay=0.1), optax.sgd(0.1)])
def test_without_a_bend_the_scale_changes_nothing_but_the_units(optimiser):
    settings = Settings(hidden=(6, 5), rule="backprop", epochs=4, batch_size=20)
    parts = {"excitatory": Rectifier(), "optimiser": optimiser}
    plain, scaled = (
        train(settings.replace(potential_scale=factor), from_arrays(*blobs()), **parts).network
        for factor in (None, 8)
    )
    assert abs(plain.biases[1]).max() > 1e-3
    assert_close(scaled.weights, (8 * plain.weights[0], plain.weights[1]), 1e-5)
    assert_close(scaled.biases, tuple(8 * bias for bias in plain.biases), 1e-5)
    assert_close(scaled.readout, plain.readout / 8, 1e-5)
