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
        shape = self._kernel_shape(size)
        kernels = initialiser(key, (math.prod(shape[1:]), size), dtype).T
        return kernels.reshape(shape), jnp.zeros(size, dtype)

    def units(self, weights: Kernels) -> int:
        return math.prod(self.positions) * len(weights)

    def drive(self, weights: Kernels, bias: Array, r_pre: Array) -> Array:
        return (self._convolve(weights, r_pre) + bias).reshape(*r_pre.shape[:-1], -1)

    def transpose(self, weights: Kernels, post: Array) -> Array:
        pre = jax.ShapeDtypeStruct(
            (*post.shape[:-1], math.prod(self.extent) * self.channels), post.dtype
        )
        backwards = jax.linear_transpose(lambda r: self._convolve(weights, r), pre)
        return backwards(post.reshape(-1, *self.positions, len(weights)))[0]

    def hebbian(self, post: Array, r_pre: Array) -> tuple[Kernels, Array]:
        post = post.reshape(len(post), *self.positions, -1) / len(post)
        kernels = jax.ShapeDtypeStruct(self._kernel_shape(post.shape[-1]), post.dtype)
        summed = jax.linear_transpose(lambda w: self._convolve(w, r_pre), kernels)
        return summed(post)[0], post.reshape(-1, post.shape[-1]).sum(axis=0)

    def constrain(self, weights: Kernels) -> Kernels:
        return weights

    def _kernel_shape(self, filters: int) -> tuple[int, ...]:
        return filters, *[self.kernel] * len(self.extent), self.channels

    def _convolve(self, weights: Kernels, r_pre: Array) -> Float[Array, "batch *positions filters"]:
        if self.channels_first:
            r_pre = jnp.moveaxis(r_pre.reshape(-1, self.channels, *self.extent), 1, -1)
        axes = len(self.extent)
        channel_last = (0, axes + 1, *range(1, axes + 1))
        return jax.lax.conv_general_dilated(
            r_pre.reshape(-1, *self.extent, self.channels),
            weights,
            window_strides=(self.stride,) * axes,
            padding=((self.padding, self.padding),) * axes,
            dimension_numbers=jax.lax.ConvDimensionNumbers(*[channel_last] * 3),
            precision=jax.lax.Precision.HIGHEST,
        )


def centred_he(key: PRNGKeyArray, shape: tuple[int, ...], dtype: str) -> Array:
    """He's initial weights (pre, units), less each unit's mean, since rates are never negative."""
    weights = jax.random.normal(key, shape, dtype) * math.sqrt(2 / shape[0])
    return weights - weights.mean(axis=0) if shape[0] > 1 else weights
