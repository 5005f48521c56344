"""Hugging Face `datasets`: from the Hub, with a cache of plain arrays, or from a folder."""

import dataclasses
import hashlib
import json
import logging
import threading
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, RunError
from .._support.files import atomic_write, cache_folder
from .arrow import check_parquet_size, tables_from_splits
from .options import HUB_IDS
from .samples import Layout, Samples, Source
from .table import Table

log = logging.getLogger(__name__)

_CACHE_FORMAT = 1
_PATIENCE_SECONDS = 5


def read_hub(name: str, convert: Callable[[list[Table]], Source], variant: object) -> Source:
    """A named set, or `owner/name[:configuration]`. `variant` is all that `convert` depends on."""
    hub_id, _, configuration = HUB_IDS.get(name, name).partition(":")
    digest = hashlib.sha256(repr((name, variant)).encode()).hexdigest()[:16]
    path = cache_folder() / "data" / f"{Path(hub_id).name}-{digest}.v{_CACHE_FORMAT}.npz"
    if source := _read_cache(path):
        return source
    _check_hub(hub_id)
    splits = _load(name, lambda datasets: datasets.load_dataset(hub_id, configuration or None))
    # The named sets keep their numbered classes, so that they equal their IDX files.
    source = convert(tables_from_splits(name, splits, class_names=name not in HUB_IDS))
    try:
        _write_cache(path, source)
    except (OSError, RunError) as error:
        log.warning("The data could not be cached: %s", error)
    return source


def is_saved_dataset(folder: Path) -> bool:
    """Whether `save_to_disk` wrote this folder."""
    return (folder / "dataset_dict.json").is_file() or (folder / "state.json").is_file()


def read_dataset_folder(folder: Path) -> list[Table]:
    """A saved data set, or Parquet files laid out as on the Hub."""

    def load(datasets: Any) -> Any:
        if is_saved_dataset(folder):
            return datasets.load_from_disk(str(folder))
        for file in folder.rglob("*.parquet"):
            check_parquet_size(file)
        return datasets.load_dataset(str(folder.resolve()))

    return tables_from_splits(str(folder), _load(str(folder), load))


def _load(origin: str, load: Callable[[Any], Any]) -> Any:
    import datasets  # Slow to import, and not needed once the arrays are cached.

    try:
        return load(datasets)
    except InputError:
        raise
    except Exception as error:  # The library has no common base class for its errors.
        reason = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"{origin} could not be loaded: {reason:.300}") from error


def _check_hub(hub_id: str) -> None:
    """Ask once, with a deadline. `datasets` itself would retry for minutes."""
    import huggingface_hub

    outcome: list[Exception | None] = []

    def ask() -> None:
        try:
            huggingface_hub.HfApi().dataset_info(hub_id, timeout=_PATIENCE_SECONDS)
            outcome.append(None)
        except Exception as error:
            outcome.append(error)

    thread = threading.Thread(target=ask, daemon=True)  # A name look-up ignores timeouts.
    thread.start()
    thread.join(_PATIENCE_SECONDS)
    if outcome == [None]:
        return
    if outcome and isinstance(outcome[0], huggingface_hub.errors.RepositoryNotFoundError):
        raise InputError(
            f"{hub_id} is neither a local path nor a data set on the Hugging Face Hub that you "
            "may read. A private or gated one needs `hf auth login`."
        )
    raise InputError(
        f"The Hugging Face Hub cannot be reached, and {hub_id} is neither cached nor a local path. "
        "To work offline, give --dataset a local path, such as a folder with the four IDX files "
        "(train-images-idx3-ubyte.gz and so on)."
    )


def _write_cache(path: Path, source: Source) -> None:
    arrays, descriptions = {}, []
    for index, samples in enumerate(filter(None, (source.train, source.test))):
        fields = {field.name: getattr(samples, field.name) for field in dataclasses.fields(samples)}
        for name in ("inputs", "targets"):
            if (array := fields.pop(name)) is not None:
                arrays[f"{name}{index}"] = array
        descriptions.append(fields)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, description=json.dumps(descriptions), **arrays)


def _read_cache(path: Path) -> Source | None:
    """The cached arrays; None if there are none or they are damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            parts = [
                Samples(
                    fields["origin"],
                    stored[f"inputs{index}"],
                    stored.get(f"targets{index}"),
                    fields["pixels"],
                    tuple(fields["image_shape"]),
                    Layout(*map(tuple, fields["layout"])),
                )
                for index, fields in enumerate(json.loads(stored["description"].item()))
            ]
            return Source(*parts)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
