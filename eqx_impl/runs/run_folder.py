"""A run folder: its `config.json`, and who may write to it."""

import importlib.metadata
import json
import platform
import re
import secrets
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from typing import Any

import equinox as eqx
import filelock
import pydantic

from .._compat.readings import as_read_before, as_read_in_format_3, is_misread, warn_of_misreading
from .._support.errors import FolderInUse, InputError, first_problem
from .._support.files import check_format, make_folder, read_document, write_json, write_text
from .._support.user_code import digest, file_of, neighbour_digests, not_named
from ..data.encoding import Encoding
from ..data.options import NAMED_SETS
from ..data.samples import Source
from ..data.sources import read_source
from .checkpoint import Metrics
from .played import with_bins_as_frames
from .settings import PARTS, Settings, with_files

FORMAT = 6
CONFIG, CHECKPOINT, METRICS, RESULT, CURVES = RUN_FILES = (
    "config.json",
    "checkpoint.npz",
    "metrics.jsonl",
    "result.json",
    "curves.png",
)

_PACKAGES = ("disinhibit", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy")
_LOCK_WAIT_SECONDS = 2


class Code(pydantic.BaseModel, frozen=True):
    """A part that came from a user's file."""

    name: str
    sha256: str
    numbers: dict[str, float]
    neighbours: dict[str, str] | None = None  # Their digests. Unknown before format 4.

    def is_in(self, file: str | Path) -> bool:
        """Whether this file, with what it imports from beside it, is the code that was run."""
        return self.sha256 == digest(file) and self.neighbours in (None, neighbour_digests(file))


class RunConfig(pydantic.BaseModel, frozen=True):
    """The content of `config.json`. `custom` names what was passed in from Python."""

    format: int = FORMAT
    settings: Settings
    custom: dict[str, str]
    code: dict[str, list[Code]] = {}
    versions: dict[str, str]
    data_fingerprint: str
    data_revision: str | None = None
    data_format: int = 1  # The format whose release began the run. A resume does not change it.
    encoding: Encoding

    def source(self, settings: Settings, given: Source | None = None) -> Source:
        """The data that the settings name, or that is `given`, read as it was for this run."""
        layout, is_first = self.encoding.layout, self.data_format == 1
        if self.data_format >= 4:
            return given or read_source(settings)
        if self.data_format == 3:
            return given or as_read_in_format_3(settings, layout, self.data_fingerprint)
        source = as_read_before(settings, layout, self.data_fingerprint, is_first, given)
        if not (given or is_first or settings.dataset in NAMED_SETS) and is_misread(
            settings, source
        ):
            warn_of_misreading(settings.dataset)
        return source

    def with_code(self, files: Sequence[str | Path], needed: Collection[str] = PARTS) -> Settings:
        """The settings, with the `needed` parts in files that the user has named.

        A folder may come from a stranger, so a path that only it names must never be run. Those of
        the other parts are therefore not passed on.
        """
        values = self.settings.model_dump()
        wanted = {part: names for part, names in self.settings.code().items() if part in needed}
        stored = {file for names in wanted.values() for file in map(file_of, names) if file}
        records = {file_of(c.name): c for each in self.code.values() for c in each}

        def named(file: str) -> Path:
            record = records.get(file)
            same = [f for f in files if record and record.is_in(f)]
            same += [f for f in files if record and record.sha256 == digest(f)]
            same += [f for f in files if PureWindowsPath(file).name == Path(f).name]
            if not (same := same or list(files) * (len(files) == len(stored) == 1)):
                raise InputError(
                    f"This run needs code ({', '.join(wanted)}) that was in {file}. A run folder "
                    "never runs code by itself. If you trust that file, name it: --code FILE.py, "
                    "or code= in Python."
                )
            return Path(same[0]).resolve()

        trusted = with_files({part: values[part] for part in wanted}, named)
        return Settings(**with_files(values, not_named) | trusted)

    def changed_code(self, settings: Settings, parts: Collection[str] = PARTS) -> list[str]:
        """Those of the `parts` whose files, where `settings` has them, are not what was run."""

        def is_same(part: str, names: list[str]) -> bool:
            files, records = list(filter(None, map(file_of, names))), self.code.get(part, [])
            return len(files) == len(records) and all(map(Code.is_in, records, files))

        return [p for p, names in settings.code().items() if p in parts and not is_same(p, names)]


def installed_versions() -> dict[str, str]:
    """The versions of Python and of the packages that decide a run's numbers."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def stored_config(folder: Path | None) -> RunConfig | None:
    """The config of the run in a folder, if there is one."""
    return read_config(folder) if folder and (folder / CONFIG).is_file() else None


def custom_names(**passed_in: object) -> dict[str, str]:
    """What a run records of the objects that it was given, so that a resume can ask for them."""

    def name(value: Any) -> str:
        if type(value) in (tuple, list):
            return ", ".join(map(name, value))
        unnamed = type(value).__name__ if isinstance(value, eqx.Module) else "passed in"
        return getattr(value, "__name__", unnamed)

    names = {what: name(value) for what, value in passed_in.items() if value is not None}
    if "rule" in names:  # A rule that is an object has always been recorded without its name.
        names["rule"] = getattr(passed_in["rule"], "__name__", "passed in")
    return {f"custom {what}": value for what, value in names.items()}


def read_config(path: Path) -> RunConfig:
    """A run's `config.json`, from its own path or the folder's."""
    if path.suffix.lower() != ".json" or path.is_dir():
        if not (path / CONFIG).is_file():
            raise InputError(f"{path} is not a run folder: it has no {CONFIG}.")
        path = path / CONFIG
    document = read_document(path)
    check_format(path, document.get("format"), FORMAT)
    try:
        return RunConfig.model_validate(document)
    except pydantic.ValidationError as error:
        raise InputError(f"{path}: {first_problem(error)}") from None


def new_folder(settings: Settings) -> Path:
    """A path in `runs/` that no other run takes, even one that starts in the same second."""
    stem = re.sub(r"\W+", "-", Path(settings.dataset).stem)[:40]
    rule = settings.rule.rpartition(":")[2].replace(",", "-")
    return Path("runs", f"{stem}-{rule}-{time.strftime('%m%d-%H%M')}-{secrets.token_hex(2)}")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only process that writes to a folder. The lock ends with the process that holds it."""
    make_folder(folder)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=_LOCK_WAIT_SECONDS)
    except filelock.Timeout as error:
        raise FolderInUse(f"Another process is writing to {folder}.") from error
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from error
    try:
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


def claim(folder: Path, config: RunConfig, resume: bool) -> None:
    """Make a locked folder this run's, or refuse."""
    existing = [name for name in RUN_FILES if (folder / name).exists()]
    if existing and not resume:
        raise InputError(
            f"{folder} already holds a run ({existing[0]}). "
            "Continue it with --resume, or choose another --out."
        )
    if existing:
        stored = read_config(folder)
        check_same_run(folder, stored, config.settings, config.data_fingerprint, config.custom)
        if METRICS in existing and CHECKPOINT not in existing:
            raise InputError(f"{folder} has lost its {CHECKPOINT} and cannot be resumed.")
        config = stored.model_copy(update={"settings": config.settings, "code": config.code})
        if config == stored:
            return
        config = config.model_copy(update={"format": FORMAT})
    write_json(folder / CONFIG, config.model_dump(mode="json"))


def check_same_run(
    folder: Path | None,
    stored: RunConfig,
    settings: Settings,
    fingerprint: str,
    custom: dict[str, str],
) -> None:
    """Refuse any change but more epochs, another device, or the same data at another path."""
    if stored.encoding.frames:
        settings = with_bins_as_frames(settings, stored.encoding.layout, lambda *note: None)
    old = with_files(stored.settings.model_dump(), lambda _: "….py") | stored.custom
    new = with_files(settings.with_protocol_read().model_dump(), lambda _: "….py") | custom
    allowed = {"device", "epochs"} if settings.epochs > stored.settings.epochs else {"device"}
    if fingerprint == stored.data_fingerprint:
        allowed |= {"dataset", "test_data"}
    changes = [
        f"{name} was {old.get(name)!r} and is now {new.get(name)!r}"
        for name in old | new
        if name not in allowed and old.get(name) != new.get(name)
    ]
    changes = changes or [
        f"the file of its {part} has changed, or a neighbour that it imports"
        for part in stored.changed_code(settings)
    ]
    if not changes and fingerprint != stored.data_fingerprint:
        since = f" since revision {stored.data_revision}" if stored.data_revision else ""
        changes = [f"the data in dataset {settings.dataset!r} or its test set has changed{since}"]
    if changes:
        raise InputError(f"Cannot resume {folder}: {'; '.join(changes)}. Only epochs may rise.")


def write_metrics(folder: Path, history: list[Metrics]) -> None:
    """Write `metrics.jsonl` afresh, so that no epoch can be in it twice."""
    write_text(folder / METRICS, "".join(json.dumps(line) + "\n" for line in history))


def final_result(history: Sequence[Metrics]) -> Metrics:
    """The last epoch's figures, and the totals of the whole run."""
    result = dict(history[-1])
    for name in ("train_seconds", "unsettled", "unstable"):
        if name in result:
            result[f"total_{name}"] = sum(line[name] or 0 for line in history)
    return result
