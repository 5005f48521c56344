"""Random flips and shifts of a batch, on the device."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..dynamics import Inputs

_SHIFTS_PER_EXTENT = 8


class Augmentation(eqx.Module):
    """Shifts each sample by up to an eighth of its extent, and mirrors half of the images.

    The edge is repeated into the gap. A signal is never mirrored, since time has a direction.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)  # Those of position; a flip is along the last.
    mirrors: bool = eqx.field(static=True, default=True)

    def __call__(self, key: PRNGKeyArray, inputs: Inputs) -> Inputs:
        return jax.vmap(self._one)(jax.random.split(key, len(inputs)), inputs)

    def _one(self, key: PRNGKeyArray, flat: Array) -> Array:
        sample, (flip_key, *keys) = (
            flat.reshape(self.shape),
            jax.random.split(key, len(self.axes) + 1),
        )
        for axis, key in zip(self.axes, keys, strict=True):
            size = self.shape[axis]
            most = max(1, size // _SHIFTS_PER_EXTENT)
            places = jnp.arange(size) + jax.random.randint(key, (), -most, most + 1)
            if axis == self.axes[-1] and len(self.axes) > 1 and self.mirrors:
                places = jnp.where(jax.random.bernoulli(flip_key), places[::-1], places)
            sample = jnp.take(sample, jnp.clip(places, 0, size - 1), axis)
        return sample.ravel()
