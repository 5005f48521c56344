"""How far the implementations are from a case's expected results, or from each other."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

import reference
from reference.dynamics import output_error

from .._support.errors import InputError, RunError
from .._support.tables import markdown_table
from .cases import Case
from .solve import Implementation, Solution, SolverName, Unsettled, solve_quietly, start_compiling

_METHODS: tuple[tuple[Implementation, SolverName], ...] = (
    ("reference", "direct"),
    ("equinox", "direct"),
    ("reference", "ode"),
    ("equinox", "ode"),
)
_LARGE = 1000  # Errors in larger quantities count in proportion.
STEADY_RESIDUAL = 1e-9


class Comparison(NamedTuple):
    """For each method, the largest error in each quantity; and the solves that failed.

    `finding` is what both implementations say of a circuit that has no one steady state to
    compare: unstable, slow, stiff, out of reach, or with several fixed points. `notes` explain it.
    """

    title: str
    errors: dict[str, dict[str, float]]
    failures: list[str]
    finding: str = ""
    notes: tuple[str, ...] = ()

    def agrees(self, tolerance: float) -> bool:
        """Whether no method failed, and all that settled came within the tolerance."""
        errors = (error for method in self.errors.values() for error in method.values())
        return not self.failures and all(error <= tolerance for error in errors)

    def verdict(self, tolerance: float) -> str:
        """One of agree, DISAGREE, or the finding."""
        return (self.finding or "agree") if self.agrees(tolerance) else "DISAGREE"

    def report(self, tolerance: float) -> str:
        """A table of the errors, in which a star marks those beyond the tolerance."""
        lines = [f"{self.title}: {self.verdict(tolerance)}"]
        if methods := list(self.errors.values()):
            rows = [
                [name, *(f"{m[name]:.1e}{'' if m[name] <= tolerance else ' *'}" for m in methods)]
                for name in methods[0]
            ]
            lines.append(markdown_table([["largest error", *self.errors], *rows]))
        return "\n".join([*lines, *self.notes, *self.failures]) + "\n"


def compare_all(cases: Sequence[Case]) -> Iterator[Comparison]:
    """`compare` for each case. The next one's programs compile while this one is solved."""
    for index, case in enumerate(cases):
        for ahead in cases[index : index + 2]:
            for solver in get_args(SolverName):
                start_compiling(ahead, solver, _asks_stability(ahead))
        yield compare(case)


def compare(case: Case) -> Comparison:
    """Every method against `expected` or, for a case without it, against the reference's roots."""
    solutions: dict[str, Solution] = {}
    failures: dict[str, RunError] = {}
    for method in _METHODS:
        try:
            solutions[" ".join(method)] = solve_quietly(case, *method, _asks_stability(case))
        except RunError as error:
            failures[" ".join(method)] = error

    finding, notes = "", list[str]()
    waits = [failures.get(f"{name} ode") for name in ("reference", "equinox")]
    if all(isinstance(error, Unsettled) for error in failures.values()) and any(waits):
        # Near the time limit one ode solver may just settle, and the other just not.
        causes = {error.cause for error in waits if isinstance(error, Unsettled)}
        if all(waits) or causes <= {"slow", "stiff"}:
            finding, notes = (
                max(causes),
                [str(failures.pop(m)) for m in list(failures) if "ode" in m],
            )

    expected, basis = case.expected, "expected"
    if expected is None and solutions:
        basis = next(iter(solutions))
        expected = solutions.pop(basis)
        if elsewhere := _at_other_roots(case, expected, solutions):
            finding = finding or "several fixed points"
            notes.append(f"{case.name}: {' and '.join(elsewhere)} found another fixed point.")
            solutions = {m: s for m, s in solutions.items() if m not in elsewhere}
    errors = {name: dict(_errors(case.name, s, expected, "")) for name, s in solutions.items()}
    title = f"{case.name}, against {basis}"
    return Comparison(title, errors, list(map(str, failures.values())), finding, tuple(notes))


def _asks_stability(case: Case) -> bool:
    return "spectral_abscissa" in (case.expected or {})


def _at_other_roots(case: Case, first: Solution, others: dict[str, Solution]) -> list[str]:
    """The methods that ended far from the first, where the reference's field vanishes too."""

    def rests(held: Solution, n: int) -> bool:
        own = jax.tree.map(lambda x: x[n], held)
        controller = reference.Controller(
            case.targets[n], [q[n] for q in first["feedback_weights"]]
        )
        error = output_error(case.circuit.loss, own["output"], case.targets[n])
        state = reference.State(own["u_exc"], own["u_inh"], own["output"], error)
        field = case.model.vector_field(case.circuit, case.network, case.inputs[n], controller)
        speed = np.abs(field(state).flatten()).max() * case.circuit.tau_inh
        return bool(speed <= STEADY_RESIDUAL * (1 + np.abs(state.flatten()).max()))

    return [
        name
        for name, solution in others.items()
        if np.abs(solution["closed_loop"]["control"] - first["closed_loop"]["control"]).max() > 1e-4
        and all(
            rests(s["closed_loop"], n) for s in (first, solution) for n in range(len(case.inputs))
        )
    ]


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
        errors = (
            np.abs(a - b).max() / max(1, np.abs(a).max() / _LARGE)
            for a, b in zip(ours, arrays, strict=True)
        )
        yield path + key, float(np.max(list(errors)))
