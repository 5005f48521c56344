"""Samples that change in time: which axis that is, where they end, and targets for each frame."""

import dataclasses
import logging
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.errors import InputError, listed
from .samples import Gaps, Samples, check_size, is_one_hot

log = logging.getLogger(__name__)

_PADDED_SHARE = 0.1  # Of the samples. A few that end in NaN may only lack their last channel.
_LENGTH_BINS = 10
_NUMBERED = re.compile(r"(.*?)(-?\d+(?:\.\d+)?)(\D*)")


class Frames(NamedTuple):
    """How many frames the training data has, on which axis, and whether each has a target."""

    frames: int
    channels: int
    time_last: bool
    timed_targets: bool


def padded(origin: str, sequences: Sequence[ArrayLike]) -> np.ndarray:
    """One array, with NaN after the end of each. They may differ along one axis."""
    arrays = list(map(np.asarray, sequences))
    shapes = [array.shape for array in arrays]
    are_numbers = all(array.dtype.kind in "biuf" for array in arrays)
    if len(set(map(len, shapes))) > 1 or np.count_nonzero(np.ptp(shapes, axis=0)) > 1:
        raise InputError(f"{origin}: the samples differ in shape, and not in their length alone.")
    if not are_numbers:
        raise InputError(f"{origin}: the samples differ in shape, and are not all numbers.")
    check_size(origin, shape := (len(arrays), *np.max(shapes, axis=0).tolist()))
    whole = np.full(shape, np.nan, np.result_type("float32", *{a.dtype for a in arrays}))
    for row, array in zip(whole, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return whole


def find_frames(samples: Samples, channels: str) -> Frames:
    """Time is a sample's first axis, unless `channels` or the data says that it is the last."""
    shape = samples.image_shape
    if not shape and channels == "none" and not samples.layout.binning:
        shape = samples.inputs.shape[1], 1
        _check_columns(samples)
    elif not shape or (samples.layout.pixels and channels == "auto"):
        advice = (
            "Divide its trials with --bin-width."
            if samples.layout.binning
            else "Give an array of trials × frames × channels. If each row is the signal of one "
            "channel, say --channels none."
        )
        what = "images" if shape else f"{samples.inputs.shape[1]} inputs for each sample"
        raise InputError(f"frame_time needs a time axis, and {samples.origin} has {what}. {advice}")
    elif channels == "none" and min(shape) > 1:
        raise InputError(
            f"A sample of {samples.origin} has the shape {shape}, so it has channels. Say "
            "--channels last if time is its first axis, or --channels first if it is the last."
        )

    time_last = channels == "first" or (channels == "none" and shape[0] == 1)
    if channels == "auto":
        gaps = np.isnan(samples.inputs).reshape(-1, *shape)
        ends = gaps[:, -1], gaps[..., -1]
        first, last = (end.reshape(len(gaps), -1).all(axis=1).mean() for end in ends)
        time_last = bool(samples.layout.binning) or shape[0] == 1 or last > first + _PADDED_SHARE
    count = shape[-1] if time_last else shape[0]
    is_timed = _has_timed_targets(samples, count)
    frames = Frames(count, math.prod(shape) // count, bool(time_last), is_timed)
    log.info(
        "Time is taken to be the %s axis of a sample: %d frames of %d channel(s).%s",
        *("last" if time_last else "first", count, frames.channels),
        f" If that is wrong, say --channels {'last' if time_last else 'first'}."
        * (channels == "auto"),
    )
    if frames.timed_targets:
        log.info("Each frame is taken to have its own target, or NaN for none.")
    return frames


def _check_columns(samples: Samples) -> None:
    """A table's columns become frames as they stand, so they should be one numbered series."""
    names, categories = samples.layout.features, samples.layout.categories
    if categories:
        raise InputError(
            f"{samples.origin}: column {categories[0][0]!r} holds categories, and cannot be a "
            "frame of a signal. Leave it out with --ignore or --group."
        )
    if not samples.layout.columns or len(names) < 2:
        return
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name))]
    is_one_series = len(matches) == len(names) and len({m.group(1, 3) for m in matches}) == 1
    steps = np.diff([float(match[2]) for match in matches])
    # The dash in "bin-1" reads as a minus, so such numbers fall.
    if not is_one_series or not ((steps > 0).all() or (steps < 0).all()):
        log.warning(
            "%s: the frames are taken to be the columns %s, in that order, though their names do "
            "not count up. Check their order, and leave out any others with --ignore.",
            *(samples.origin, listed(names)),
        )


def _has_timed_targets(samples: Samples, count: int) -> bool:
    shape = samples.target_shape
    if samples.targets is None or count == 1 or count not in (*shape[:1], *shape[-1:]):
        return False
    if len(shape) == 1 and is_one_hot(samples.targets):
        log.warning(
            "The targets are taken to be %d classes, one-hot. If each of the %d frames has its own "
            "target instead, give them the shape (trials, frames, 1).",
            *(count, count),
        )
        return False
    return True


def in_time_order(samples: Samples, frames: Frames) -> Samples:
    """As (frames, channels). Frames at either end that are all NaN are padding, and not missing."""
    x = samples.inputs.reshape(-1, *_sample_shape(samples, frames))
    x = np.moveaxis(x, -1, 1) if frames.time_last and samples.image_shape else x
    x = x.reshape(*x.shape[:2], -1)
    if x.shape[2] != frames.channels:
        raise InputError(
            f"{samples.origin} has {x.shape[1]} frames of {x.shape[2]} channel(s). Training had "
            f"{frames.channels} channel(s), with time on a sample's "
            f"{'last' if frames.time_last else 'first'} axis."
        )
    is_there = ~np.isnan(x).all(axis=2)
    if not (has_frames := is_there.any(axis=1)).all() and not samples.gaps.inputs:
        raise InputError(f"{samples.origin}, sample {has_frames.argmin() + 1}: all of it is NaN.")
    before, after = (np.cumsum(is_there[:, ::way], axis=1)[:, ::way] == 0 for way in (1, -1))
    padding = (before | after) & has_frames[:, None]
    ordered = dataclasses.replace(
        _with_ordered_targets(samples, frames, x.shape[1]),
        inputs=(np.where(padding[..., None], 0, x) if padding.any() else x).reshape(len(x), -1),
        image_shape=x.shape[1:],
        gaps=Gaps() if samples.gaps.inputs else samples.gaps,
        padding=padding,
        unless_frames="",
    )
    missing = np.isnan(ordered.inputs)
    return ordered.with_gaps(missing, "frames") if missing.any() else ordered


def _sample_shape(samples: Samples, frames: Frames) -> tuple[int, ...]:
    if samples.image_shape:
        return samples.image_shape
    if frames.channels > 1 or samples.inputs.shape[1] == 1:
        raise InputError(
            f"{samples.origin} has no time axis, or is one sample. This run needs a batch of "
            f"sequences with {frames.channels} channel(s), such as x[None] or x[:1]."
        )
    return samples.inputs.shape[1], 1


def _with_ordered_targets(samples: Samples, frames: Frames, count: int) -> Samples:
    if (y := samples.targets) is None:
        return samples
    shape = samples.target_shape
    if not frames.timed_targets and (y.dtype.kind != "f" or not np.isnan(y).any()):
        return samples
    if not frames.timed_targets or count not in (*shape[:1], *shape[-1:]):
        raise InputError(
            f"{samples.origin}: targets that change in time, or have NaN, need one for each of "
            f"the {count} frames, in training and later alike. A sample's have the shape {shape}. "
            "For a target after the last frame, pad the inputs with NaN."
        )
    y = y.reshape(-1, *shape)
    if shape[-1] == count and (frames.time_last or shape[0] != count):
        y = np.moveaxis(y, -1, 1)
    return dataclasses.replace(samples, targets=y.reshape(len(y), -1), target_shape=(count, -1))


def frames_as_rows(samples: Samples) -> Samples:
    """The inputs of samples in time order as a table, with a row for each frame but the padding."""
    assert samples.padding is not None
    rows = samples.inputs.reshape(samples.padding.size, -1)
    rows = rows[~samples.padding.ravel()] if samples.padding.any() else rows
    return Samples(samples.origin, rows, samples.targets, gaps=samples.gaps, white=samples.white)


def targets_as_rows(samples: Samples) -> tuple[Samples, np.ndarray]:
    """A sample for each frame that has a target, and a mask (samples, frames) of those frames."""
    assert samples.targets is not None
    y = samples.targets.reshape(len(samples.targets), *samples.target_shape)
    absent = np.isnan(y) if y.dtype.kind == "f" else np.isin(y, ("", "nan") * (y.dtype.kind == "U"))
    if (partly := absent.any(axis=2) & ~absent.all(axis=2)).any():
        sample, frame = np.argwhere(partly)[0] + 1
        raise InputError(
            f"{samples.origin}, sample {sample}, frame {frame}: only some of the targets are NaN. "
            "A frame needs all of them, or none."
        )
    if not (is_there := np.asarray(~absent.any(axis=2))).any():
        raise InputError(f"{samples.origin}: no frame has a target.")
    return Samples(samples.origin, y[is_there][:, :0], y[is_there]), is_there


def last_of_each(values: np.ndarray, is_there: np.ndarray) -> np.ndarray:
    """From a value for each frame that has a target, each sample's last."""
    return values[np.cumsum(is_there.sum(axis=1)) - 1]


def warn_of_marks(origin: str, classes: tuple[str, ...]) -> None:
    """Whole numbers have no NaN, so a negative one often marks the frames without a target."""
    if len(classes) > 2 and classes[0].startswith("-") and classes[1] == "0":
        log.warning(
            "%s: %s is taken to be a class, and is taught and scored. If it marks the frames "
            "without a target, put NaN in its place.",
            *(origin, classes[0]),
        )


def warn_if_length_tells(samples: Samples, strata: np.ndarray) -> None:
    """Guess the target from nothing but a trial's length."""
    chance = np.bincount(strata).max() / len(strata)
    for counted, lengths in _lengths(samples).items():
        right = _guessed_right(lengths, strata)
        if right > chance + 3 * math.sqrt(chance * (1 - chance) / len(strata)):
            log.warning(
                "%s: the trials last %d to %d frames%s, and their length gives the target away: it "
                "alone guesses %.0f%% right, where chance is %.0f%%. Unless that is part of the "
                "task, cut all trials to one length.",
                *(samples.origin, lengths.min(), lengths.max(), counted, 100 * right, 100 * chance),
            )
            return


def _lengths(samples: Samples) -> dict[str, np.ndarray]:
    """Without NaN, the padding may be any frame that is repeated, at the end or at both ends."""
    if samples.padding is not None and samples.padding.any():
        return {"": np.sum(~samples.padding, axis=1)}
    x = samples.inputs.reshape(-1, *samples.image_shape)
    changes = np.pad((x[:, 1:] != x[:, :-1]).any(axis=2), ((0, 0), (0, 1)))
    end = np.max(changes * np.arange(1, x.shape[1] + 1), axis=1)
    return {" until nothing changes": end, " in which anything changes": end - changes.argmax(1)}


def _guessed_right(times: np.ndarray, strata: np.ndarray) -> float:
    """Each half of the samples gets the commonest target of the other half at about its time."""
    count = min(max(_LENGTH_BINS, 2 * (strata.max() + 1)), len(times) // 8 + 2)
    edges = np.unique(np.quantile(times, np.linspace(0, 1, count + 1), method="lower"))
    bins = np.searchsorted(edges, times)
    half = np.random.default_rng(0).permutation(len(times)) % 2
    counts = np.zeros((2, len(edges), strata.max() + 1))
    np.add.at(counts, (half, bins, strata), 1)
    return float(np.mean(counts.argmax(axis=2)[1 - half, bins] == strata))
