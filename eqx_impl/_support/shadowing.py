"""Our modules `cli` and `reference` have names that a user's own files may have too."""

import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_ROOT = str(Path(__file__).parents[2])

_hidden: dict[str, dict[str, ModuleType]] = {}  # Ours, while a user's has their place.


@contextmanager
def our_own(name: str) -> Iterator[None]:
    """Within this, `import name` gives our module. Outside it, it still gives the user's."""
    ours = importlib.machinery.PathFinder.find_spec(name, [_ROOT])
    found = importlib.util.find_spec(name)
    if ours is None or ours.loader is None or (found and _is_same(found.origin, ours.origin)):
        yield
        return
    theirs = _removed(name)
    try:
        sys.modules.update(_hidden.get(name, {}))
        if name not in sys.modules:
            sys.modules[name] = importlib.util.module_from_spec(ours)
            ours.loader.exec_module(sys.modules[name])
        yield
    finally:
        _hidden[name] = _removed(name)
        sys.modules.update(theirs)


def _is_same(file: str | None, other: str | None) -> bool:
    return bool(file and other and Path(file).resolve() == Path(other).resolve())


def _removed(name: str) -> dict[str, ModuleType]:
    """A module and its submodules, taken out of Python's list."""
    names = [one for one in sys.modules if one.partition(".")[0] == name]
    return {one: sys.modules.pop(one) for one in names}
