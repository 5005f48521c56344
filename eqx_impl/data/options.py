"""How to read, split and scale a data set."""

import os
from typing import Annotated, Literal

import pydantic
from pydantic import Field

from .._support.options import Flag, Names, Options

HUB_IDS = {"mnist": "ylecun/mnist", "fashion-mnist": "zalando-datasets/fashion_mnist"}
NAMED_SETS = ("digits", *HUB_IDS)

Fraction = Annotated[float, Field(gt=0, lt=1)]


class DataOptions(Options):
    """The data flags of `disinhibit train`, with underscores for hyphens."""

    dataset: Annotated[
        str,
        Field(min_length=1),
        Flag(
            "digits, mnist, fashion-mnist, a Hugging Face id, or a path: CSV, TSV, Parquet, .npz, "
            "or a folder of IDX files, of images by class or of a saved data set.",
            "NAME|PATH",
        ),
    ] = "digits"
    test_data: Annotated[
        str | None, Flag("A separate test set. [default: the data's own, or a split]", "PATH")
    ] = None
    target: Annotated[
        Names, Flag("Target columns, by name or number. [default: by the usual names]", "A,B,…")
    ] = ()
    features: Annotated[
        Names, Flag("Input columns, or the image column. [default: all others]", "A,B,…")
    ] = ()
    ignore: Annotated[Names, Flag("Columns to leave out. [default: none]", "A,B,…")] = ()
    task: Annotated[
        Literal["auto", "classification", "regression"], Flag("What the targets are.")
    ] = "auto"
    scaling: Annotated[
        Literal["auto", "pixels", "standard", "none"],
        Flag("Inputs to [0, 1], standardised, or as they are."),
    ] = "auto"
    header: Annotated[Literal["auto", "yes", "no"], Flag("Whether a table has a header row.")] = (
        "auto"
    )
    encoding: Annotated[
        str | None, Flag("A CSV file's code page, such as cp1250. [default: detected]", "NAME")
    ] = None
    decimal: Annotated[Literal["auto", "point", "comma"], Flag("A CSV file's decimal mark.")] = (
        "auto"
    )
    test_fraction: Annotated[
        Fraction, Flag("Share held out for testing, if there is no test set.")
    ] = 0.2
    validation_fraction: Annotated[
        Fraction, Flag("Share of the training set held out for validation.")
    ] = 0.1
    seed: Annotated[int, Field(ge=0, lt=2**32), Flag("Seed of all random choices.")] = 0

    @pydantic.field_validator("dataset", "test_data", mode="before")
    @classmethod
    def _accept_paths(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value
