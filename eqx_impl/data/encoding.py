"""How raw inputs and labels become the network's numbers, and back. A run stores this."""

import dataclasses
import logging
from typing import NamedTuple, Self

import numpy as np
import pydantic

from .._support.errors import InputError, listed
from .holdout import Holdout
from .options import DataOptions
from .positions import Positions, find_positions
from .samples import MAX_CLASSES, Layout, Samples, check_finite, is_one_hot
from .sequences import Frames, frames_as_rows, targets_as_rows

log = logging.getLogger(__name__)

_WHITE_LEVELS = (1, 255)
_ABOVE_WHITE = 1.001  # Resizing and rounding overshoot a little.
_FEWEST_PIXELS = 64
_FEW_CLASSES = 20
_LARGEST_VALUE = 1e150


class Scaling(pydantic.BaseModel, frozen=True):
    """(x − offset) / scale, with one entry for all columns or one for each."""

    offset: tuple[float, ...] = (0.0,)
    scale: tuple[float, ...] = (1.0,)

    @classmethod
    def standard(cls, values: np.ndarray) -> Self:
        """To zero mean and unit variance. A constant column is only shifted."""
        if max(float(values.max()), -float(values.min())) > _LARGEST_VALUE:
            raise InputError(f"Values beyond ±{_LARGEST_VALUE:g} cannot be standardised.")
        scale = np.where(_varies(values), values.std(axis=0, dtype=np.float64), 1)
        return cls(offset=values.mean(axis=0, dtype=np.float64).tolist(), scale=scale.tolist())

    @classmethod
    def by_channel(cls, values: np.ndarray, positions: Positions) -> Self:
        """To zero mean and unit variance over all the positions of each channel."""
        axis = 1 if positions.channels_first else -1
        channels = np.moveaxis(values.reshape(-1, *positions.shape), axis, 0)
        each = [cls.standard(channel.reshape(-1, 1)) for channel in channels]
        offset, scale = (
            np.broadcast_to(np.expand_dims(numbers, positions.axes), positions.shape)
            .ravel()
            .tolist()
            for numbers in ([s.offset[0] for s in each], [s.scale[0] for s in each])
        )
        return cls(offset=offset, scale=scale)

    @classmethod
    def pixels(cls, values: np.ndarray) -> Self:
        """To [0, 1]: by a white of 1 or 255 if the brightest value is near it, or by the range."""
        low, high = float(values.min()), float(values.max())
        if white := _white(low, high):
            return cls(scale=(white,))
        return cls(offset=(min(low, 0),), scale=(high - min(low, 0) or 1,))

    def from_zero(self, values: np.ndarray, positions: Positions | None) -> Self:
        """The same scale, with the lowest value of each column, or of each channel, at zero."""
        lowest = values.min(axis=0).astype(float)
        if positions:
            lowest = lowest.reshape(positions.shape)
            lowest[:] = lowest.min(axis=positions.axes, keepdims=True)
        return type(self)(offset=lowest.ravel().tolist(), scale=self.scale)

    def apply(self, values: np.ndarray, dtype: str) -> np.ndarray:
        """Scale in float64, block by block so that no second large array is needed."""
        scaled, offset, scale = np.empty(values.shape, dtype), np.array(self.offset), self.scale
        with np.errstate(over="ignore"):
            for start in range(0, len(values), 1024):
                scaled[start : start + 1024] = (values[start : start + 1024] - offset) / scale
        return scaled

    def undo(self, values: np.ndarray) -> np.ndarray:
        """Back to the original units."""
        return values * np.array(self.scale) + self.offset


class Needs(NamedTuple):
    """What a model asks of its inputs."""

    shared_weights: bool = False  # Each channel is standardised over all its positions.
    shifts: bool = False  # Values will move between positions, so those must be scaled alike.
    rates: bool = False  # No input may be negative.


class Encoding(pydantic.BaseModel, frozen=True):
    """The layout and scaling of inputs and targets. Regression has no `classes`."""

    inputs: int
    image_shape: tuple[int, ...]
    layout: Layout = Layout()
    input_scaling: Scaling
    classes: tuple[str, ...]
    target_scaling: Scaling
    fill: tuple[float, ...] = ()  # Where inputs may be missing: each input's training mean.
    positions: Positions | None = None  # Where the model needs them.
    rates: bool = False  # Whether a scaled input below zero counts as zero.
    holdout: Holdout | None = None  # None in runs before format 3.
    frames: Frames | None = None  # Of sequences. `inputs` and their scaling are then one frame's.

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """That of a scaled training sample."""
        return (self.frames.frames, self.inputs) if self.frames else (self.inputs,)

    @property
    def has_timed_targets(self) -> bool:
        """Whether each frame has a target of its own."""
        return bool(self.frames and self.frames.timed_targets)

    @property
    def outputs(self) -> int:
        """How many outputs the network needs."""
        return len(self.classes or self.target_scaling.scale)

    def has_target(self, timed: np.ndarray) -> np.ndarray:
        """Which frames have one, from encoded timed targets."""
        return timed >= 0 if self.classes else ~np.isnan(timed[..., 0])

    def encode_inputs(self, samples: Samples, dtype: str) -> np.ndarray:
        """Scaled inputs. Sequences in time order become (samples, frames, channels)."""
        if samples.padding is not None:
            sequences = np.zeros((*samples.padding.shape, self.inputs), dtype)
            sequences[~samples.padding] = self.encode_inputs(frames_as_rows(samples), dtype)
            return sequences
        if samples.inputs.shape[1] != self.inputs:
            raise InputError(
                f"{samples.origin} has {samples.inputs.shape[1]} inputs per sample; "
                f"the training data has {self.inputs}."
            )
        shapes = [tuple(n for n in s if n > 1) for s in (samples.image_shape, self.image_shape)]
        if all(shapes) and shapes[0] != shapes[1]:
            raise InputError(
                f"{samples.origin} has images of shape {shapes[0]}; "
                f"the training data has {shapes[1]}."
            )
        inputs = self.input_scaling.apply(samples.inputs, dtype)
        fill = self.fill or self.input_scaling.offset
        if (samples.layout.columns or samples.gaps.inputs) and len(fill) == self.inputs:
            filled = self.input_scaling.apply(np.array([fill]), dtype)
            np.copyto(inputs, filled, where=np.isnan(inputs))
        check_finite(samples.origin, f"inputs in {dtype}", inputs)
        return np.maximum(inputs, 0, out=inputs) if self.rates else inputs

    def encode_targets(self, samples: Samples, dtype: str) -> np.ndarray:
        """The index of each sample's class, or its scaled targets.

        Timed targets have an axis for the frames, with the class −1 or NaN where there is none.
        """
        targets = targets_of(samples)
        if self.has_timed_targets and samples.padding is not None:
            rows, is_there = targets_as_rows(samples)
            found = self.encode_targets(rows, dtype)
            none = -1 if self.classes else np.nan
            timed = np.full((*is_there.shape, *found.shape[1:]), none, found.dtype)
            timed[is_there] = found
            return timed
        if not self.classes:
            numbers = regression_targets(samples)
            if numbers.shape[1] != self.outputs:
                raise InputError(
                    f"{samples.origin} has {numbers.shape[1]} targets per sample; "
                    f"the training data has {self.outputs}."
                )
            return self.target_scaling.apply(numbers, dtype)
        names, indices = class_labels(samples.origin, targets)
        known = {name: index for index, name in enumerate(self.classes)}
        for index, name in enumerate(names):
            if name not in known:
                raise InputError(
                    f"{samples.origin}, sample {np.argmax(indices == index) + 1}: "
                    f"the class {name!r} is not in the training data."
                )
        return np.array([known[name] for name in names], np.int32)[indices]


def targets_of(samples: Samples) -> np.ndarray:
    """The targets, which must be there."""
    if samples.targets is None:
        raise InputError(f"{samples.origin} has no targets.")
    return samples.targets


def regression_targets(samples: Samples) -> np.ndarray:
    """The targets, which must be numbers."""
    targets = targets_of(samples)
    if targets.dtype.kind == "U":
        raise InputError(f"{samples.origin}: regression needs numbers as targets, not text.")
    return targets.astype(np.float64)


def class_labels(origin: str, targets: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
    """The sorted class names, and each sample's index among them."""
    if is_one_hot(targets):
        targets = targets.argmax(axis=1, keepdims=True)
    if targets.shape[1] > 1:
        raise InputError(f"{origin}: classification needs one target, not {targets.shape[1]}.")
    values, indices = np.unique(targets[:, 0], return_inverse=True)
    names = [
        str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in values.tolist()
    ]
    if all(name.isdecimal() for name in names):  # Folders 2 and 10 sort as the numbers do.
        order = np.argsort([float(name) for name in names], kind="stable")
        return tuple(names[i] for i in order), np.argsort(order)[indices]
    return tuple(names), indices


def is_classification(samples: Samples, options: DataOptions) -> bool:
    """Text and whole numbers are labels; fractions and several targets are to be regressed."""
    targets = targets_of(samples)
    if options.task != "auto":
        return options.task == "classification"
    if samples.are_classes or targets.dtype.kind in "Ub" or is_one_hot(targets):
        return True
    if targets.shape[1] > 1 or (targets % 1).any():
        return False
    distinct = len(np.unique(targets))
    if distinct > max(_FEW_CLASSES, len(targets) // 10):
        raise InputError(
            f"{samples.origin}: the target has {distinct} whole values in {len(targets)} samples. "
            "Say --task regression or --task classification."
        )
    return True


def checked_classes(samples: Samples) -> tuple[tuple[str, ...], np.ndarray]:
    """`class_labels`, for a number of classes that can be learned."""
    classes, indices = class_labels(samples.origin, targets_of(samples))
    where = ", column ".join([samples.origin, *map(repr, samples.layout.targets[:1])])
    if len(classes) < 2:
        raise InputError(f"{where}: there is only one class, {classes[0]!r}.")
    if len(classes) > MAX_CLASSES:
        raise InputError(f"{where}: {len(classes):,} classes exceed the limit of {MAX_CLASSES:,}.")
    if lone := [classes[i] for i in np.flatnonzero(np.bincount(indices) == 1)]:
        log.warning("%s: %d classes have one sample each, such as %r.", where, len(lone), lone[0])
    return classes, indices


def fit_sequences(
    samples: Samples, frames: Frames, classes: tuple[str, ...], options: DataOptions, needs: Needs
) -> Encoding:
    """Each channel is scaled as one column, over all the frames of the training split."""
    rows = frames_as_rows(samples)
    if frames.timed_targets:
        rows = dataclasses.replace(rows, targets=targets_as_rows(samples)[0].targets)
    if options.scaling == "auto":
        options = options.model_copy(update={"scaling": "standard"})
    encoding = fit_encoding(rows, classes, options, needs, "standardised in each channel")
    return encoding.model_copy(update={"layout": samples.layout, "frames": frames})


def fit_encoding(
    samples: Samples,
    classes: tuple[str, ...],
    options: DataOptions,
    needs: Needs,
    by_column: str = "standardised",
) -> Encoding:
    """The encoding that suits the training split `samples`. `by_column` is for its note."""
    inputs, fill = samples.inputs, np.zeros(0)
    if samples.gaps.inputs or (samples.layout.columns and not samples.image_shape):
        known = ~np.isnan(inputs)
        fill = inputs.sum(axis=0, where=known, dtype=float) / np.maximum(known.sum(axis=0), 1)
        inputs = inputs if known.all() else np.where(known, inputs, fill)
    kind, scaling, done = options.scaling, Scaling(), "not scaled"
    positions = (
        find_positions(samples, options.channels) if needs.shared_weights or needs.shifts else None
    )
    if kind == "pixels" or (
        kind == "auto" and not needs.shared_weights and (samples.white or _are_pixels(inputs))
    ):
        scaling = Scaling(scale=(samples.white,)) if samples.white else Scaling.pixels(inputs)
        done = f"scaled to [0, 1] as pixels (divided by {scaling.scale[0]:g})"
    elif kind != "none" and positions:
        scaling, done = Scaling.by_channel(inputs, positions), "standardised in each channel"
    elif kind != "none":
        scaling, done = Scaling.standard(inputs), by_column
    if needs.rates:
        if kind == "none" and inputs.min() < 0:
            raise InputError(
                f"{samples.origin} has inputs down to {inputs.min():g}, and under Dale's law they "
                "are rates, which cannot be negative. Use --scaling standard, which shifts them."
            )
        if done.startswith("standardised"):
            scaling, done = (
                scaling.from_zero(inputs, positions),
                f"{done}, and shifted to start at 0",
            )
        done += ". As they are rates, a later input that falls below 0 counts as 0"
    log.info("Inputs range from %g to %g, and are %s.", inputs.min(), inputs.max(), done)
    return Encoding(
        inputs=samples.inputs.shape[1],
        image_shape=samples.image_shape,
        layout=samples.layout,
        input_scaling=scaling,
        classes=classes,
        target_scaling=Scaling() if classes else Scaling.standard(regression_targets(samples)),
        fill=tuple(fill.tolist()),
        positions=positions,
        rates=needs.rates,
    )


def _varies(values: np.ndarray) -> np.ndarray:
    """Which columns vary by more than round-off: their own, or their neighbours' about zero."""
    low, high = values.min(axis=0).astype(float), values.max(axis=0).astype(float)
    spread, size = high - low, np.maximum(high, -low)
    varies = (spread > 1e-11 * size) & (spread > 1e-14 * np.quantile(size, 0.5, method="higher"))
    for column in np.flatnonzero(
        varies & (spread < 1e-6 * size) & ((low % 1 > 0) | (high % 1 > 0))
    ):
        varies[column] = len(np.unique(values[:, column])) > 16  # Single precision's last bits.
    if rounded := (np.flatnonzero(~varies & (spread > 0)) + 1).tolist():
        log.info("These inputs vary only by round-off, and count as constant: %s.", listed(rounded))
    return varies


def _white(low: float, high: float) -> int | None:
    fits = (
        w
        for w in _WHITE_LEVELS
        if low >= w * (1 - _ABOVE_WHITE) and w / 2 <= high <= w * _ABOVE_WHITE
    )
    return next(fits, None)


def _are_pixels(inputs: np.ndarray) -> bool:
    """Many inputs, of which most span at least half of 0 to 1, or of 0 to 255."""
    low, high = inputs.min(axis=0).astype(float), inputs.max(axis=0).astype(float)
    white = _white(low.min(), high.max())
    return bool(white and len(low) >= _FEWEST_PIXELS and np.median(high - low) >= white / 2)
