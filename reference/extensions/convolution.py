"""A convolution is a dense layer with tied weights.

Every position of every channel is one E/I pair. So we unroll a kernel into its matrix, run the
paper's own step, and sum the changes of the synapses that share a weight. That sharing is not
biological. Units are numbered by position, with the channel last.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..activation import Matrix, Vector


class Geometry(NamedTuple):
    """The `extent` and `channels` of the layer below, and how a kernel slides over it."""

    extent: tuple[int, ...]
    channels: int
    kernel: int
    stride: int = 1
    padding: int = 0

    def positions(self) -> tuple[int, ...]:
        """The extent of the layer above."""
        return tuple((n + 2 * self.padding - self.kernel) // self.stride + 1 for n in self.extent)

    def ties(self, filters: int) -> NDArray[np.int64]:
        """For each synapse (unit, pre), which entry of the kernels it is; −1 if there is none."""
        window = (self.kernel,) * len(self.extent)
        entries = np.arange(filters * np.prod(window) * self.channels).reshape(filters, *window, -1)
        ties = np.full((*self.positions(), filters, *self.extent, self.channels), -1)
        for position in np.ndindex(self.positions()):
            for offset in np.ndindex(window):
                source = self.stride * np.array(position) + offset - self.padding
                if all(0 <= i < n for i, n in zip(source, self.extent, strict=True)):
                    ties[*position, :, *source] = entries[:, *offset]
        return ties.reshape(-1, np.prod(self.extent) * self.channels)


def unroll(geometry: Geometry, kernels: Matrix, biases: Vector) -> tuple[Matrix, Vector]:
    """The dense W and b of `kernels` (filters, *window, channels) and a bias for each filter.

    >>> unroll(Geometry((3,), 1, kernel=2), np.array([[[5.0], [7.0]]]), np.zeros(1))[0].tolist()
    [[5.0, 7.0, 0.0], [0.0, 5.0, 7.0]]
    """
    ties = geometry.ties(len(kernels))
    return np.where(ties >= 0, kernels.ravel()[ties], 0), np.resize(biases, len(ties))


def fold(geometry: Geometry, dw: Matrix, db: Vector) -> tuple[Matrix, Vector]:
    """A kernel's change is the sum of the rule over all its positions, and so is a bias's."""
    by_position = db.reshape(np.prod(geometry.positions()), -1)
    ties = geometry.ties(filters := by_position.shape[1])
    shape = (filters, *[geometry.kernel] * len(geometry.extent), geometry.channels)
    sums = np.bincount(ties[ties >= 0], dw[ties >= 0], minlength=np.prod(shape))
    return np.reshape(sums, shape).astype(float), by_position.sum(axis=0)
