"""From samples to the training, validation and test arrays of a run."""

import logging
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError, listed
from .encoding import (
    Encoding,
    Needs,
    checked_classes,
    fit_encoding,
    is_classification,
    regression_targets,
)
from .holdout import Holdout, hold_out
from .options import DataOptions
from .samples import Samples, Source

log = logging.getLogger(__name__)

_REGRESSION_STRATA = 5
_FAR_OUTSIDE = 100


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

    if options.group and samples.groups is None:
        raise InputError(f"{samples.origin} has no groups. From Python: from_arrays(..., groups=).")
    stored = (encoding.holdout or Holdout()) if encoding else None
    parts, holdout = hold_out(Source(samples, test, validation), strata, options, stored)
    if encoding is None:
        encoding = fit_encoding(parts[0], classes, options, Needs(*options.needs()))
        encoding = encoding.model_copy(update={"holdout": holdout})
    _warn_if_constant(parts[0], "training", "so there is nothing to learn from")
    if source.test:
        _warn_if_constant(parts[2], "test", "so all get the same answer")
    splits = [encode(part, encoding, dtype) for part in parts]
    for name, split in zip(("training", "validation", "test"), splits, strict=True):
        _warn_of_surprises(name, split, splits[0], encoding.classes)
    return Dataset(splits[0], splits[1], splits[2], encoding)


def _warn_if_constant(samples: Samples, name: str, consequence: str) -> None:
    low, high = (extreme.reduce(samples.inputs).astype(float) for extreme in (np.fmin, np.fmax))
    if len(samples.inputs) > 1 and not (high - low > 1e-11 * np.abs(high)).any():
        log.warning(
            "%s: the inputs are %s in all %s samples, %s. `disinhibit data` shows what was read.",
            samples.origin,
            "constant" if np.nan_to_num(high).any() else "all zero, and so constant,",
            *(name, consequence),
        )


def _warn_of_surprises(name: str, split: Split, training: Split, classes: tuple[str, ...]) -> None:
    if classes and (absent := np.setdiff1d(np.arange(len(classes)), split.targets)).size:
        log.warning("The %s split has no sample of %s.", name, listed(classes[i] for i in absent))
    size, usual = (max(part.inputs.max(), -part.inputs.min()) for part in (split, training))
    if size > _FAR_OUTSIDE * usual > 0:
        log.warning(
            "In the %s split, input %d is %.0f times the largest in training, and will swamp the "
            "others. Check its unit, or leave it out.",
            *(name, np.abs(split.inputs).max(axis=0).argmax() + 1, size / usual),
        )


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
    if missing == "drop" and samples.targets is not None and samples.targets.shape[1] == 1:
        lost = np.setdiff1d(samples.targets, samples.targets[complete])
        if lost.size and len(np.unique(samples.targets)) <= len(complete) / 2:
            log.warning(
                "%s: no complete row has the target %s.", samples.origin, listed(lost.tolist())
            )
    return samples.take(complete) if missing == "drop" else samples
