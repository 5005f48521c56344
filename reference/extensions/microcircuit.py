"""A layer of any cell types. All that it needs is what each population sends, and how it moves.

`exc` drives the next layer, and the feedback current q has the size of `inh`, or else of `exc`.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..activation import Matrix, Vector
from ..dynamics import Circuit
from ..equilibrium import find_root
from .assembly import Assembly

Cells = dict[str, Vector]


class Microcircuit(NamedTuple):
    """Each population's size and τ, its rates from u, and τ du/dt from u, r, a and q.

    `fire` gives the potentials after any resets, and the spikes. `noise` has the standard deviation
    of a potential that only leaks, and `refractory` the seconds for which a spike holds a cell.
    """

    sizes: dict[str, int]
    taus: dict[str, float | Vector]
    rates: Callable[[Cells], Cells]
    change: Callable[[Cells, Cells, Vector, Vector], Cells]
    fire: Callable[[Cells], tuple[Cells, Cells]] = lambda u: (u, {})
    noise: Mapping[str, float] = {}
    refractory: Mapping[str, float] = {}


def pairs(circuit: Circuit, cells: int, assembly: Assembly = Assembly()) -> Microcircuit:
    """The paper's layer, or one of assemblies."""

    def rates(u: Cells) -> Cells:
        return {"exc": circuit.excitatory.rate(u["exc"]), "inh": circuit.inhibitory.rate(u["inh"])}

    def change(u: Cells, r: Cells, drive: Vector, current: Vector) -> Cells:
        mean = assembly.mean(r["exc"])
        return {
            "exc": -u["exc"] + drive + assembly.spread(assembly.kappa * mean - r["inh"]),
            "inh": -u["inh"] + mean - current,
        }

    sizes = {"exc": cells, "inh": cells // assembly.size}
    return Microcircuit(sizes, {"exc": circuit.tau_exc, "inh": circuit.tau_inh}, rates, change)


def with_vip(inner: Microcircuit, resting: float, tau: float = 0.005) -> Microcircuit:
    """The feedback excites a VIP cell, which inhibits the interneuron.

    A rate cannot be negative, so the cell carries q as a departure from its resting rate v₀:

        τV duⱽ/dt = −uⱽ + q,   rⱽ = max(v₀ + uⱽ, 0),   and the interneuron loses rⱽ − v₀.
    """

    def rates(u: Cells) -> Cells:
        return inner.rates(u) | {"vip": np.maximum(resting + u["vip"], 0)}

    def change(u: Cells, r: Cells, drive: Vector, current: Vector) -> Cells:
        return inner.change(u, r, drive, r["vip"] - resting) | {"vip": -u["vip"] + current}

    sizes = inner.sizes | {"vip": inner.sizes.get("inh", inner.sizes["exc"])}
    return inner._replace(sizes=sizes, taus=inner.taus | {"vip": tau}, rates=rates, change=change)


def steady_state(layer: Microcircuit, drive: Vector, current: Vector) -> tuple[Cells, bool]:
    """The potentials at which nothing moves, and whether they were found.

    >>> u, _ = steady_state(pairs(Circuit(), 1), drive=np.array([20.0]), current=np.zeros(1))
    >>> u["exc"].round(3).tolist()
    [10.0]
    """
    ends = np.cumsum(list(layer.sizes.values()))

    def named(flat: Vector) -> Cells:
        return dict(zip(layer.sizes, np.split(flat, ends[:-1]), strict=True))

    def surplus(flat: Vector) -> Vector:
        change = layer.change(named(flat), layer.rates(named(flat)), drive, current)
        return -np.concatenate([change[name] for name in layer.sizes])

    root, found = find_root(surplus, ends[-1], tolerance=1e-12 * (1 + np.abs(drive).max()))
    return named(root), found


def gains(layer: Microcircuit, drive: Vector, nudge: float = 1e-4) -> tuple[Matrix, Matrix]:
    """How the steady rᴱ answers the drive, ∂rᴱ/∂a, and the interneurons, −∂rᴱ/∂q."""
    none = np.zeros(layer.sizes.get("inh", len(drive)))

    def answer(more: Vector, current: Vector) -> Vector:
        up, down = (steady_state(layer, drive + s * more, s * current)[0] for s in (nudge, -nudge))
        return (layer.rates(up)["exc"] - layer.rates(down)["exc"]) / (2 * nudge)

    return (
        np.column_stack([answer(unit, none) for unit in np.eye(len(drive))]),
        np.column_stack([answer(0 * drive, -unit) for unit in np.eye(len(none))]),
    )
