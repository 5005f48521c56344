"""From samples to the training, validation and test arrays of a run."""

import logging
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from .encoding import (
    Encoding,
    checked_classes,
    fit_encoding,
    is_classification,
    regression_targets,
)
from .options import DataOptions
from .samples import Samples, Source

log = logging.getLogger(__name__)

_REGRESSION_STRATA = 5


class Split(NamedTuple):
    """Scaled inputs, with class indices or scaled targets."""

    inputs: np.ndarray
    targets: np.ndarray


class Dataset(NamedTuple):
    """Data that is ready to train on."""

    train: Split
    validation: Split
    test: Split
    encoding: Encoding


def prepare(
    source: Source, options: DataOptions, dtype: str = "float32", encoding: Encoding | None = None
) -> Dataset:
    """Split and scale. The scaling is fitted on the training split, unless one is given."""
    if source.validation and options.validation_fraction != DataOptions().validation_fraction:
        log.warning(
            "The data has a validation set of its own, so validation_fraction has no effect."
        )
    samples, test, validation = (
        part and with_gaps_handled(part, options.missing)
        for part in (source.train, source.test, source.validation)
    )
    assert samples is not None
    classes: tuple[str, ...] = ()
    if encoding.classes if encoding else is_classification(samples, options):
        classes, strata = checked_classes(samples)
    else:
        first = regression_targets(samples)[:, 0]
        edges = np.quantile(first, np.arange(1, _REGRESSION_STRATA) / _REGRESSION_STRATA)
        strata = np.digitize(first, edges)

    random = np.random.RandomState(options.seed)  # NumPy never changes this generator's stream.
    rows = np.arange(len(strata))
    if test is None:
        held, rows = _draw(rows, strata, options.test_fraction, random)
        test = samples.take(held)
    if validation is None:
        if source.test is None or _is_grouped(strata):
            held, rows = _draw(rows, strata, options.validation_fraction, random)
        else:
            held, rows = np.split(rows, [max(1, round(options.validation_fraction * len(rows)))])
        validation = samples.take(held)

    parts = (samples.take(rows), validation, test)
    if not all(len(part.inputs) for part in parts):
        raise InputError(
            f"{samples.origin}: {len(strata)} samples are too few for a training, "
            "a validation and a test split."
        )
    fitted = encoding or fit_encoding(parts[0], classes, options)
    training, validating, testing = (encode(part, fitted, dtype) for part in parts)
    return Dataset(training, validating, testing, fitted)


def encode(samples: Samples, encoding: Encoding, dtype: str) -> Split:
    """Samples as the network sees them."""
    return Split(encoding.encode_inputs(samples, dtype), encoding.encode_targets(samples, dtype))


def with_gaps_handled(samples: Samples, missing: str) -> Samples:
    """Refuse missing values, drop their rows, or say that the encoding will fill them."""
    if missing == "refuse" and samples.gaps.first:
        raise InputError(f"{samples.gaps.first} To go on, say --missing fill or --missing drop.")
    if not samples.gaps.inputs:
        return samples
    complete = ~np.isnan(samples.inputs).any(axis=1)
    counts = ", ".join(f"{count} in {name!r}" for name, count in samples.gaps.inputs)
    done = "Those rows are dropped" if missing == "drop" else "The training mean fills each"
    log.warning(
        "%s: %d of %d rows have missing inputs: %.300s. %s; see --missing.",
        *(samples.origin, np.sum(~complete), len(complete), counts, done),
    )
    if missing == "drop" and not complete.any():
        raise InputError(f"{samples.origin} has no complete row. Say --missing fill, or --ignore.")
    return samples.take(complete) if missing == "drop" else samples


def _draw(
    rows: np.ndarray, strata: np.ndarray, fraction: float, random: np.random.RandomState
) -> tuple[np.ndarray, np.ndarray]:
    """Hold out a share of each stratum, but never its last sample: (held out, kept)."""
    rows = random.permutation(rows)
    rows = rows[np.argsort(strata[rows], kind="stable")]
    # Evenly spaced picks along the sorted rows spread the rounding over the strata.
    picked = np.diff(np.floor(np.arange(len(rows) + 1) * fraction + 0.5)) > 0
    picked &= np.isin(strata[rows], strata[rows[~picked]])
    return np.sort(rows[picked]), np.sort(rows[~picked])


def _is_grouped(strata: np.ndarray) -> bool:
    """Whether like samples stand together, so that the first rows would be no fair sample."""
    chance_of_change = 1 - np.sum((np.bincount(strata) / len(strata)) ** 2)
    grouped = np.count_nonzero(np.diff(strata)) < 0.5 * chance_of_change * len(strata)
    if grouped:
        log.info(
            "The training data is ordered by its target; validation samples are drawn by seed."
        )
    return bool(grouped)
