"""Named arrays, from one file or from a folder of files: which are inputs, and which targets."""

import dataclasses
import logging
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from .._support.errors import InputError, did_you_mean, listed
from .options import DataOptions
from .samples import Layout, Samples, Source, group_names, is_one_hot, samples_from_arrays
from .splits import Unlabelled, role_and_rest, source_from_parts

log = logging.getLogger(__name__)

Arrays = Mapping[str, Callable[[], np.ndarray]]  # Each is read only if it is used.

INPUT_WORDS = ("x", "inputs", "images", "imgs", "features", "data")
TARGET_WORDS = ("y", "labels", "label", "targets", "target")
_FEWEST_SAMPLES = 10


def source_from_arrays(
    origin: str, arrays: Arrays, options: DataOptions, like: Layout | None, labelled: bool
) -> Source:
    """The arrays that the options name, or those with the usual names, in each split."""
    if options.ignore:
        raise InputError(f"{origin} has no columns to --ignore. Name its inputs with --features.")
    given = (
        (like.features, like.targets or options.target)
        if like
        else (options.features, options.target)
    )
    stems = _stems(arrays, [*given[0], *given[1]])
    used: set[str] = set()

    def choose(flag: str, given: Sequence[str], usual: Sequence[str] = ()) -> list[dict[str, str]]:
        found = [_named(name, stems) for name in given]
        if given and all(found):
            return found
        if given and like is None:
            name = given[found.index({})]
            hint = did_you_mean(name, arrays) or f" It holds {listed(arrays)}."
            raise InputError(f"{origin} has no array {name!r}.{hint}")
        for word in usual:
            if word in stems or len(ending := [s for s in stems if s.endswith(f" {word}")]) == 1:
                return [stems.get(word) or stems[ending[0]]]
        if len(stems) == 1 and not labelled:
            return list(stems.values())
        if not usual:
            return [{}]
        raise InputError(
            f"{origin} has no array {usual[0]!r}. Name one of {listed(arrays)} with {flag}."
        )

    inputs = choose("--features", given[0], INPUT_WORDS)
    targets = choose("--target", given[1], TARGET_WORDS) if labelled else []
    (groups,) = choose("--group", [options.group]) if options.group else [{}]
    if groups in inputs:
        raise InputError(f"The array {options.group!r} cannot be both an input and the group.")

    def read(role: str, like: Layout | None) -> Samples:
        if not all(role in names for names in (*inputs, *targets)):
            present = next(names[role] for names in (*inputs, *targets) if role in names)
            if all(role in names for names in inputs):
                raise Unlabelled(f"{origin}: {present} has no labels.")
            raise InputError(f"{origin}: {present} has no inputs.")
        x_names, y_names = ([names[role] for names in side] for side in (inputs, targets))
        used.update(x_names, y_names, groups.values())
        where = f"{origin} ({' with '.join(x_names + y_names)})"
        xs, ys = ({name: arrays[name]() for name in side} for side in (x_names, y_names))
        if options.frame_time:  # A sequence keeps its frames that have no target.
            ys = {name: _with_nan(y) if y.ndim > 1 else y for name, y in ys.items()}
        return _samples(where, xs, ys, arrays[groups[role]]() if role in groups else None, like)

    source = source_from_parts({role for names in inputs + targets for role in names}, read, like)
    if labelled and (unused := [name for name in arrays if name not in used]):
        log.info("%s: these arrays are not used: %s.", origin, listed(unused))
    return source


def _with_nan(array: np.ndarray) -> np.ndarray:
    """NaN where a target in time is masked."""
    is_timed = np.ma.is_masked(array) and min(array.shape[:2]) > 1
    return np.ma.filled(array.astype(float), np.nan) if is_timed else array


def _stems(names: Collection[str], given: Sequence[str]) -> dict[str, dict[str, str]]:
    """The array for each role, by stem: x_train and x_test have the stem x. A given name wins."""
    parsed = {name: role_and_rest(name) for name in sorted(names, key=len)}
    is_given = {name: any(_ends_in(name, wanted) for wanted in given) for name in names}
    # Beside x_train, x is all the data or something else, so no split of that name belongs to it.
    whole = any(
        is_given[n] and not role and ("train", words) in parsed.values()
        for n, (role, words) in parsed.items()
    )
    stems: dict[str, dict[str, str]] = {}
    for name in sorted(parsed, key=lambda name: (name in given, is_given[name])):
        role, words = parsed[name]
        if not (whole and role and not is_given[name] and (None, words) in parsed.values()):
            stems.setdefault(" ".join(words), {})[role or "train"] = name
    return stems


def _ends_in(path: str, name: str) -> bool:
    return f"/{path}".replace(".", "/").endswith(f"/{name}".replace(".", "/"))


def _named(name: str, stems: dict[str, dict[str, str]]) -> dict[str, str]:
    """An array and its relatives in the other splits. A name within a group needs no path."""
    role, words = role_and_rest(name)
    inner = [names for names in stems.values() if any(_ends_in(n, name) for n in names.values())]
    found = stems.get(" ".join(words), {})
    if name not in found.values() and len(inner) == 1:
        found = inner[0]
    if name in found.values() and role not in (None, "train"):
        return {"train": name}  # The user asks for just this split.
    return found


def _samples(
    origin: str,
    inputs: dict[str, np.ndarray],
    targets: dict[str, np.ndarray],
    groups: np.ndarray | None,
    like: Layout | None,
) -> Samples:
    """Masked values are missing."""
    # MATLAB has no vectors, only rows and columns.
    xs, ys = list(map(np.atleast_1d, inputs.values())), list(map(np.atleast_1d, targets.values()))
    ys = [y[0] if y.ndim == 2 and len(y) == 1 and xs[0].shape[:1] != (1,) else y for y in ys]
    last = bool(like and like.samples_last)
    if ys and xs[0].ndim > 1:
        last = _lie_last(origin, xs[0], ys[0], last)
    if last:
        log.info("%s: the samples lie along the last axis.", origin)
        xs = [np.moveaxis(x, -1, 0) for x in xs]
        ys = [y if len(y) == len(xs[0]) else y.T for y in ys]
    x, y = _joined(origin, xs), _joined(origin, ys) if ys else None
    samples = samples_from_arrays(
        origin, np.ma.filled(x, 0), y if y is None else np.ma.filled(y, 0)
    )
    samples = dataclasses.replace(
        samples,
        layout=Layout((), tuple(inputs), tuple(targets), samples_last=last),
        groups=None if groups is None else group_names(origin, groups, len(x)),
    )
    if np.ma.is_masked(x):
        samples = samples.with_gaps(np.ma.getmaskarray(x), ", ".join(inputs))
    return samples if y is None else samples.without_unlabelled(np.ma.getmaskarray(y))


def _lie_last(origin: str, x: np.ndarray, y: np.ndarray, before: bool) -> bool:
    """Whether the last axis counts the samples, as the targets tell."""
    first, last = len(x) == len(y), x.shape[-1] in (len(y), y.shape[-1])
    if not (first and last):
        return last
    if y.ndim == 2 and is_one_hot(y) != is_one_hot(y.T):
        return is_one_hot(y.T)
    if before or len(x) < min(x.shape[-1], _FEWEST_SAMPLES):
        return True
    log.info("%s: either axis could count the samples, and the first is taken.", origin)
    return False


def _joined(origin: str, arrays: list[np.ndarray]) -> np.ndarray:
    if len({array.shape[:1] for array in arrays}) > 1:
        raise InputError(f"{origin}: the arrays have shapes {listed([a.shape for a in arrays])}.")
    return arrays[0] if len(arrays) == 1 else np.ma.hstack([a.reshape(len(a), -1) for a in arrays])
