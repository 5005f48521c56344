"""Settings from a file and from flags together. Flags win."""

from pathlib import Path
from typing import Any, NamedTuple

from .._support.errors import InputError, did_you_mean
from .._support.files import check_format, read_document
from ..training.settings import Settings, with_absolute_paths
from . import run_folder

FORMAT = 1


class Request(NamedTuple):
    """The arguments of `train` that a command line asks for."""

    settings: Settings
    out: Path | None
    resume: bool


def resolve_request(flags: dict[str, Any], config: Path | None = None, **defaults: Any) -> Request:
    """Defaults, overridden in turn by a resumed run's settings, the `config` file and `flags`."""
    values = (read_config_file(config) if config else {}) | flags
    out, resume = values.pop("out", None), values.pop("resume", False)
    if resume and out and (Path(out) / run_folder.CONFIG).exists():
        defaults = _stored_settings(Path(out) / run_folder.CONFIG)
    settings = Settings(**with_absolute_paths(defaults | values, Path.cwd()))
    return Request(settings, None if out is None else Path(out), resume)


def read_config_file(path: Path) -> dict[str, Any]:
    """The values in a TOML file, or in a run's `config.json`. Paths are relative to the file."""
    document = read_document(path)
    if "settings" in document and "encoding" in document:
        return _stored_settings(path)
    check_format(path, document.pop("format", FORMAT), FORMAT)
    values = {key.replace("-", "_"): value for key, value in document.items()}
    try:
        if len(values) < len(document):
            raise InputError("a key is given twice, with a hyphen and with an underscore.")
        known = [*Settings.model_fields, "out", "resume"]
        for key, value in values.items():
            if key not in known:
                hint = " Write settings outside any [table]." if isinstance(value, dict) else ""
                raise InputError(f"unknown key {key!r}.{hint or did_you_mean(key.lower(), known)}")
        if not (
            isinstance(values.get("out", ""), str) and isinstance(values.get("resume", False), bool)
        ):
            raise InputError("out must be a path in quotes, and resume must be true or false.")
        Settings(**{key: value for key, value in values.items() if key in Settings.model_fields})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "out" in values:
        values["out"] = path.parent / Path(values["out"]).expanduser()
    return with_absolute_paths(values, path.parent)


def _stored_settings(path: Path) -> dict[str, Any]:
    config = run_folder.read_config(path)
    if config.custom:
        raise InputError(
            f"{path}: this run used {', '.join(config.custom)} from Python, "
            "so only Python can repeat or resume it."
        )
    return config.settings.model_dump()
