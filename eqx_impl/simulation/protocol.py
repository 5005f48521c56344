"""An experiment as a user writes it down. Times are in seconds."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import Field, StrictInt

from .._support.errors import InputError, first_problem
from .._support.files import check_format, read_document

FORMAT = 1
DECIMALS = 9  # Times that agree to a nanosecond are the same.

Number = Annotated[float, Field(strict=True)]
Seconds = Annotated[Number, Field(ge=1e-6)]
Indices = Annotated[tuple[Annotated[StrictInt, Field(ge=0)], ...], Field(min_length=1)]


class _Table(pydantic.BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    pass


class Stretch(_Table, frozen=True):
    """From `start` until just before `stop`; by default, throughout."""

    start: Number = 0
    stop: Number | None = None


class Electrode(Stretch, frozen=True):
    """Some `cells`, counted from 0, of a `layer`, counted from 1. By default, all of either."""

    population: str
    layer: StrictInt | None = None
    cells: Indices | None = None


class Stimulus(Electrode, frozen=True):
    """A current that is added to the right-hand side of τ du/dt."""

    value: Number = Field(alias="current")


class Clamp(Electrode, frozen=True):
    """Holds the rate that the cells send. Their potentials move on."""

    value: Number = Field(alias="rate", ge=0)


class Record(_Table, frozen=True):
    """What is recorded, and how often. By default, all rates."""

    every: Seconds = 0.001
    variables: tuple[str, ...] | None = None


class Protocol(_Table, frozen=True):
    """Without a `step`, the integration is adaptive."""

    format: int = FORMAT
    samples: Indices = (0,)
    duration: Seconds
    step: Seconds | None = None
    tau_weights: Seconds = 60.0
    stimulate: tuple[Stimulus, ...] = ()
    clamp: tuple[Clamp, ...] = ()
    control: tuple[Stretch, ...] = ()
    plasticity: tuple[Stretch, ...] = ()
    record: Record = Record()

    @pydantic.field_validator("stimulate", "clamp", "control", "plasticity", mode="before")
    @classmethod
    def _one_table_for_many(cls, value: object) -> object:
        return [value] if isinstance(value, Mapping) else value

    @pydantic.model_validator(mode="after")
    def _check_times(self) -> Self:
        for name, stretch in self.stretches():
            start, stop = self.ends(stretch)
            if not 0 <= start < stop <= round(self.duration, DECIMALS):
                raise InputError(
                    f"{name} lasts from {start:g} to {stop:g} s. It must start before it stops, "
                    f"within the duration of {self.duration:g} s."
                )
        return self

    def stretches(self) -> list[tuple[str, Stretch]]:
        """All that starts and stops, each with a name for messages."""
        kinds = ("stimulate", "clamp", "control", "plasticity")
        return [(f"{k} {n}", one) for k in kinds for n, one in enumerate(getattr(self, k), 1)]

    def ends(self, stretch: Stretch) -> tuple[float, float]:
        """When it starts and stops."""
        stop = self.duration if stretch.stop is None else stretch.stop
        return float(np.round(stretch.start, DECIMALS)), float(np.round(stop, DECIMALS))

    @property
    def records(self) -> int:
        """How many times are recorded."""
        return int(self.duration / self.record.every + 1e-6) + 1

    def times(self, spiking: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The times that are recorded; and those with all others at which something changes."""
        steps = np.arange(0, self.duration, self.step) if spiking else np.zeros(0)
        recorded = np.minimum(np.arange(self.records) * self.record.every, self.duration)
        edges = [time for _, stretch in self.stretches() for time in self.ends(stretch)]
        marks = np.concatenate([recorded, edges, steps, [self.duration]])
        return recorded.round(DECIMALS), np.unique(marks.round(DECIMALS))


def read_protocol(protocol: str | Path | Mapping[str, Any]) -> Protocol:
    """From a TOML file, or from a dictionary with the same keys."""
    name = "The protocol" if isinstance(protocol, Mapping) else protocol
    document = protocol if isinstance(protocol, Mapping) else read_document(Path(protocol))
    check_format(Path(name), document.get("format", FORMAT), FORMAT)
    try:
        return Protocol.model_validate(document)
    except pydantic.ValidationError as error:
        keys = [*Protocol.model_fields, *Electrode.model_fields, *Record.model_fields]
        raise InputError(f"{name}: {first_problem(error, [*keys, 'current', 'rate'])}") from None
