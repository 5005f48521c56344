"""Cells that talk in spikes. Each integrates its rate, and fires whenever that reaches 1.

    dv/dt = 10 Hz · φ(u),     τs dr/dt = −r + Σ δ(t − t_spike) / 10 Hz

What other cells receive is r: the spikes, filtered by a synapse.
"""

from collections.abc import Sequence

import numpy as np

from ..activation import Vector
from .microcircuit import Cells, Microcircuit

HERTZ, INPUT_HERTZ, TAU_SYNAPSE = 10.0, 100.0, 0.01


def with_spikes(inner: Microcircuit, spiking: Sequence[str]) -> Microcircuit:
    """Each of the `spiking` populations gets a phase v and a synapse r."""

    def rates(u: Cells) -> Cells:
        r = inner.rates(u)
        for name in spiking:
            r[f"{name}_firing"], r[name] = r[name], u[f"{name}_synapse"]
        return r

    def change(u: Cells, r: Cells, drive: Vector, current: Vector) -> Cells:
        changes = inner.change(u, r, drive, current)
        for name in spiking:
            changes[f"{name}_phase"] = r[f"{name}_firing"]
            changes[f"{name}_synapse"] = -u[f"{name}_synapse"]
        return changes

    def fire(u: Cells) -> tuple[Cells, Cells]:
        u, spikes = inner.fire(u)
        for name in spiking:
            spikes[name], u[f"{name}_phase"] = np.divmod(u[f"{name}_phase"], 1)
            u[f"{name}_synapse"] += spikes[name] / (HERTZ * TAU_SYNAPSE)
        return u, spikes

    taus = dict(inner.taus)
    for name in spiking:
        taus |= {f"{name}_phase": 1 / HERTZ, f"{name}_synapse": TAU_SYNAPSE}
    return inner._replace(taus=taus, rates=rates, change=change, fire=fire)


def advanced_inputs(
    cells: Cells, inputs: Vector, dt: float, uniform: Vector | None = None
) -> Cells:
    """Input cells one step later. They fire at 100 Hz times their value, which arrives on average:

    >>> states = [{"phase": np.zeros(1), "synapse": np.zeros(1)}]
    >>> for _ in range(2000):
    ...     states.append(advanced_inputs(states[-1], np.array([0.5]), dt=0.001))
    >>> round(float(np.mean([state["synapse"] for state in states[1001:]])), 2)
    0.5

    A Poisson cell forgets its phase: in each step that is a new `uniform` random number.
    """
    start = cells["phase"] if uniform is None else uniform
    spikes, phase = np.divmod(start + dt * INPUT_HERTZ * inputs, 1)
    change = spikes / INPUT_HERTZ - dt * cells["synapse"]
    return {"phase": phase, "synapse": cells["synapse"] + change / TAU_SYNAPSE}
