"""How raw inputs and labels become the network's numbers, and back. A run stores this."""

import logging
from typing import Self

import numpy as np
import pydantic

from .._support.errors import InputError
from .options import DataOptions
from .samples import MAX_CLASSES, Layout, Samples, check_finite

log = logging.getLogger(__name__)

_SCALINGS = {"pixels": "pixels, scaled to [0, 1]", "standard": "standardised", "none": "not scaled"}
_WHITE_LEVELS = (1, 255, 65535)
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
        varies = values.max(axis=0) > values.min(axis=0)
        scale = np.where(varies, values.std(axis=0, dtype=np.float64), 1)
        return cls(offset=values.mean(axis=0, dtype=np.float64).tolist(), scale=scale.tolist())

    @classmethod
    def pixels(cls, values: np.ndarray) -> Self:
        """To [0, 1]: by the white of 1, 8 or 16 bits, or else by the range."""
        low, high = float(values.min()), float(values.max())
        if low < 0 or high > _WHITE_LEVELS[-1]:
            return cls(offset=(low,), scale=(high - low or 1,))
        return cls(scale=(next(white for white in _WHITE_LEVELS if high <= white),))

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


class Encoding(pydantic.BaseModel, frozen=True):
    """The layout and scaling of inputs and targets. Regression has no `classes`."""

    inputs: int
    image_shape: tuple[int, ...]
    layout: Layout = Layout()
    input_scaling: Scaling
    classes: tuple[str, ...]
    target_scaling: Scaling

    @property
    def outputs(self) -> int:
        """How many outputs the network needs."""
        return len(self.classes or self.target_scaling.scale)

    def encode_inputs(self, samples: Samples, dtype: str) -> np.ndarray:
        """Scaled inputs."""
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
        check_finite(samples.origin, f"inputs in {dtype}", inputs)
        return inputs

    def encode_targets(self, samples: Samples, dtype: str) -> np.ndarray:
        """The index of each sample's class, or its scaled targets."""
        targets = targets_of(samples)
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
    if _is_one_hot(targets):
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
    if targets.dtype.kind in "Ub" or _is_one_hot(targets):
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


def fit_encoding(samples: Samples, classes: tuple[str, ...], options: DataOptions) -> Encoding:
    """The encoding that suits the training split `samples`."""
    kind = options.scaling
    if kind == "auto":
        kind = "pixels" if samples.pixels else "standard"
    scaling = Scaling()
    if kind == "pixels":
        scaling = (
            Scaling(scale=(samples.white,)) if samples.white else Scaling.pixels(samples.inputs)
        )
    elif kind == "standard":
        scaling = Scaling.standard(samples.inputs)
    log.info("Inputs are %s.", _SCALINGS[kind])
    return Encoding(
        inputs=samples.inputs.shape[1],
        image_shape=samples.image_shape,
        layout=samples.layout,
        input_scaling=scaling,
        classes=classes,
        target_scaling=Scaling() if classes else Scaling.standard(regression_targets(samples)),
    )


def _is_one_hot(targets: np.ndarray) -> bool:
    if targets.shape[1] < 2 or targets.dtype.kind == "U":
        return False
    return bool(np.isin(targets, (0, 1)).all() and (targets.sum(axis=1) == 1).all())
