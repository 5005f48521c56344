"""Feedback weights that are learned from noise, without a Jacobian.

Noise ξ in the interneurons moves the output by Jξ. A controller that holds the output still
answers with c ∝ −Jξ, so the correlation ξcᵀ, which each feedback synapse can see, is ∝ −Jᵀ.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..activation import Matrix
from ..dynamics import Circuit, Controller, Network, State
from ..equilibrium import Equilibrium, Solver, closed_loop
from ..feedback import with_norm
from ..learning import Step


def trace_feedback(
    circuit: Circuit, network: Network, steady: list[State], traces: Sequence[Matrix], alpha: float
) -> list[list[Matrix]]:
    """Q is a stored trace, scaled to norm α. With traces that never learn, it is random."""
    return [[with_norm(trace, alpha) for trace in traces]] * len(steady)


def hold_still(
    circuit: Circuit,
    network: Network,
    inputs: Matrix,
    step: Step,
    noise: list[Matrix],
    solver: Solver,
    settle: Callable[..., Equilibrium] = closed_loop,
) -> list[Equilibrium]:
    """Settle each sample of a step again with noise, with its noise-free output as the target."""
    probes = []
    for n, (steady, _, _) in enumerate(step.open_loop):
        hold = Controller(steady.output, step.controller[n].feedback, [xi[n] for xi in noise])
        probes.append(
            settle(circuit._replace(loss="mse"), network, inputs[n], hold, steady, solver)
        )
    return probes


def learn_feedback(trace: Matrix, noise: Matrix, control: Matrix, decay: float) -> Matrix:
    """Move a trace towards a batch's correlation ξcᵀ, per unit of noise power."""
    correlation = np.mean([np.outer(xi, c) for xi, c in zip(noise, control, strict=True)], axis=0)
    return trace + decay * (correlation / np.mean(noise**2) - trace)
