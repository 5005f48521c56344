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
    fit_sequences,
    is_classification,
    regression_targets,
)
from .holdout import Holdout, hold_out
from .options import DataOptions
from .samples import Samples, Source
from .sequences import (
    Frames,
    find_frames,
    in_time_order,
    last_of_each,
    targets_as_rows,
    warn_if_length_tells,
    warn_of_marks,
)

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
    frames = encoding.frames if encoding else None
    if options.frame_time and not encoding:
        frames = find_frames(source.train, options.channels)
    samples, test, validation = (
        part and arranged(part, frames, options.missing)
        for part in (source.train, source.test, source.validation)
    )
    assert samples is not None
    if frames and frames.timed_targets:
        rows, is_there = targets_as_rows(samples)
        classes, strata = _classes_and_strata(rows, options, encoding)
        strata = last_of_each(strata, is_there)
        warn_of_marks(samples.origin, classes)
    else:
        classes, strata = _classes_and_strata(samples, options, encoding)
    if frames and not encoding:
        warn_if_length_tells(samples, strata)

    if options.group and samples.groups is None:
        raise InputError(f"{samples.origin} has no groups. From Python: from_arrays(..., groups=).")
    stored = (encoding.holdout or Holdout()) if encoding else None
    parts, holdout = hold_out(Source(samples, test, validation), strata, options, stored)
    if encoding is None:
        wanted = classes, options, Needs(*options.needs())
        encoding = (
            fit_sequences(parts[0], frames, *wanted) if frames else fit_encoding(parts[0], *wanted)
        )
        encoding = encoding.model_copy(update={"holdout": holdout})
    _warn_if_constant(parts[0], "training", "so there is nothing to learn from")
    if source.test:
        _warn_if_constant(parts[2], "test", "so all get the same answer")
    splits = [encode(part, encoding, dtype) for part in parts]
    for name, split in zip(("training", "validation", "test"), splits, strict=True):
        _warn_of_surprises(name, split, splits[0], encoding.classes)
    return Dataset(splits[0], splits[1], splits[2], encoding)


def _classes_and_strata(
    samples: Samples, options: DataOptions, encoding: Encoding | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The classes with each sample's index, or else which fifth of the targets it is in."""
    if encoding.classes if encoding else is_classification(samples, options):
        return checked_classes(samples)
    first = regression_targets(samples)[:, 0]
    edges = np.quantile(first, np.arange(1, _REGRESSION_STRATA) / _REGRESSION_STRATA)
    return (), np.digitize(first, edges)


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
            *(name, np.abs(split.inputs).argmax() % split.inputs.shape[-1] + 1, size / usual),
        )


def encode(samples: Samples, encoding: Encoding, dtype: str) -> Split:
    """Samples as the network sees them."""
    return Split(encoding.encode_inputs(samples, dtype), encoding.encode_targets(samples, dtype))


def arranged(samples: Samples, frames: Frames | None, missing: str) -> Samples:
    """Ready to be encoded: in time order if they are sequences, and `with_gaps_handled`."""
    if samples.unless_frames and not frames:
        raise InputError(samples.unless_frames)
    return with_gaps_handled(in_time_order(samples, frames) if frames else samples, missing)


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
