"""Other choices of r̃, the inhibitory rate at which the linear rule is exact.

Like `batch_tangent`, each takes every layer's rates before control, (samples, units).
"""

from collections.abc import Sequence

import numpy as np

from ..activation import Matrix, Vector
from ..plasticity import batch_tangent


def fixed_tangent(r_inh_open: list[Matrix], rate: float) -> list[Matrix]:
    """One rate for every interneuron, for ever."""
    return [np.full_like(rates, rate) for rates in r_inh_open]


def sample_tangent(r_inh_open: list[Matrix]) -> list[Matrix]:
    """The rate for this very stimulus, which the synapse would have to remember."""
    return r_inh_open


def running_tangent(r_inh_open: list[Matrix], past: Sequence[Vector], decay: float) -> list[Matrix]:
    """A running mean: each batch moves r̃ part of the way from its `past` value to its own mean."""
    means = batch_tangent(r_inh_open)
    return [(1 - decay) * old + decay * mean for old, mean in zip(past, means, strict=True)]


def running_tangent_velocity(tangent: Vector, r_inh: Vector, tau: float) -> Vector:
    """The same in continuous time, for `online_field`: τr dr̃/dt = −r̃ + rᴵ."""
    return (-tangent + r_inh) / tau
