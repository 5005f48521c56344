"""The modules beside a user's file that it imports. Each file gets its own copies of them."""

import ast
import builtins
import importlib.abc
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .errors import InputError

OUR_PACKAGES = ("disinhibit", "eqx_impl")


class Module(NamedTuple):
    """A file with its text. A folder without an `__init__.py` has no text."""

    path: Path
    source: bytes
    is_package: bool = False


def read_source(path: Path) -> bytes:
    """A file's text, whichever way its lines end."""
    try:
        return path.read_bytes().replace(b"\r\n", b"\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from error


def find_neighbours(path: Path) -> dict[str, Module]:
    """All that a file imports from its folder, directly or not, by name. Nothing is run."""
    found: dict[str, Module] = {}
    waiting = list(_imports(read_source(path), ""))
    while waiting:
        name = waiting.pop()
        package = name.rpartition(".")[0]
        if name in found or _is_library(name.partition(".")[0], path):
            continue
        waiting += [package] * bool(package)
        if module := _module(path.parent, name):
            found[name] = module
            waiting += _imports(module.source, name if module.is_package else package)
    return found


def _is_library(name: str, importer: Path) -> bool:
    """As for a script, a neighbour hides a library; but not Python's own, or this one."""
    if name in OUR_PACKAGES or (name in sys.modules and name in sys.stdlib_module_names):
        return True
    # A file does not mean itself, and a bare folder is the last thing that Python tries.
    module = _module(importer.parent, name)
    if module is None or (module.path != importer and module.path.is_file()):
        return module is None
    elsewhere = [place for place in sys.path if Path(place).resolve() != importer.parent]
    return importlib.machinery.PathFinder.find_spec(name, elsewhere) is not None


def _module(folder: Path, name: str) -> Module | None:
    place = folder.joinpath(*name.split("."))
    for file in (place / "__init__.py", place.parent / f"{place.name}.py"):
        if file.is_file():
            return Module(file, read_source(file), file.name == "__init__.py")
    return Module(place, b"", True) if place.is_dir() else None


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Each name that could be a module, wherever in the text it is imported."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):  # Running it will name the line.
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package.split(".")) * bool(
            package
        ):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names = (arg.value for arg in node.args[:1] if isinstance(arg, ast.Constant))
            yield from (name for name in names if isinstance(name, str) and name[:1].isidentifier())


class Neighbourhood(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves a file's neighbours as members of its own module, so that no other file meets them."""

    def __init__(self, name: str, own: Module, neighbours: Mapping[str, Module]) -> None:
        self._name = name
        self._modules = {name: own._replace(is_package=True)}
        self._modules |= {f"{name}.{key}": module for key, module in neighbours.items()}

    def find_spec(self, name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        if module := self._modules.get(name):
            return importlib.machinery.ModuleSpec(name, self, is_package=module.is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        path, source, _ = self._modules[module.__name__]
        module.__file__ = str(path)
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        exec(compile(source, path, "exec"), vars(module))

    def _import(
        self,
        name: str,
        globals: Mapping[str, object] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        """Their `import` statement, which works long after the file was run."""
        top = f"{self._name}.{name.partition('.')[0]}"
        if level or top not in self._modules:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self._name}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[top]
