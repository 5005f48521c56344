"""Hugging Face `datasets`: from the Hub, or from a folder. The library does the work."""

import json
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq

from .._support.errors import InputError, reading
from .._support.files import cache_folder, make_folder
from .arrow import check_parquet_size, declared_classes, parquet_files, table_from_arrow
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
    """A table for each role. With an `origin` on the Hub, its decoded images are kept."""
    where, tables = origin or str(folder), {}
    with _explaining(where):
        if (index := folder / "dataset_dict.json").is_file():
            splits = {
                name: _saved(folder / name) for name in json.loads(index.read_bytes())["splits"]
            }
        elif _is_saved(folder):
            splits = {"train": _saved(folder)}
        else:
            import datasets  # Slow to import.

            check_parquet_size(folder, parquet_files(folder))
            loaded = datasets.load_dataset(str(folder.resolve()))
            splits = {str(name): split.with_format("arrow")[:] for name, split in loaded.items()}
    for role, name in by_role(where, list(splits)).items():
        check_size(where, splits[name].shape)
        table = table_from_arrow(f"{where} ({name})", splits[name], class_names)
        tables[role] = replace(table, folder=folder, cache=folder / name if origin else None)
    return tables


def mixes_class_orders(folder: Path) -> bool:
    """Whether Parquet files list the same classes in different orders. `datasets` mixes those."""
    with reading(folder, "holds a damaged Parquet file"):
        files = parquet_files(folder)
        lists = {
            (n, tuple(c)) for f in files for n, c in declared_classes(f, pq.read_schema(f)).items()
        }
    return len(lists) > len({(name, frozenset(classes)) for name, classes in lists})


def _saved(folder: Path) -> pa.Table:
    """The Arrow files of `save_to_disk`. `load_from_disk` would want the format's own library."""
    files = json.loads((folder / "state.json").read_bytes())["_data_files"]
    streams = (pa.ipc.open_stream(pa.memory_map(str(folder / f["filename"]))) for f in files)
    described = {"info": json.loads((folder / "dataset_info.json").read_bytes())}
    table = pa.concat_tables(stream.read_all() for stream in streams)
    return table.replace_schema_metadata({"huggingface": json.dumps(described)})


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
