"""Parts that are passed in as objects, or named in the settings: ours, or `FILE.py:NAME`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._support import user_code
from .._support.errors import InputError, did_you_mean, listed
from ..cells.integrate_and_fire import IntegrateAndFire
from ..equilibrium import Solver
from ..feedback import Feedback
from ..microcircuit import Microcircuit
from ..parts import Connection, RateFunction, SolvedMicrocircuit
from ..plasticity import RULES, Rule, SlowRule, Tangent
from ..rules.calibrating import CalibratingRule
from ..runs.run_folder import Code
from ..runs.settings import CALIBRATING, INTEGRATE_AND_FIRE, PARTS, Settings
from . import additions

_PROTOCOLS = {
    "rule": SlowRule,
    "excitatory": RateFunction,
    "inhibitory": RateFunction,
    "microcircuit": SolvedMicrocircuit,
    "connections": Connection,
    "feedback": Feedback,
    "tangent": Tangent,
    "solver": Solver,
}
_BY_LAYER = ("rule", "excitatory", "inhibitory", "microcircuit", "connections")


class Parts(NamedTuple):
    """Objects in place of the built-in ones. In a list by layer, None stands for the built-in."""

    rule: PyTree = None
    optimiser: PyTree = None
    excitatory: PyTree = None
    inhibitory: PyTree = None
    microcircuit: PyTree = None
    connections: PyTree = None
    feedback: PyTree = None
    tangent: PyTree = None
    solver: PyTree = None

    def given(self) -> dict[str, PyTree]:
        """Those that are there, by name."""
        return {name: part for name, part in self._asdict().items() if part is not None}

    def check(self, layers: int) -> None:
        """Refuse a part that lacks a method, before JAX fails on it."""
        for name, given in self.given().items():
            is_list = name in _BY_LAYER and type(given) in (tuple, list)
            if name == "connections" and not is_list:
                raise InputError(
                    "connections must be a list, with one for each layer from the first."
                )
            if is_list and len(given) != layers and (name != "connections" or len(given) > layers):
                raise InputError(
                    f"{name}: {len(given)} are given, and there are {layers} hidden layers."
                )
            for part in given if is_list else [given]:
                if part is not None and name in _PROTOCOLS:
                    _check(name, part)


def own_or(own: PyTree, built_in: PyTree) -> PyTree:
    """A user's part, or a list of them by layer, with the built-in one wherever that has None."""
    if type(own) in (tuple, list):
        return tuple(own_or(part, built_in) for part in own)
    return built_in if own is None else own


def chosen_rules(settings: Settings, parts: Parts, named: Mapping[str, Rule] = RULES) -> PyTree:
    """One rule, or a tuple with one for each layer. It is None if its file was not loaded."""
    each = tuple(map(named.get, user_code.entries(settings.rule)))
    if type(parts.rule) in (tuple, list) and len(each) == len(parts.rule):
        rules = tuple(map(own_or, parts.rule, each))
    else:
        rules = own_or(parts.rule, each if len(each) > 1 else each[0])
    Parts(rules).check(len(settings.conv + settings.hidden))
    return rules


def _check(name: str, part: PyTree) -> None:
    if (name == "microcircuit" and isinstance(part, Microcircuit)) or (
        name == "rule" and callable(part) and not isinstance(part, type)
    ):
        return
    needed = [method for method in vars(_PROTOCOLS[name]) if method[0] != "_"]
    if not isinstance(part, eqx.Module) or not all(hasattr(part, method) for method in needed):
        other = {"microcircuit": "a Microcircuit, or ", "rule": "a function, or "}.get(name, "")
        raise InputError(
            f"{name} must be {other}an instance of an eqx.Module with the methods "
            f"{', '.join(needed)}, not {part!r:.60}."
        )


def with_named_parts(
    settings: Settings, passed_in: Parts = Parts(), wanted: Collection[str] = PARTS
) -> tuple[Parts, dict[str, list[Code]]]:
    """Add the `wanted` parts that the settings name in files, which are run. Also their record."""
    parts, records = passed_in.given(), dict[str, list[Code]]()
    given = dict(settings.numbers)
    known = {*additions.KEYS} | {
        key for key in given if key.partition(".")[0] in {*PARTS} - {*wanted}
    }
    for name, entries in settings.parts_with_numbers().items():
        if name not in wanted:
            continue
        if name in parts:
            raise InputError(f"{name} is both passed in and named in the settings.")
        each: list[PyTree] = []
        for entry in entries:
            file = user_code.file_of(entry)
            thing = user_code.load(entry) if file else _ours(entry, settings)
            if thing is None:
                each.append(None)
                continue
            defaults = user_code.numbers_of(thing)
            if not file:  # These have flags of their own.
                defaults = {k: x for k, x in defaults.items() if k not in Settings.model_fields}
            known |= {f"{name}.{key}" for key in defaults}
            numbers = {k: given[key] for k in defaults if (key := f"{name}.{k}") in given}
            each.append(user_code.made(entry, thing, numbers, is_factory=name != "rule"))
            if file:
                records.setdefault(name, []).append(_record(entry, file, defaults | numbers))
        is_single = len(each) == 1 and (name != "connections" or type(each[0]) in (tuple, list))
        parts[name] = each[0] if is_single else tuple(each)
    for key in sorted(given.keys() - known):
        near = {one for one in known if one.partition(".")[0] == key.partition(".")[0]} or known
        hint = did_you_mean(key, known) or f" They have {listed(sorted(near))}."
        if (name := key.partition(".")[2]) in Settings.model_fields:
            hint = f" It is a setting: --{name.replace('_', '-')}."
        raise InputError(f"The parts have no number {key!r}.{hint}")
    Parts(**parts).check(len(settings.conv + settings.hidden))
    return Parts(**parts), records


def _ours(name: str, settings: Settings) -> PyTree:
    """The part of that name, if it is one that takes numbers."""
    if name == INTEGRATE_AND_FIRE:
        return IntegrateAndFire(assembly=settings.assembly, kappa=settings.kappa)
    return CalibratingRule() if name == CALIBRATING else None


def _record(entry: str, file: str, numbers: Mapping[str, float | None]) -> Code:
    return Code(
        name=entry,
        sha256=user_code.digest(file),
        numbers={name: x for name, x in numbers.items() if x is not None},
        neighbours=user_code.neighbour_digests(file),
    )


def check_optimiser(optimiser: PyTree, network: PyTree) -> None:
    """Refuse what is no Optax optimiser, or needs more than updates and weights."""
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        name = getattr(optimiser, "__name__", "adam")
        raise InputError(
            f"optimiser must be an Optax optimiser. Call it first: optax.{name}(1e-3)."
        )
    try:
        jax.eval_shape(lambda n: optimiser.update(n, optimiser.init(n), n), network)
    except Exception as error:  # Each optimiser complains in its own way.
        raise InputError(
            "This optimiser cannot work from the rule's updates and the weights alone. A local "
            "rule has no loss function for a line search (lbfgs) or for reduce_on_plateau, and "
            "training keeps no second set of weights for lookahead. Use one such as optax.adam, "
            f"with a schedule if you like. Optax said: {str(error).splitlines()[0]:.200}"
        ) from error
