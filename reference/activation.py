"""1. How a membrane potential u becomes a firing rate r."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]


class Activation(NamedTuple):
    """A soft rectifier: nearly silent below the threshold γ, and linear with slope β above it.

    >>> phi = Activation(beta=2, gamma=3)
    >>> phi.rate(np.array([-1000.0, 3.0, 13.0])).round(3).tolist()
    [0.0, 1.386, 20.0]
    >>> phi.inverse(phi.rate(np.array([-5.0, 1000.0]))).round(9).tolist()
    [-5.0, 1000.0]
    """

    beta: float = 1.0
    gamma: float = 0.0

    def rate(self, u: Vector) -> Vector:
        """φ(u) = β log(1 + exp(u − γ))."""
        return self.beta * np.logaddexp(0, u - self.gamma)

    def slope(self, u: Vector) -> Vector:
        """φ′(u) = β / (1 + exp(γ − u)): how much the rate responds to a little more input."""
        return self.beta * np.exp(-np.logaddexp(0, self.gamma - u))

    def inverse(self, rate: Vector) -> Vector:
        """φ⁻¹(r) = γ + log(exp(r/β) − 1): the potential that a positive rate gives away."""
        x = rate / self.beta
        # Past 40, exp(x) − 1 is exp(x) to every digit, and would later overflow.
        return self.gamma + np.where(x > 40, x, np.log(np.expm1(np.minimum(x, 40))))
