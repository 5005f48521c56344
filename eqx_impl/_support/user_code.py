"""Objects that a user names as `FILE.py:NAME`. Nothing else here runs a file."""

import dataclasses
import functools
import hashlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import InputError, RunError, did_you_mean, listed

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
    return hashlib.sha256(_source(Path(file))).hexdigest()


def load(entry: str) -> Any:
    """Run the file, unless it has run already, and take the named object from it."""
    file, _, name = entry.rpartition(":")
    path, module_name = Path(file).resolve(), f"_disinhibit_{digest(file)}"
    if module_name not in sys.modules:
        module = sys.modules[module_name] = ModuleType(module_name)
        module.__file__ = str(path)
        _loaded.add(str(path))
        sys.path.insert(0, str(path.parent))  # As for a script, it may import its neighbours.
        try:
            with blaming_user_code():
                exec(compile(_source(path), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[module_name]
            raise
        finally:
            sys.path.remove(str(path.parent))
    known = vars(sys.modules[module_name])
    if name not in known:
        own = [key for key, x in known.items() if getattr(x, "__module__", "") == module_name]
        hint = did_you_mean(name, own) or f" It defines {listed(own)}."
        raise InputError(f"{file} has no {name!r}.{hint}")
    return known[name]


def numbers_of(thing: Any) -> dict[str, Any]:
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


def _source(path: Path) -> bytes:
    try:
        return path.read_bytes().replace(b"\r\n", b"\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error
