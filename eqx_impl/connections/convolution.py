"""A `Connection` with tied weights, over signals or images. Each position has pairs of its own."""

import math
from itertools import cycle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import einsum
from .._support.errors import InputError

Kernels = Float[Array, "filters *window channels"]

_CACHED_ENTRIES = 2**19


class Convolution(eqx.Module):
    """Kernels that slide over the layer below. Its own units are numbered with the channel last.

    Args:
        extent: The size of the layer below along each axis of position.
        channels: The number of cells that it has at each position.
        kernel: The size of a kernel along each axis.
        stride: The distance between two positions of the kernel.
        padding: The width of the zeros around the layer below.
        channels_first: Whether that layer has its channels first. Only the input may.
    """

    extent: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    channels: int = eqx.field(static=True)
    kernel: int = eqx.field(static=True)
    stride: int = eqx.field(static=True, default=1)
    padding: int = eqx.field(static=True, default=0)
    channels_first: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if min(self.positions) < 1:
            raise InputError(f"A kernel of {self.kernel} does not fit an extent of {self.extent}.")

    @property
    def positions(self) -> tuple[int, ...]:
        """The extent of this layer."""
        return tuple((n + 2 * self.padding - self.kernel) // self.stride + 1 for n in self.extent)

    def init(
        self, key: PRNGKeyArray, pre: int, size: int, initialiser: Initializer, dtype: str
    ) -> tuple[Kernels, Array]:
        if pre != math.prod(self.extent) * self.channels:
            raise InputError(
                f"{pre} units are not {self.channels} channels of extent {self.extent}."
            )
        shape = (size, *self.window_shape)
        kernels = initialiser(key, (math.prod(shape[1:]), size), dtype).T
        return kernels.reshape(shape), jnp.zeros(size, dtype)

    def units(self, weights: Kernels) -> int:
        return math.prod(self.positions) * len(weights)

    def drive(self, weights: Kernels, bias: Array, r_pre: Array) -> Array:
        kernels = jnp.moveaxis(weights.reshape(-1, *self.window_shape), 0, -1)
        drive = _correlate(
            self._images(r_pre),
            kernels,
            (self.stride,) * len(self.extent),
            [(self.padding, self.padding)] * len(self.extent),
        )
        # A product gives each position its bias. XLA would fuse a broadcast with the pairs' maths,
        # which it could then not vectorise.
        halves = jnp.full((math.prod(self.positions), 2), 0.5, bias.dtype)
        biases = einsum("pk,kf->pf", halves, jnp.stack([bias, bias])).ravel()
        return drive.reshape(*r_pre.shape[:-1], -1) + biases

    def transpose(self, weights: Kernels, post: Array) -> Array:
        space, before = range(axes := len(self.extent)), self.kernel - 1 - self.padding
        sizes = zip(self.positions, self.extent, strict=True)
        pre = _correlate(
            post.reshape(-1, *self.positions, len(weights)),
            jnp.flip(jnp.moveaxis(weights.reshape(-1, *self.window_shape), 0, -2), space),
            (1,) * axes,
            [(before, n + self.padding - 1 - self.stride * (m - 1)) for m, n in sizes],
            spacing=self.stride,
        )
        pre = jnp.moveaxis(pre, -1, 1) if self.channels_first else pre
        return pre.reshape(*post.shape[:-1], -1)

    def hebbian(self, post: Array, r_pre: Array) -> tuple[Kernels, Array]:
        positions, entries = math.prod(self.positions), math.prod(self.window_shape)
        post = post.reshape(len(post), positions, -1) / len(post)
        # A few samples at a time, so that their windows stay in the processor's cache.
        most = max(1, _CACHED_ENTRIES // (positions * entries))
        few = max(n for n in range(1, min(most, len(post)) + 1) if len(post) % n == 0)

        def add(change: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
            windows = self._windows(group[1])
            return change + einsum("wf,wk->fk", group[0].reshape(len(windows), -1), windows), None

        groups = tuple(x.reshape(-1, few, *x.shape[1:]) for x in (post, r_pre))
        zero = jnp.zeros((post.shape[-1], entries), jnp.result_type(post, r_pre))
        change, _ = jax.lax.scan(add, zero, groups)
        return change.reshape(-1, *self.window_shape), post.sum(axis=(0, 1))

    def constrain(self, weights: Kernels) -> Kernels:
        return weights

    @property
    def window_shape(self) -> tuple[int, ...]:
        """The shape of one kernel."""
        return *[self.kernel] * len(self.extent), self.channels

    def _images(self, r_pre: Array) -> Float[Array, "samples *extent channels"]:
        if self.channels_first:
            return jnp.moveaxis(r_pre.reshape(-1, self.channels, *self.extent), 1, -1)
        return r_pre.reshape(-1, *self.extent, self.channels)

    def _windows(self, r_pre: Array) -> Float[Array, "windows entries"]:
        """A row for each sample and position."""
        margins = [(0, 0), *[(self.padding, self.padding)] * len(self.extent), (0, 0)]
        padded = jnp.pad(self._images(r_pre), margins)

        def shifted(offset: tuple[int, ...]) -> Array:
            ends = (
                o + self.stride * (m - 1) + 1 for o, m in zip(offset, self.positions, strict=True)
            )
            strides = (1, *[self.stride] * len(offset), 1)
            return jax.lax.slice(
                padded, (0, *offset, 0), (len(padded), *ends, self.channels), strides
            )

        windows = jnp.concatenate(list(map(shifted, np.ndindex(self.window_shape[:-1]))), axis=-1)
        return windows.reshape(-1, windows.shape[-1])


def _correlate(
    images: Array,
    kernels: Float[Array, "*window channels filters"],
    strides: tuple[int, ...],
    padding: list[tuple[int, int]],
    spacing: int = 1,
) -> Array:
    """Inside a loop, XLA's CPU code is many times slower for any other order of axes."""
    space = range(axes := len(strides))
    order = (0, axes + 1, *(axis + 1 for axis in space))
    dtype = jnp.result_type(images, kernels)
    return jax.lax.conv_general_dilated(
        images.astype(dtype),
        kernels.astype(dtype),
        strides,
        padding,
        lhs_dilation=(spacing,) * axes,
        dimension_numbers=jax.lax.ConvDimensionNumbers(order, (axes + 1, axes, *space), order),
        precision=jax.lax.Precision.HIGHEST,
    )


def convolutions(
    extent: tuple[int, ...],
    channels: int,
    channels_first: bool,
    filters: tuple[int, ...],
    kernels: tuple[int, ...],
    strides: tuple[int, ...],
) -> tuple[Convolution, ...]:
    """Layers on top of each other, each padded by half a kernel."""
    for name, given in (("kernel", kernels), ("stride", strides)):
        if len(given) not in (1, len(filters)):
            raise InputError(
                f"{name}: give one value, or one for each of the {len(filters)} in conv."
            )
    layers = []
    for size, kernel, stride in zip(filters, cycle(kernels), cycle(strides)):
        layers.append(Convolution(extent, channels, kernel, stride, kernel // 2, channels_first))
        extent, channels, channels_first = layers[-1].positions, size, False
    return tuple(layers)


def centred_he(key: PRNGKeyArray, shape: tuple[int, ...], dtype: str) -> Array:
    """He's initial weights (pre, units), less each unit's mean, since rates are never negative."""
    weights = jax.random.normal(key, shape, dtype) * math.sqrt(2 / shape[0])
    return weights - weights.mean(axis=0) if shape[0] > 1 else weights
