"""Objects that a user names as `FILE.py:NAME`. Nothing else here runs a file."""

import dataclasses
import functools
import hashlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

from .errors import InputError, RunError, did_you_mean, listed
from .neighbours import OUR_PACKAGES, Module, Neighbourhood, find_neighbours, read_source

_NOT_NAMED = "<not named>/"

_loaded: set[str] = set()


def entries(value: str) -> list[str]:
    """The names in a list with commas. A file's path may have commas too."""
    return re.findall(r"\s*([\w-]+|.+?\.py:\w+|.+)\s*(?:,|$)", value)


def file_of(entry: str) -> str | None:
    """The file in `FILE.py:NAME`, or nothing for any other name."""
    found = re.fullmatch(r"(.+\.py):\w+", entry)
    return found[1] if found else None


def digest(file: str | Path) -> str:
    """The SHA-256 of a file, whichever way its lines end."""
    return hashlib.sha256(read_source(_runnable(file))).hexdigest()


def neighbour_digests(file: str | Path) -> dict[str, str]:
    """The same for each module beside it that it imports."""
    modules = sorted(find_neighbours(_runnable(file)).items())
    return {name: hashlib.sha256(module.source).hexdigest() for name, module in modules}


def not_named(file: str) -> str:
    """What stands for a file that only a run folder names. It can never be run."""
    return _NOT_NAMED + re.sub(r"[^\w.-]", "_", PureWindowsPath(file).name)


def absolute(file: str, base: Path) -> str:
    """A file's whole path, from one that may be relative to `base`."""
    return file if file.startswith(_NOT_NAMED) else str((base / Path(file).expanduser()).resolve())


def _runnable(file: str | Path) -> Path:
    if (name := str(file)).startswith(_NOT_NAMED):
        raise InputError(
            f"These settings come from a run folder, and need the code in "
            f"{name.removeprefix(_NOT_NAMED)}. A folder never runs code by itself. If you trust "
            'that file, name it: load_model(run, code="FILE.py").'
        )
    return Path(file).resolve()


def _run(path: Path) -> str:
    """The name of the file's module. It runs again only if it or a neighbour has changed."""
    own, neighbours = Module(path, read_source(path)), find_neighbours(path)
    identity = hashlib.sha256(repr((own, sorted(neighbours.items()))).encode()).hexdigest()
    if (name := f"_disinhibit_{identity}") in sys.modules:
        return name
    _loaded.update(str(module.path) for module in (own, *neighbours.values()))
    sys.meta_path.insert(0, finder := Neighbourhood(name, own, neighbours))
    try:
        with _on_the_path(path.parent), blaming_user_code():
            importlib.import_module(name)
    except BaseException:
        sys.meta_path.remove(finder)
        raise
    return name


@contextmanager
def _on_the_path(folder: Path) -> Iterator[None]:
    """For `importlib` and compiled neighbours. Python files are not left for others to find."""
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        for name in set(sys.modules) - before:
            place = folder.joinpath(*name.split("."))
            is_neighbour = getattr(sys.modules[name], "__file__", None) in (
                f"{place}.py",
                str(place / "__init__.py"),
            )
            if is_neighbour and name.partition(".")[0] not in OUR_PACKAGES:
                del sys.modules[name]


def load(entry: str) -> Any:
    """Run the file, unless it has run already, and take the named object from it."""
    file, _, name = entry.rpartition(":")
    module_name = _run(_runnable(file))
    known = vars(sys.modules[module_name])
    if name not in known:
        own = [key for key, x in known.items() if getattr(x, "__module__", "") == module_name]
        hint = did_you_mean(name, own) or f" It defines {listed(own)}."
        raise InputError(f"{file} has no {name!r}.{hint}")
    return known[name]


def numbers_of(thing: object) -> dict[str, Any]:
    """The numbers of an object, a class or a function, by name; None where one has no default."""
    if inspect.isclass(thing) or inspect.isfunction(thing):
        given = inspect.signature(thing).parameters.values()
        numeric = ("float", "int", float, int)
        values = {p.name: None for p in given if p.annotation in numeric} | {
            p.name: p.default for p in given if p.default is not p.empty and p.default is not None
        }
    else:
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        values = {f.name: x for f in fields if (x := getattr(thing, f.name)) is not None}
    return {name: x for name, x in values.items() if x is None or type(x) in (int, float)}


def made(entry: str, thing: Any, numbers: Mapping[str, float], is_factory: bool) -> Any:
    """`thing` with those `numbers`. A class is called, and so is a function that `is_factory`."""
    defaults = numbers_of(thing)
    values = {
        name: int(x) if type(defaults[name]) is int and x == int(x) else x
        for name, x in numbers.items()
    }
    try:
        with blaming_user_code():
            if inspect.isclass(thing) or (is_factory and inspect.isfunction(thing)):
                return thing(**values)
            if not values:
                return thing
            if inspect.isfunction(thing):
                return functools.partial(thing, **values)
            return dataclasses.replace(thing, **values)
    except TypeError as error:
        raise InputError(f"{entry} cannot be made: {error}. Numbers go in --set.") from error


@contextmanager
def blaming_user_code() -> Iterator[None]:
    """Turn an error within a loaded file into one message with its line."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            places.append((str(error.filename), error.lineno))
        if not (own := [place for place in places if place[0] in _loaded]):
            raise
        said = (str(error).splitlines() or [""])[0]
        raise InputError(
            f"{own[-1][0]}, line {own[-1][1]}: {type(error).__name__}: {said:.300}"
        ) from error
