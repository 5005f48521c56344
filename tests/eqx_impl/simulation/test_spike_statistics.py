"""Our random numbers, and our measures of spike trains against their definitions."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import stats

from eqx_impl._support.compiling import Compiled
from eqx_impl.cells.spiking import PoissonInputs
from eqx_impl.simulation.noise import GENERATOR, normals
from eqx_impl.simulation.spike_statistics import Spikes, counts, cv2, fano_factor


def test_the_noise_is_normal_and_white():
    x = np.asarray(Compiled(normals)(jax.random.key(0, impl=GENERATOR), (2000, 500), "float32"))
    assert stats.kstest(x.ravel(), "norm").pvalue > 0.001
    assert [np.mean(x**n) for n in (1, 2, 3, 4)] == pytest.approx([0, 1, 0, 3], abs=0.03)
    assert np.mean(np.abs(x) > 3) == pytest.approx(0.0027, rel=0.07)
    next_step, next_cell, twin = (np.roll(x, *by) for by in ((1, 0), (1, 1), (1000, 0)))
    for other in (next_step, next_cell, twin):
        assert abs(np.mean(x * other)) < 0.005
        assert abs(np.mean(x**2 * other**2) - 1) < 0.02


def test_poisson_inputs_keep_their_mean_even_above_one_spike_in_a_step():
    cells, expected = PoissonInputs(), np.array([0, 0.05, 2.3], "f4")
    train = cells.start(np.zeros((20_000, 3), "f4"))._replace(phase=expected)
    after, spikes = cells.fire(train, np.random.default_rng(0).random((20_000, 3), "f4"))
    assert spikes.mean(axis=0) == pytest.approx(expected, abs=0.01)
    assert not after.phase.any()


def as_spikes(trains, stimulus_time):
    cell = np.repeat(np.arange(len(trains)), list(map(len, trains)))
    order = np.argsort(time := np.concatenate(trains))
    return Spikes(cell[order], time[order], (time[order] // stimulus_time).astype(int))


def test_the_measures_are_their_definitions():
    random, shown = np.random.default_rng(0), np.array([3, 5, 5, 3, 3, 5])
    trains = [np.sort(random.uniform(0, 6, n)) for n in (80, 0, 3, 40)]
    spikes = as_spikes(trains, 1)
    counted = counts(spikes, 4, 6)
    for cell in (0, 3):
        train = trains[cell]
        by_stimulus = [train[train // 1 == n] for n in range(6)]
        assert counted[:, cell].tolist() == list(map(len, by_stimulus))
        for within, pieces in ((False, [train]), (True, by_stimulus)):
            pairs = [pair for piece in pieces for pair in pairwise(np.diff(piece))]
            expected = np.mean([2 * abs(b - a) / (b + a) for a, b in pairs])
            assert cv2(spikes, 4, within)[cell] == pytest.approx(expected)
        repeats = [counted[shown == sample, cell] for sample in (3, 5)]
        expected = np.mean([np.var(x, ddof=1) / np.mean(x) for x in repeats])
        assert fano_factor(counted, shown)[cell] == pytest.approx(expected)
    assert np.isnan(cv2(spikes, 4, False)[1:3]).all()
    assert np.isnan(fano_factor(counted, shown)[1])


@pytest.mark.parametrize(("order", "irregularity"), [(1, 1), (4, 35 / 64), (1e9, 0)])
def test_gamma_trains_have_the_known_values(order, irregularity):
    """Order 1 is a Poisson train, and a high order is a clock."""
    train = np.cumsum(np.random.default_rng(0).gamma(order, 0.01 / order, 210_000)) + 0.005
    spikes = as_spikes([train[train < 2000]], 1)
    assert cv2(spikes, 1, True)[0] == pytest.approx(irregularity, abs=0.01)
    fano = fano_factor(counts(spikes, 1, 2000), np.arange(2000) % 100)
    assert fano[0] == pytest.approx(1 / order, rel=0.1, abs=0.001)
