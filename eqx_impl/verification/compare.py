"""How far the implementations are from a case's expected results, or from each other."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError, RunError
from .._support.tables import markdown_table
from .cases import Case
from .solve import Implementation, Solution, SolverName, solve_case

_METHODS: tuple[tuple[Implementation, SolverName], ...] = (
    ("reference", "direct"),
    ("reference", "ode"),
    ("equinox", "direct"),
    ("equinox", "ode"),
)


class Comparison(NamedTuple):
    """For each method, the largest absolute error in each quantity; and the solves that failed."""

    title: str
    errors: dict[str, dict[str, float]]
    failures: list[str]

    def agrees(self, tolerance: float) -> bool:
        """Whether every method settled and came within the tolerance."""
        errors = (error for method in self.errors.values() for error in method.values())
        return not self.failures and all(error <= tolerance for error in errors)

    def report(self, tolerance: float) -> str:
        """A table of the errors, in which a star marks those beyond the tolerance."""
        lines = [f"{self.title}: {'agree' if self.agrees(tolerance) else 'DISAGREE'}"]
        if methods := list(self.errors.values()):
            rows = [
                [name, *(f"{m[name]:.1e}{'' if m[name] <= tolerance else ' *'}" for m in methods)]
                for name in methods[0]
            ]
            lines.append(markdown_table([["largest error", *self.errors], *rows]))
        return "\n".join([*lines, *self.failures]) + "\n"


def compare(case: Case) -> Comparison:
    """Every method against `expected` or, for a case without it, against the reference's roots."""
    expected, errors, failures = case.expected, {}, []
    title = f"{case.name}, against {'expected' if expected is not None else 'reference direct'}"
    stability = "spectral_abscissa" in (expected or {})
    for method in _METHODS:
        try:
            solution = solve_case(case, *method, stability)
        except RunError as error:
            failures.append(str(error))
            if expected is None:
                break
            continue
        if expected is None:
            expected = solution
        else:
            errors[" ".join(method)] = dict(_errors(case.name, solution, expected, ""))
    return Comparison(title, errors, failures)


def _errors(origin: str, found: Solution, expected: Any, path: str) -> Iterator[tuple[str, float]]:
    """The error of each quantity that `expected` has."""
    where = f"{origin}: expected.{path}".rstrip(".")
    if not isinstance(expected, dict) or not expected:
        raise InputError(f"{where} must be an object with some of: {', '.join(found)}.")
    for key, wanted in expected.items():
        if key not in found:
            raise InputError(f"{where} has an unknown key {key!r}. Known: {', '.join(found)}.")
        if isinstance(found[key], dict):
            yield from _errors(origin, found[key], wanted, f"{path}{key}.")
            continue
        ours, theirs = (
            (found[key], wanted) if isinstance(found[key], list) else ([found[key]], [wanted])
        )
        try:
            arrays = [np.array(part, float) for part in theirs]
        except (TypeError, ValueError):
            arrays = []
        shapes = [part.shape for part in ours]
        if [part.shape for part in arrays] != shapes:
            raise InputError(f"{where}.{key} must hold numbers in the shapes {shapes}.")
        yield (
            path + key,
            float(np.max([np.abs(a - b).max() for a, b in zip(ours, arrays, strict=True)])),
        )
