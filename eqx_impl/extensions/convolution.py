"""A `Connection` with tied weights, over signals or images. Each position has pairs of its own."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn.initializers import Initializer
from jaxtyping import Array, Float, PRNGKeyArray

from .._support.errors import InputError

Kernels = Float[Array, "filters *window channels"]


class Convolution(eqx.Module):
    """Kernels that slide over the `extent` of the layer below, which has `channels` at each place.

    Its own units are numbered with the channel last. Only the input may have its channels first.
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
        shape = (size, *[self.kernel] * len(self.extent), self.channels)
        kernels = initialiser(key, (math.prod(shape[1:]), size), dtype).T
        return kernels.reshape(shape), jnp.zeros(size, dtype)

    def units(self, weights: Kernels) -> int:
        return math.prod(self.positions) * len(weights)

    def drive(self, weights: Kernels, bias: Array, r_pre: Array) -> Array:
        padding = [(self.padding, self.padding)] * len(self.extent)
        drive = _slide(jnp.moveaxis(weights, 0, -1), self._places(r_pre), padding, self.stride)
        return (drive + bias).reshape(*r_pre.shape[:-1], -1)

    def transpose(self, weights: Kernels, post: Array) -> Array:
        mirrored = jnp.flip(jnp.moveaxis(weights, 0, -2), range(len(self.extent)))
        padding = [(self.kernel - 1 - self.padding, self.kernel - 1 - n) for n in self._overhang()]
        places = post.reshape(-1, *self.positions, len(weights))
        pre = _slide(mirrored, places, padding, spread_input=self.stride)
        return (jnp.moveaxis(pre, -1, 1) if self.channels_first else pre).reshape(
            *post.shape[:-1], -1
        )

    def hebbian(self, post: Array, r_pre: Array) -> tuple[Kernels, Array]:
        # The samples take the place of the channels, over which a convolution sums.
        post = post.reshape(len(post), *self.positions, -1) / len(post)
        padding = [(self.padding, n) for n in self._overhang()]
        pre = self._places(r_pre).swapaxes(0, -1)
        change = _slide(jnp.moveaxis(post, 0, -2), pre, padding, spread_kernel=self.stride)
        return change.swapaxes(0, -1), post.reshape(-1, post.shape[-1]).sum(axis=0)

    def constrain(self, weights: Kernels) -> Kernels:
        return weights

    def _places(self, r_pre: Array) -> Float[Array, "batch *extent channels"]:
        if self.channels_first:
            return jnp.moveaxis(r_pre.reshape(-1, self.channels, *self.extent), 1, -1)
        return r_pre.reshape(-1, *self.extent, self.channels)

    def _overhang(self) -> list[int]:
        """How far the last window reaches past the end of each axis."""
        sizes = zip(self.positions, self.extent, strict=True)
        return [self.stride * (m - 1) + self.kernel - self.padding - n for m, n in sizes]


def _slide(
    kernels: Float[Array, "*window inputs outputs"],
    x: Float[Array, "batch *extent inputs"],
    padding: list[tuple[int, int]],
    stride: int = 1,
    spread_input: int = 1,
    spread_kernel: int = 1,
) -> Array:
    """Inside a loop, XLA's CPU code is fifty times slower for any other order of axes than this.

    That is why the transposes are written out, and not left to JAX.
    """
    space = range(axes := len(padding))
    channel_last = (0, axes + 1, *(axis + 1 for axis in space))
    order = jax.lax.ConvDimensionNumbers(channel_last, (axes + 1, axes, *space), channel_last)
    steps, *spreads = ((n,) * axes for n in (stride, spread_input, spread_kernel))
    return jax.lax.conv_general_dilated(
        x,
        kernels,
        steps,
        padding,
        spreads[0],
        spreads[1],
        order,
        precision=jax.lax.Precision.HIGHEST,
    )


def centred_he(key: PRNGKeyArray, shape: tuple[int, ...], dtype: str) -> Array:
    """He's initial weights (pre, units), less each unit's mean, since rates are never negative."""
    weights = jax.random.normal(key, shape, dtype) * math.sqrt(2 / shape[0])
    return weights - weights.mean(axis=0) if shape[0] > 1 else weights
