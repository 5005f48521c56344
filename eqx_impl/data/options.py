"""How to read, split and scale a data set."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import pydantic
from pydantic import Field, PositiveFloat

from .._support.flags import CommaSeparated, Flag, Names, Options

HUB_IDS = {
    "mnist": "ylecun/mnist",
    "fashion-mnist": "zalando-datasets/fashion_mnist",
    "cifar10": "uoft-cs/cifar10",
}
NAMED_SETS = ("digits", *HUB_IDS)
MISSING_MARKS = ("NA", "N/A", "#N/A", "NaN", "null", "?", ".")

Fraction = Annotated[float, Field(gt=0, lt=1)]


def _flag(text: str, metavar: str | None = None) -> Flag:
    """A setting for reading files, which arrays from Python have no use for."""
    return Flag(text, metavar, lambda values: "data" not in values)


def _binned(text: str, metavar: str, suffixes: str = "nwb|h5|hdf5?|he5") -> Flag:
    """A setting for recordings: NWB, or spike events in HDF5."""
    fits = re.compile(rf"\.({suffixes})(:.*)?$", re.I).search
    return Flag(text, metavar, lambda v: "data" not in v and bool(fits(v["dataset"])))


class DataOptions(Options):
    """The data flags of `disinhibit train`, with underscores for hyphens."""

    before_format_4: ClassVar[bool] = False  # These are for stored runs: see `_compat`.
    earlier_nwb_reader: ClassVar[Callable | None] = None
    raw_units: ClassVar[bool] = False
    uncorrected: ClassVar[bool] = False

    dataset: Annotated[
        str,
        Field(min_length=1),
        _flag(
            "digits, mnist, fashion-mnist, cifar10, a Hugging Face id, or a path: CSV, Excel, "
            "Parquet, .npz, .mat, HDF5, netCDF, NWB, or a folder of arrays, Parquet files or "
            "images. PATH:NAME chooses a sheet, or an NWB file's table of trials.",
            "NAME|PATH",
        ),
    ] = "digits"
    test_data: Annotated[
        str | None, _flag("A separate test set. [default: the data's own, or a split]", "PATH")
    ] = None
    target: Annotated[
        Names, _flag("Target columns or variables. [default: by the usual names]", "A,B,…")
    ] = ()
    features: Annotated[
        Names, _flag("Input columns or variables. [default: all other columns]", "A,B,…")
    ] = ()
    ignore: Annotated[Names, _flag("Columns to leave out. [default: none]", "A,B,…")] = ()
    group: Annotated[
        str | None,
        _flag("A column or array, such as the trial: no group is in two splits.", "NAME"),
    ] = None
    split: Annotated[
        Literal["random", "blocks"], Flag("blocks: hold out stretches of samples in time order.")
    ] = "random"
    window: Annotated[
        tuple[float, ...],
        CommaSeparated,
        _binned("NWB, spike events: seconds from --align. [default: the trials']", "START,STOP"),
    ] = ()
    align: Annotated[str, _binned("NWB: the trials' column of times that is 0.", "NAME", "nwb")] = (
        "start_time"
    )
    bin_width: Annotated[
        PositiveFloat | None, _binned("Divides that window. [default: one bin]", "SECONDS")
    ] = None
    frame_time: Annotated[
        PositiveFloat | None,
        Flag("Samples are sequences, and a stream shows each frame for this long.", "SECONDS"),
    ] = None
    task: Annotated[
        Literal["auto", "classification", "regression"], Flag("What the targets are.")
    ] = "auto"
    scaling: Annotated[
        Literal["auto", "pixels", "standard", "none"],
        Flag("Inputs to [0, 1], standardised, or as they are."),
    ] = "auto"
    channels: Annotated[
        Literal["auto", "first", "last", "none"],
        Flag(
            "Which axis of a sample holds its channels.",
            used=lambda values: any(map(values.get, ("conv", "augment", "frame_time"))),
        ),
    ] = "auto"
    missing: Annotated[
        Literal["fill", "drop", "refuse"],
        Flag("Fill a table's missing inputs, drop their rows, or stop."),
    ] = "fill"
    missing_marks: Annotated[
        Names, _flag("What stands for a missing value, besides an empty cell.", "A,B,…")
    ] = MISSING_MARKS
    header: Annotated[Literal["auto", "yes", "no"], _flag("Whether a table has a header row.")] = (
        "auto"
    )
    encoding: Annotated[
        str | None, _flag("A CSV file's code page, such as cp1250. [default: detected]", "NAME")
    ] = None
    decimal: Annotated[Literal["auto", "point", "comma"], _flag("A CSV file's decimal mark.")] = (
        "auto"
    )
    test_fraction: Annotated[
        Fraction, Flag("Share held out for testing, if there is no test set.")
    ] = 0.2
    validation_fraction: Annotated[
        Fraction, Flag("Share held out for validation, if there is no such set.")
    ] = 0.1
    seed: Annotated[int, Field(ge=0, lt=2**32), Flag("Seed of all random choices.")] = 0

    def needs(self) -> tuple[bool, ...]:
        """The fields of `encoding.Needs`, which only a model's settings know."""
        return ()

    @pydantic.field_validator("dataset", "test_data", mode="before")
    @classmethod
    def _accept_paths(cls, value: object) -> object:
        return os.fspath(value) if isinstance(value, os.PathLike) else value


def path_and_part(name: str, base: Path = Path()) -> tuple[Path, str] | None:
    """The file or folder that `path` or `path:part` names, if there is one."""
    for path, _, part in ((name, "", ""), name.rpartition(":")):
        if path and os.path.exists(found := base / Path(path).expanduser()):
            return found, part
    return None
