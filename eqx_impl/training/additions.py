"""Four additions that let a stream learn across time. Setting a number of one switches it on."""

from typing import Annotated, NamedTuple

from jaxtyping import PyTree
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from .._support.errors import InputError
from .._support.flags import Options
from ..cells.unequal import UnequalTimeConstants
from ..rules.eligibility import Eligibility
from ..runs.settings import Settings


# A run stores only the numbers that were set, so these defaults must stay as they are.
class _Delays(Options):
    count: PositiveInt = 12
    spacing: PositiveFloat = 0.01


class _Eligibility(Options):
    tau: NonNegativeFloat = 0.4
    lag: PositiveFloat = 2 / 3


class _Readout(Options):
    tau: NonNegativeFloat = 0.4


class _TimeConstants(Options):
    slowest: NonNegativeFloat = 1.0
    groups: Annotated[int, Field(ge=2)] = 8


_NUMBERS: dict[str, type[Options]] = {
    "delays": _Delays,
    "eligibility": _Eligibility,
    "readout": _Readout,
    "time_constants": _TimeConstants,
}
KEYS = {f"{part}.{name}" for part, kind in _NUMBERS.items() for name in kind.model_fields}


class Additions(NamedTuple):
    """Each is None if it is off, as with one delay, or with a time constant of 0."""

    delays: _Delays | None
    eligibility: Eligibility | None
    tau_readout: float | None
    time_constants: _TimeConstants | None

    @classmethod
    def of(cls, settings: Settings) -> "Additions":
        """From the settings' `numbers`."""
        delays, trace, readout, cells = (_numbers(settings, part) for part in _NUMBERS)
        found = cls(
            delays if delays and delays.count > 1 else None,
            Eligibility(trace.tau, trace.lag) if trace and trace.tau else None,
            readout.tau if readout and readout.tau else None,
            cells if cells and cells.slowest else None,
        )
        if found.time_constants and cells.slowest < settings.tau_exc:
            raise InputError(
                f"time_constants.slowest must not be below tau_exc, {settings.tau_exc:g} s."
            )
        return found

    def switched_on(self) -> list[str]:
        """Their names."""
        return [part for part, is_on in zip(_NUMBERS, self, strict=True) if is_on]

    def with_time_constants(self, cells: PyTree) -> PyTree:
        """A microcircuit with them, if they are unequal."""
        if self.time_constants is None:
            return cells
        return UnequalTimeConstants(cells, **self.time_constants.model_dump())


def _numbers(settings: Settings, part: str) -> PyTree:
    numbers, names = dict(settings.numbers), _NUMBERS[part].model_fields
    given = {name: numbers[key] for name in names if (key := f"{part}.{name}") in numbers}
    try:
        return _NUMBERS[part](**given) if given else None
    except InputError as error:
        raise InputError(f"{part}.{error}") from None
