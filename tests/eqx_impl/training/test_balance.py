import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eqx_impl import Circuit, Convolution, Dale, Dense, InputError, random_network
from eqx_impl.data import from_arrays
from eqx_impl.training import Settings, train
from eqx_impl.training.balance import Balancing
from eqx_impl.training.building import start_training
from reference.extensions.balance import balanced_by_inhibition, centred
from tests.eqx_impl.test_microcircuit import seeds
from tests.support import SMALL, assert_close, blobs

DEEP = Settings(**SMALL | {"hidden": (8, 8)}, balance=True, stability_samples=0)
LAYERED = {"gamma_exc": -12, "gamma_inh": -12, "rule": "linear", "feedback": "layered"}


def rows(weights):
    return np.reshape(weights, (len(weights), -1))


@settings(max_examples=12)
@given(seeds, st.booleans(), st.floats(0.05, 2), *[st.integers(2, 3)] * 4)
def test_a_step_agrees_with_the_reference(seed, dale, limit, channels, kernel, filters, units):
    wiring = Dense(), Convolution((3,), channels, kernel=kernel), Dense()
    circuit = Circuit(connections=tuple(map(Dale, wiring)) if dale else wiring)
    # Like Adam, it is not linear, so both centrings show.
    optimiser = Balancing(optax.clip(limit), dale, backward=True)
    with jax.enable_x64(True):
        network = random_network(
            jax.random.key(seed),
            (3, 3 * channels, filters, units, 2),
            None,
            "float64",
            circuit,
            True,
        )
        random = np.random.default_rng(seed)
        change = jax.tree.map(lambda w: random.normal(size=w.shape), network)
        steps, _ = optimiser.update(change, optimiser.init(network), network)
        network, steps = jax.device_get((network, steps))

    between = ((*n.weights[1:], *n.backward[:-1]) for n in (network, change, steps))
    for w, dw, step in zip(*(map(rows, each) for each in between), strict=True):
        if dale:
            moved = w[:, :-1] + centred(dw[:, :-1]).clip(-limit, limit)
            expected = np.column_stack(balanced_by_inhibition(moved))
        else:
            expected = centred(w + centred(dw).clip(-limit, limit))
        assert_close(w + step, expected, 1e-12)
    rest = [(n.weights[0], *n.biases, n.readout, n.backward[-1]) for n in (steps, change)]
    assert_close(rest[0], [x.clip(-limit, limit) for x in rest[1]], 0)


def test_b_still_meets_w_by_decay_alone():
    settings = DEEP.replace(**LAYERED, weight_decay=0.1, epochs=4)
    model = train(settings, from_arrays(*blobs()))
    start, end = start_training(settings, model.encoding)[1].network, model.network
    apart = centred(np.asarray(start.backward[0] - start.weights[1]))
    assert_close(end.backward[0] - end.weights[1], 0.9**12 * apart, 1e-5)
    assert_close(end.weights[1].sum(axis=1), np.zeros(8), 1e-5)


def test_backprop_under_dale_s_law_is_balanced_by_inhibition():
    settings = DEEP.replace(rule="backprop", dale=True, epochs=20)
    model = train(settings, from_arrays(*blobs()))
    weights = model.network.weights[1]
    assert weights.min() == 0
    assert_close(Dale().net(weights).sum(axis=1), np.zeros(8), 1e-5)
    assert model.history[-1]["test_accuracy"] > 90


@pytest.mark.parametrize(
    ("hidden", "parts", "cause"),
    [((1, 8), {}, "layer of one cell"), ((8, 8), {"connections": (Dense(),)}, "own connections")],
)
def test_what_cannot_be_balanced_is_refused(hidden, parts, cause):
    with pytest.raises(InputError, match=cause):
        train(DEEP.replace(hidden=hidden), from_arrays(*blobs()), **parts)
