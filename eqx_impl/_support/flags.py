"""Settings that are declared once: type, range, default, help, and when they have an effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Self

import pydantic
from pydantic import BeforeValidator

from .errors import InputError, first_problem

Values = dict[str, Any]  # Settings by name, as a file or a command line gives them.
Condition = Callable[[Values], bool]


@dataclass(frozen=True)
class Flag:
    """A setting's help. `used` tells from all the settings whether this one has an effect."""

    help: str
    metavar: str | None = None
    used: Condition = lambda settings: True


def _as_sequence(value: object) -> object:
    """Let `a,b` and a single value stand for a list."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")] if value else []
    return [value] if isinstance(value, int) else value


CommaSeparated = BeforeValidator(_as_sequence)
Names = Annotated[tuple[str, ...], CommaSeparated]


class Options(pydantic.BaseModel):
    """Immutable named values. A wrong or unknown one raises `InputError`."""

    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )

    def __init__(self, /, **values: object) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(first_problem(error, type(self).model_fields)) from None

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _refuse_true_as_one(cls, value: object, info: pydantic.ValidationInfo) -> object:
        if cls.model_fields[str(info.field_name)].annotation is bool:
            return value
        if any(isinstance(v, bool) for v in (value if isinstance(value, list) else [value])):
            raise ValueError("true or false makes no sense here")
        return value

    @classmethod
    def flag(cls, name: str) -> Flag:
        """How a setting was declared."""
        return next(part for part in cls.model_fields[name].metadata if isinstance(part, Flag))

    def replace(self, /, **changes: object) -> Self:
        """A copy with some values changed, checked like the original."""
        return type(self)(**{**self.model_dump(), **changes})
