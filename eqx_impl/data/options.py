"""How to read, split and scale a data set."""

import os
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from .._support.errors import InputError, first_problem

HUB_IDS = {"mnist": "ylecun/mnist", "fashion-mnist": "zalando-datasets/fashion_mnist"}
NAMED_SETS = ("digits", *HUB_IDS)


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

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(first_problem(error, type(self).model_fields)) from None

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _refuse_true_as_one(cls, value: object) -> object:
        if any(isinstance(v, bool) for v in (value if isinstance(value, list) else [value])):
            raise ValueError("true or false makes no sense here")
        return value

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some values changed, checked like the original."""
        return type(self)(**{**self.model_dump(), **changes})


class DataOptions(Options):
    """The data flags of `disinhibit train`, with underscores for hyphens."""

    dataset: str = Field(default="digits", min_length=1)
    test_data: str | None = None
    target: Names = ()
    features: Names = ()
    ignore: Names = ()
    task: Literal["auto", "classification", "regression"] = "auto"
    scaling: Literal["auto", "pixels", "standard", "none"] = "auto"
    header: Literal["auto", "yes", "no"] = "auto"
    encoding: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    test_fraction: float = Field(default=0.2, gt=0, lt=1)
    validation_fraction: float = Field(default=0.1, gt=0, lt=1)
    seed: int = Field(default=0, ge=0, lt=2**32)

    @pydantic.field_validator("dataset", "test_data", mode="before")
    @classmethod
    def _accept_paths(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value
