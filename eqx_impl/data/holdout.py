"""Which samples are held out, so that a score says something about new data."""

import logging
import warnings
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError, listed
from .options import DataOptions
from .samples import Samples, Source

log = logging.getLogger(__name__)

_MOST_FOLDS = 20
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_INPUTS = 20, 2000, 1000
_ALIKE = 0.85  # How often neighbours are the closer pair. Rows in no order give 0.5.


class Holdout(NamedTuple):
    """What a run stores of its splits. Groups are named, since splitters change with versions."""

    spares_classes: bool = False  # Before format 3, validation could take all of a class.
    test_groups: tuple[str, ...] = ()
    validation_groups: tuple[str, ...] = ()


def hold_out(
    source: Source, strata: np.ndarray, options: DataOptions, stored: Holdout | None
) -> tuple[tuple[Samples, Samples, Samples], Holdout]:
    """The training, validation and test samples. Those that the source has are kept."""
    samples, groups = source.train, source.train.groups
    random = np.random.RandomState(options.seed)  # NumPy never changes this generator's stream.
    rows, record = np.arange(len(strata)), stored or Holdout(spares_classes=True)
    parts = {"test": source.test, "validation": source.validation}
    _check_groups(source)
    if not (stored or all(parts.values())) and groups is None and options.split == "random":
        _warn_of_runs(samples, strata)
    for role in [role for role, part in parts.items() if part is None]:
        fraction, own = getattr(options, f"{role}_fraction"), strata[rows]
        if groups is not None and stored:
            held = np.isin(groups[rows], getattr(stored, f"{role}_groups"))
        elif options.split == "blocks":
            held = _last_stretch(rows if groups is None else groups[rows], own, fraction)
        elif groups is not None:
            held = _some_groups(groups[rows], own, fraction, options.seed)
        elif source.test and (first := _first_rows(own, fraction, record.spares_classes)).any():
            held = first
        else:
            held = _some_rows(own, fraction, random)
        if not held.any() or held.all():
            what = f"{len(strata)} samples" if groups is None else f"{len(set(groups))} groups"
            raise InputError(
                f"{samples.origin}: {what} are too few for a training, a validation and a test "
                "split, with every class in training."
            )
        if groups is not None:
            names = tuple(np.unique(groups[rows[held]]).tolist())
            record = record._replace(**{f"{role}_groups": names})  # type: ignore[arg-type]
            log.info("The %s split has these groups: %s.", role, listed(names))
        parts[role], rows = samples.take(rows[held]), rows[~held]
    assert parts["validation"] and parts["test"]
    return (samples.take(rows), parts["validation"], parts["test"]), record


def _some_rows(strata: np.ndarray, fraction: float, random: np.random.RandomState) -> np.ndarray:
    """A share of each stratum, but never its last sample."""
    order = random.permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    # Evenly spaced picks along the sorted rows spread the rounding over the strata.
    picked = np.diff(np.floor(np.arange(len(order) + 1) * fraction + 0.5)) > 0
    return (picked & np.isin(strata[order], strata[order[~picked]]))[np.argsort(order)]


def _first_rows(strata: np.ndarray, fraction: float, spares_classes: bool) -> np.ndarray:
    """The paper's validation set; or no rows, if the first would be no fair sample."""
    held, counts = (
        np.arange(len(strata)) < max(1, round(fraction * len(strata))),
        np.bincount(strata),
    )
    chance_of_change = 1 - np.sum((counts / len(strata)) ** 2)
    unfair = np.count_nonzero(np.diff(strata)) < 0.5 * chance_of_change * len(strata)
    if spares_classes:
        taken, due = np.bincount(strata[held], minlength=len(counts)), fraction * counts
        unfair |= np.any((taken > (due + counts) / 2) | (np.abs(taken - due) > 4 * np.sqrt(due)))
    if unfair:
        log.info("The first rows are no fair sample, so validation samples are drawn by seed.")
    return held & ~unfair


def _some_groups(groups: np.ndarray, strata: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Whole groups, with the strata as balanced as they allow."""
    from sklearn.model_selection import StratifiedGroupKFold  # Slow to import.

    wanted = Fraction(fraction).limit_denominator(max(_MOST_FOLDS, round(1 / fraction)))
    count = min(wanted.denominator, len(set(groups)), np.bincount(strata).max())
    if count < 2:
        return np.zeros(len(groups), bool)
    # In random order, since not every version of the splitter shuffles and still stratifies.
    names, codes = np.unique(groups, return_inverse=True)
    codes, fold = np.random.RandomState(seed).permutation(len(names))[codes], np.zeros_like(codes)
    with warnings.catch_warnings(action="ignore"):  # Classes that a split lacks are named later.
        for number, (_, rows) in enumerate(StratifiedGroupKFold(count).split(codes, strata, codes)):
            fold[rows] = number
    turns = (fold + np.random.RandomState(seed).permutation(count)[:, None]) % count
    choices = [_sparing(t < max(1, round(fraction * count)), codes, strata) for t in turns]
    return max(
        choices,
        key=lambda held: (len(set(strata[held])), -round(2 * abs(held.mean() / fraction - 1))),
    )


def _last_stretch(groups: np.ndarray, strata: np.ndarray, fraction: float) -> np.ndarray:
    """The end of the recording or, where strata follow one another, the end of each."""
    _, starts, codes = np.unique(groups, return_index=True, return_inverse=True)
    time = starts[codes]

    def end_of(rows: np.ndarray) -> np.ndarray:
        times = np.sort(time[rows])
        return np.asarray(rows & (time >= times[-max(1, round(fraction * len(times)))]))

    held = end_of(np.ones(len(time), bool))
    if not set(strata[held]) == set(strata[~held]) == set(strata):
        log.info("The last rows lack a class, so the last stretch of each class is held out.")
        for stratum in np.unique(strata):
            held[strata == stratum] = end_of(strata == stratum)[strata == stratum]
        held = np.isin(codes, codes[held])
    return _sparing(held, codes, strata)


def _sparing(held: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Give a group back to training for each stratum that would have none there."""
    for stratum in np.setdiff1d(strata, strata[~held]):
        if held[strata == stratum].all():
            held = held & (groups != groups[strata == stratum][0])
    return held


def _check_groups(source: Source) -> None:
    """The source's own splits must keep the groups apart too."""
    parts = [part for part in (source.train, source.validation, source.test) if part]
    for one, other in combinations(parts, 2) if source.train.groups is not None else ():
        if one.groups is None or other.groups is None:
            if one is source.train:
                log.warning("%s has no groups, so it may share some with training.", other.origin)
        elif shared := np.intersect1d(one.groups, other.groups).tolist():
            raise InputError(
                f"{one.origin} and {other.origin} share the groups {listed(shared)}. Put each "
                "group in one of them or, if only the numbering starts again, rename them."
            )


def _warn_of_runs(samples: Samples, strata: np.ndarray) -> None:
    """Compare each row with the next, and with some other row of its class."""
    random, rows = np.random.default_rng(0), np.flatnonzero(np.diff(strata) == 0)
    if len(rows) < max(_FEWEST_PAIRS, len(strata) / 3):  # A run keeps its class.
        return
    rows, by_class = random.permutation(rows)[:_MOST_PAIRS], np.argsort(strata, kind="stable")
    ends = np.cumsum(counts := np.bincount(strata))
    others = by_class[ends[strata[rows]] - 1 - random.integers(counts[strata[rows]])]
    columns = random.permutation(samples.inputs.shape[1])[:_MOST_INPUTS]
    x = samples.inputs[np.stack([rows, rows + 1, others])[..., None], columns].astype(float)
    with warnings.catch_warnings(action="ignore"):  # Constant and missing inputs count as alike.
        near, far = np.nansum(((x[1:] - x[0]) / np.nanstd(x, axis=(0, 1))) ** 2, axis=-1)
    closer = np.mean((near < far) + (near == far) / 2)
    if closer > max(_ALIKE, 0.5 + 2 / np.sqrt(len(rows))):
        log.warning(
            "%s: the rows come in runs. A row is more like the next than like another of its class "
            "in %.0f%% of cases, as bins of one trial are. A random split then holds out near "
            "copies of training rows, and flatters the score. Name the trial or animal with "
            "--group, or say --split blocks.",
            *(samples.origin, 100 * closer),
        )
