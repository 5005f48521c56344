"""Which axes of a sample are space or time, and which holds its channels."""

import logging
from typing import NamedTuple

from .._support.errors import InputError
from .samples import Samples

log = logging.getLogger(__name__)

_FEW_CHANNELS = 4


class Positions(NamedTuple):
    """A sample as `channels` values at each place of an `extent`."""

    extent: tuple[int, ...]
    channels: int
    channels_first: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The sample's shape, with an axis for its channels."""
        return (
            (self.channels, *self.extent) if self.channels_first else (*self.extent, self.channels)
        )

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of `shape` that are the extent."""
        return tuple(self.channels_first + axis for axis in range(len(self.extent)))


def find_positions(samples: Samples, channels: str) -> Positions:
    """As `channels` says (first, last or none), or as the shape suggests."""
    shape = samples.image_shape
    if not shape and not (channels == "none" and not samples.layout.columns):
        raise InputError(
            f"{samples.origin} is a table of {samples.inputs.shape[1]} inputs, and --conv and "
            "--augment need images or signals. Give an array of samples × height × width, or of "
            "trials × channels × time."
        )
    shape, side = shape or samples.inputs.shape[1:], channels
    if channels == "auto" and samples.layout.binning:
        side = "first"
    elif channels == "auto" and len(shape) > 2:
        side = "first" if shape[0] < shape[-1] else "last"
    elif channels == "auto":
        is_image = min(shape) > _FEW_CHANNELS and max(shape) < 1.5 * min(shape)
        side = "none" if is_image else "last" if shape[1] <= _FEW_CHANNELS < shape[0] else "first"
    found = {
        "first": Positions(shape[1:], shape[0], True),
        "last": Positions(shape[:-1], shape[-1], False),
        "none": Positions(shape, 1, False),
    }[side]
    if channels == "auto":
        log.info(
            "A sample is taken for %d channel(s) of extent %s. If that is wrong, say --channels.",
            *(found.channels, " × ".join(map(str, found.extent))),
        )
    return found
