"""Feedback without a Jacobian: control descends layer by layer, through weights B of its own.

    q_last = α pool(B_outᵀ c),     qᵢ = pool(Bᵢ₊₁ᵀ [spread(qᵢ₊₁) ⊙ φE′(uᴱᵢ₊₁)])

B joins the same two cells as W, the other way round. So it can form the same Hebbian product
without seeing W. If both also decay by λ, B − W shrinks by 1 − λ in each step (Kolen and Pollack,
1994). Convolutions and Dale's law are cases of this, with B unrolled or signed as W is.
"""

import numpy as np

from ..activation import Matrix
from ..dynamics import Circuit, State
from ..plasticity import Activity, Rule
from .assembly import Assembly


def layered_feedback(
    circuit: Circuit,
    backward: list[Matrix],
    steady: State,
    alpha: float = 1.0,
    assembly: Assembly = Assembly(),
) -> list[Matrix]:
    """Each layer's Q for one sample. `backward` has a B for each W above the first, then B_out."""
    feedback, signal = [], alpha * np.eye(len(steady.output))
    for b, u_exc in zip(backward[::-1], steady.u_exc[::-1], strict=True):
        feedback.append(np.column_stack([assembly.mean(column) for column in signal.T @ b]))
        signal = circuit.excitatory.slope(u_exc)[:, None] * assembly.spread(feedback[-1])
    return feedback[::-1]


def backward_change(circuit: Circuit, rule: Rule, above: Activity, b: Matrix) -> Matrix:
    """ΔB is the rule of the layer above, at a synapse whose own weight is B."""
    return rule(circuit, above._replace(weights=b))[0]


def decayed(weights: Matrix, change: Matrix, decay: float) -> Matrix:
    """The step of W and of B alike.

    >>> w, b, change = np.array([1.0]), np.array([-1.0]), np.array([7.0])
    >>> (decayed(w, change, 0.25) - decayed(b, change, 0.25)).tolist()
    [1.5]
    """
    return (1 - decay) * weights + change
