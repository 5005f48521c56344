"""A protocol as arrays, for one circuit: intervals within which nothing is switched."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg import einsum
from .._support.errors import InputError, did_you_mean, listed
from .protocol import Clamp, Protocol, Stimulus, Stretch

Sizes = Sequence[dict[str, int]]


class Switches(NamedTuple):
    """Each is on from one interval until before another, and then gives some cells a value."""

    intervals: Int[np.ndarray, "switches 2"]
    cells: Float[np.ndarray, "switches cells"]
    values: Float[np.ndarray, " switches"]

    def at(self, interval: Array) -> tuple[Array, Array]:
        """For each cell, whether a switch is on, and the sum of the values."""
        on = (self.intervals[:, 0] <= interval) & (interval < self.intervals[:, 1])
        count, total = einsum("ks,sc->kc", jnp.stack([on, on * self.values]), self.cells)
        return count > 0, total


class Schedule(NamedTuple):
    """The last interval has no length: it only records the end."""

    lengths: Float[np.ndarray, " intervals"]
    stimuli: list[dict[str, Switches]]
    clamps: list[dict[str, Switches]]
    control: Switches
    plasticity: Switches


def make_schedule(protocol: Protocol, sizes: Sizes, dtype: Any, spiking: bool = False) -> Schedule:
    """For layers whose populations have these sizes."""
    marks = protocol.times(spiking)[1]

    def switches(each: Sequence[tuple[Stretch, np.ndarray, float]], size: int) -> Switches:
        intervals = np.searchsorted(marks, [protocol.ends(one[0]) for one in each]).reshape(-1, 2)
        intervals[:, 1] += intervals[:, 1] == len(marks) - 1
        cells = np.array([one[1] for one in each], dtype).reshape(-1, size)
        return Switches(intervals, cells, np.array([one[2] for one in each], dtype))

    def by_population(kind: str) -> list[dict[str, Switches]]:
        layers: list[dict[str, list[Any]]] = [{} for _ in sizes]
        for number, electrode in enumerate(getattr(protocol, kind), 1):
            for layer, cells in reached(f"{kind} {number}", electrode, sizes).items():
                entry = electrode, cells, electrode.value
                layers[layer].setdefault(electrode.population, []).append(entry)
        return [{n: switches(e, len(e[0][1])) for n, e in layer.items()} for layer in layers]

    clamps = by_population("clamp")
    for name, held in (item for layer in clamps for item in layer.items()):
        for (a, cells), (b, others) in combinations(zip(*held[:2], strict=True), 2):
            if a[0] < b[1] and b[0] < a[1] and cells @ others:
                time = marks[max(a[0], b[0])]
                raise InputError(f"Two clamps hold the same cells of {name!r} at {time:g} s.")
    gates = (
        switches([(stretch, np.ones(1), 1) for stretch in stretches], 1)
        for stretches in (protocol.control, protocol.plasticity)
    )
    lengths = np.diff(marks, append=marks[-1]).astype(dtype)
    return Schedule(lengths, by_population("stimulate"), clamps, *gates)


def reached(name: str, electrode: Stimulus | Clamp, sizes: Sizes) -> dict[int, np.ndarray]:
    """A mask of the electrode's cells in each layer, from 0, that it reaches."""
    if electrode.layer is not None and not 1 <= electrode.layer <= len(sizes):
        raise InputError(
            f"{name}: there is no layer {electrode.layer}. Layers count from 1 to {len(sizes)}."
        )
    layers = range(len(sizes)) if electrode.layer is None else [electrode.layer - 1]
    known, population = dict.fromkeys(n for i in layers for n in sizes[i]), electrode.population
    if population not in known:
        hint = did_you_mean(population.lower(), known)
        raise InputError(f"{name}: no population {population!r}, only {listed(known)}.{hint}")
    masks = {}
    for layer in (i for i in layers if population in sizes[i]):
        size = sizes[layer][population]
        if max(electrode.cells or [0]) >= size:
            raise InputError(
                f"{name}: {population!r} of layer {layer + 1} has the cells 0 to {size - 1}."
            )
        masks[layer] = np.isin(np.arange(size), electrode.cells or np.arange(size))
    return masks
