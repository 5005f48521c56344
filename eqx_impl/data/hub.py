"""Hugging Face `datasets`: from the Hub, or from a folder. The library does the work."""

import json
import re
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from .._support.errors import InputError
from .._support.files import cache_folder, make_folder
from .arrow import check_parquet_size, parquet_files, table_from_arrow
from .options import HUB_IDS
from .samples import check_size
from .splits import by_role
from .table import Table

HUB_ID = re.compile(r"(\w[\w.-]*/[\w.-]+)(?::([\w.-]+))?(?:@([\w.-]+))?")

_BUSY = (429, 500, 502, 503, 504)
_OFFLINE = (
    "To work offline, give --dataset a local path, such as a folder with the four IDX files "
    "(train-images-idx3-ubyte.gz and so on)."
)


def read_hub(name: str) -> tuple[dict[str, Table], str]:
    """The tables and revision of a named set, or of `owner/name[:configuration][@revision]`.

    It is saved on first use, and needs no network afterwards.
    """
    full = HUB_IDS.get(name, name)
    folder = cache_folder() / "hub" / quote(full, safe="")
    if not folder.exists():
        make_folder(folder.parent)
        with _explaining(full), tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            _download(full, Path(scratch))
            with suppress(OSError):  # Another process was quicker.
                Path(scratch, "saved").rename(folder)
    try:
        # The named sets keep their numbered classes, so that they equal their IDX files.
        tables = read_dataset_folder(folder, name, class_names=name not in HUB_IDS)
        return tables, json.loads((folder / "revision.json").read_text())["revision"]
    except (InputError, OSError, ValueError) as error:
        raise InputError(f"{error} If the saved copy is damaged, delete {folder}.") from error


def is_dataset_folder(folder: Path) -> bool:
    """Whether `save_to_disk` wrote this folder, or its card says which files make each split."""
    card = folder / "README.md"
    return _is_saved(folder) or (card.is_file() and b"\nconfigs:" in card.read_bytes()[: 2**20])


def read_dataset_folder(
    folder: Path, origin: str = "", class_names: bool = True
) -> dict[str, Table]:
    """A table for each role."""
    import datasets  # Slow to import.

    origin = origin or str(folder)
    with _explaining(origin):
        if _is_saved(folder):
            splits = datasets.load_from_disk(str(folder))
        else:
            check_parquet_size(folder, parquet_files(folder))
            splits = datasets.load_dataset(str(folder.resolve()))
    splits, tables = splits if isinstance(splits, Mapping) else {"train": splits}, {}
    for role, name in by_role(origin, list(map(str, splits))).items():
        check_size(origin, splits[name].shape)
        table = table_from_arrow(
            f"{origin} ({name})", splits[name].with_format("arrow")[:], class_names
        )
        tables[role] = replace(table, folder=folder)
    return tables


def _is_saved(folder: Path) -> bool:
    return (folder / "dataset_dict.json").is_file() or (folder / "state.json").is_file()


def _download(name: str, scratch: Path) -> None:
    """Save the splits that have a role, with their images inside, as `scratch/saved`."""
    import datasets
    from huggingface_hub import constants, utils

    hub_id, configuration, revision = HUB_ID.fullmatch(name).groups()  # type: ignore[union-attr]
    # Asked first and briefly, since `datasets` hides why a request failed and retries for minutes.
    answer = utils.http_backoff(
        "GET",
        f"{constants.ENDPOINT}/api/datasets/{hub_id}" + f"/revision/{revision}" * bool(revision),
        headers=utils.build_hf_headers(),
        timeout=constants.HF_HUB_ETAG_TIMEOUT,
        max_retries=3,
        base_wait_time=0.5,
        retry_on_status_codes=_BUSY,
    )
    utils.hf_raise_for_status(answer)
    hub_id, revision = answer.json().get("id", hub_id), answer.json()["sha"]
    builder = datasets.load_dataset_builder(
        hub_id, configuration, revision=revision, cache_dir=str(scratch)
    )
    files = builder.config.data_files
    used = list(by_role(name, list(map(str, files))).values())
    builder.config.data_files = type(files)({split: files[split] for split in used})
    builder.download_and_prepare(verification_mode="no_checks")
    splits = {s: _with_local_images(builder.as_dataset(s), hub_id, revision) for s in used}
    datasets.DatasetDict(splits).save_to_disk(str(scratch / "saved"))
    (scratch / "saved" / "revision.json").write_text(
        json.dumps({"format": 1, "revision": revision})
    )


def _with_local_images(split: Any, hub_id: str, revision: str) -> Any:
    """Fetch images that are named by their place in the repository, so that saving embeds them."""
    import datasets
    from huggingface_hub import hf_hub_download

    def local(image: dict[str, Any] | None) -> dict[str, Any] | None:
        if not image or image["bytes"] or Path(image["path"]).is_absolute():
            return image
        path = image["path"].removeprefix(f"hf://datasets/{hub_id}@{revision}/")
        file = hf_hub_download(hub_id, path, repo_type="dataset", revision=revision)
        return {"bytes": None, "path": file}

    for name, feature in split.features.items():
        if isinstance(feature, datasets.Image):
            split = split.cast_column(name, datasets.Image(decode=False))
            split = split.map(
                lambda image, n=name: {n: local(image)},
                input_columns=name,
                new_fingerprint=secrets.token_hex(8),  # Spares `datasets` pickling the function.
            )
    return split


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    """Turn the libraries' errors, which have no common base class, into advice."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        causes: list[BaseException] = [error]
        while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
            causes.append(cause)
        raise InputError(_advice(name, causes)) from error


def _advice(name: str, causes: list[BaseException]) -> str:
    kinds = " ".join(type(cause).__name__ for cause in causes)
    answers = (getattr(getattr(cause, "response", None), "status_code", 0) for cause in causes)
    status = next(filter(None, answers), 0)
    if status == 403 or "Gated" in kinds:
        return (
            f"{name} is gated or closed to you (HTTP {status}). Ask for access on its Hub page, "
            "and log in with `hf auth login`."
        )
    if status == 401 or "RepositoryNotFound" in kinds:
        return (
            f"{name} is neither a local path nor a data set on the Hugging Face Hub that you may "
            f"read (HTTP {status}). A private or gated one needs `hf auth login`."
        )
    if status == 429:
        return "The Hub's rate limit is reached (HTTP 429). Wait a few minutes, and try again."
    if status >= 500:
        return f"The Hub is unavailable for now (HTTP {status}). Try again later. {_OFFLINE}"
    if "ReadTimeout" in kinds:
        return "The Hub answers too slowly. Try again, or raise HF_HUB_ETAG_TIMEOUT (seconds)."
    # Older huggingface_hub retries a refused connection with the client that it closed.
    if any(w in f"{kinds} {causes[0]}" for w in ("Connect", "Offline", "Proxy", "been closed")):
        return (
            f"The Hugging Face Hub cannot be reached, and {name} is neither cached nor a local "
            f"path. {_OFFLINE}"
        )
    reason = " ".join(str(causes[0].__cause__ or causes[0]).split())
    return f"{name} could not be loaded: {reason:.300}"
