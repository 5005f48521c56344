"""Each cell's rate, irregularity and trial-to-trial variability, from its spikes."""

from typing import NamedTuple

import numpy as np

FEWEST_PAIRS = 5  # Of intervals. A cell with fewer has no CV2.


class Spikes(NamedTuple):
    """One entry for each spike of a population, in the order of time. Stimuli count from 0."""

    cell: np.ndarray
    time: np.ndarray
    stimulus: np.ndarray


def counts(spikes: Spikes, cells: int, stimuli: int) -> np.ndarray:
    """The number of spikes, as (stimuli, cells)."""
    places = spikes.stimulus * cells + spikes.cell
    return np.bincount(places, minlength=stimuli * cells).reshape(stimuli, cells)


def cv2(spikes: Spikes, cells: int, within_stimuli: bool) -> np.ndarray:
    """Each cell's mean of 2 |Iₙ₊₁ − Iₙ| / (Iₙ₊₁ + Iₙ) over its intervals I (Holt et al., 1996).

    It is 0 for a clock, and 1 for a Poisson train. A new stimulus changes the rate, which also
    looks irregular: `within_stimuli` takes only those pairs of intervals that lie in one stimulus.
    """
    order = np.argsort(spikes.cell, kind="stable")
    cell, time, stimulus = (x[order] for x in spikes)
    first, second = time[1:-1] - time[:-2], time[2:] - time[1:-1]
    is_pair = (cell[2:] == cell[:-2]) & (first + second > 0)
    if within_stimuli:
        is_pair &= stimulus[2:] == stimulus[:-2]
    first, second, cell = first[is_pair], second[is_pair], cell[2:][is_pair]
    sums = np.bincount(cell, 2 * np.abs(second - first) / (second + first), cells)
    pairs = np.bincount(cell, minlength=cells)
    return np.where(pairs >= FEWEST_PAIRS, sums / np.maximum(pairs, 1), np.nan)


def fano_factor(counted: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """The counts' variance over their mean, in the repeats of a sample; NaN for a silent cell.

    `shown` says which sample each stimulus was. A cell's factor is the mean over those samples to
    which it fired at all.
    """
    repeats = [counted[shown == sample] for sample in np.unique(shown)]
    means = np.array([x.mean(axis=0) for x in repeats])
    variances = np.array([x.var(axis=0, ddof=1) for x in repeats])
    answered = np.count_nonzero(means, axis=0)
    sums = np.sum(variances / np.where(means > 0, means, 1), axis=0)
    return np.where(answered > 0, sums / np.maximum(answered, 1), np.nan)
