"""A protocol as arrays, for one circuit: a function from the time to a `Stimulus`."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .._support.errors import InputError, did_you_mean, listed
from ..dynamics import Inputs, Outputs, drive
from .protocol import Electrode, Protocol, Stretch
from .system import Stimulus, System, by_name

Sizes = Sequence[dict[str, int]]


class _Entry(NamedTuple):
    stretch: Stretch
    cells: np.ndarray
    values: Sequence[float]


class Switches(NamedTuple):
    """Each is on from its start until before its stop, and then gives some cells a waveform."""

    starts: Float[np.ndarray, " switches"]
    stops: Float[np.ndarray, " switches"]
    speeds: Float[np.ndarray, " switches"]  # Points of the waveform in a second.
    waveforms: Float[np.ndarray, "switches points"]
    cells: Float[np.ndarray, "switches cells"]

    @classmethod
    def of(cls, entries: Sequence[_Entry], protocol: Protocol, dtype: DTypeLike) -> "Switches":
        """What lasts until the end is still on when the end is recorded."""
        starts, stops = np.array([protocol.ends(entry.stretch) for entry in entries]).T
        points = np.array([len(entry.values) for entry in entries])
        waveforms = [np.pad(e.values, (0, points.max() - len(e.values)), "edge") for e in entries]
        speeds = (points - 1) / (stops - starts)
        stops[stops == protocol.ends(Stretch())[1]] = np.inf
        arrays = starts, stops, speeds, waveforms, [entry.cells for entry in entries]
        return cls(*(np.array(x, dtype) for x in arrays))

    def at(self, t: ArrayLike) -> tuple[Array, Array]:
        """For each cell, whether a switch is on, and the sum of the values."""
        on = jnp.less_equal(self.starts, t) & jnp.less(t, self.stops)
        values, points = jnp.asarray(self.waveforms[:, 0]), self.waveforms.shape[1]
        if points > 1:
            place = jnp.subtract(t, self.starts) * self.speeds
            before = jnp.clip(place.astype(int), 0, points - 2)
            pair = jnp.take_along_axis(self.waveforms, before[:, None] + jnp.arange(2), axis=1)
            values = pair[:, 0] + (place - before) * (pair[:, 1] - pair[:, 0])
        reached = on[:, None] & (self.cells > 0)
        return reached.any(axis=0), jnp.where(reached, values[:, None], 0).sum(axis=0)


class Schedule(NamedTuple):
    """The electrodes by the name of their cells, and the times of control and of plasticity."""

    currents: dict[str, Switches]
    variances: dict[str, Switches]
    clamps: dict[str, Switches]
    control: Switches | None = None
    plasticity: Switches | None = None

    def stimulus(self, t: ArrayLike, inputs: Inputs, targets: Outputs | None = None) -> Stimulus:
        """What is done at the time `t`. Without times of control, it is on if there are targets."""
        return Stimulus(
            inputs,
            targets,
            self.control.at(t)[0][0] if self.control else True,
            {name: switches.at(t)[1] for name, switches in self.currents.items()},
            {name: jnp.sqrt(switches.at(t)[1]) for name, switches in self.variances.items()},
            {name: jnp.where(*switches.at(t), jnp.nan) for name, switches in self.clamps.items()},
        )

    def constant_drive(self, system: System, inputs: Inputs) -> Array | None:
        """The first layer's drive, if the inputs reach it unchanged at all times."""
        if system.afferents or "input" in self.clamps:
            return None
        return drive(system.circuit, system.network, 0, inputs)


NO_SCHEDULE = Schedule({}, {}, {})


def make_schedule(protocol: Protocol, sizes: Sizes, inputs: int, dtype: DTypeLike) -> Schedule:
    """For layers whose populations have these sizes, above that many inputs."""
    currents, variances, clamps = (dict[str, list[_Entry]]() for _ in range(3))
    for number, injection in enumerate(protocol.stimulate, 1):
        if injection.population == "input":
            raise InputError(f"stimulate {number}: the inputs have no potential. Clamp them.")
        for name, cells in _reached(f"stimulate {number}", injection, sizes, inputs).items():
            if injection.current is not None:
                currents.setdefault(name, []).append(_Entry(injection, cells, injection.current))
            if injection.noise:
                variances.setdefault(name, []).append(
                    _Entry(injection, cells, [injection.noise**2])
                )
    for number, clamp in enumerate(protocol.clamp, 1):
        for name, cells in _reached(f"clamp {number}", clamp, sizes, inputs).items():
            clamps.setdefault(name, []).append(_Entry(clamp, cells, [clamp.rate]))
    _refuse_overlaps(protocol, clamps)

    def switches(entries: Sequence[_Entry]) -> Switches:
        return Switches.of(entries, protocol, dtype)

    def gate(stretches: Sequence[Stretch]) -> Switches | None:
        return switches([_Entry(one, np.ones(1), [1]) for one in stretches]) if stretches else None

    return Schedule(
        {name: switches(entries) for name, entries in currents.items()},
        {name: switches(entries) for name, entries in variances.items()},
        {name: switches(entries) for name, entries in clamps.items()},
        gate(protocol.control),
        gate(protocol.plasticity),
    )


def _refuse_overlaps(protocol: Protocol, clamps: dict[str, list[_Entry]]) -> None:
    for name, entries in clamps.items():
        for one, other in combinations(entries, 2):
            starts, stops = zip(
                protocol.ends(one.stretch), protocol.ends(other.stretch), strict=True
            )
            if max(starts) < min(stops) and (one.cells & other.cells).any():
                raise InputError(
                    f"Two clamps hold the same cells of {name!r} at {max(starts):g} s."
                )


def _reached(label: str, electrode: Electrode, sizes: Sizes, inputs: int) -> dict[str, np.ndarray]:
    """A mask of the electrode's cells, for each layer's population that it reaches."""
    population, layer = electrode.population, electrode.layer
    if layer is not None and not 1 <= layer <= len(sizes):
        raise InputError(
            f"{label}: there is no layer {layer}. Layers count from 1 to {len(sizes)}."
        )
    chosen = [own if layer in (None, n) else {} for n, own in enumerate(sizes, 1)]
    found = by_name([{population: own[population]} if population in own else {} for own in chosen])
    if not found and population == "input" and layer in (None, 1):
        found = {"input": inputs}
    if not found:
        known = dict.fromkeys(name for own in chosen for name in own)
        hint = did_you_mean(population.lower(), [*known, "input"])
        raise InputError(f"{label}: no population {population!r}, only {listed(known)}.{hint}")
    for name, size in found.items():
        if max(electrode.cells or [0]) >= size:
            raise InputError(f"{label}: {name!r} has the cells 0 to {size - 1}.")
    return {
        name: np.isin(np.arange(size), electrode.cells or np.arange(size))
        for name, size in found.items()
    }
