"""Named arrays, from one file or from a folder of files: which are inputs, and which targets."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._support.errors import InputError, did_you_mean, listed
from .options import DataOptions
from .samples import Layout, Samples, Source, samples_from_arrays
from .splits import Unlabelled, role_and_rest, source_from_parts

log = logging.getLogger(__name__)

Arrays = Mapping[str, Callable[[], np.ndarray]]  # Each is read only if it is used.

INPUT_WORDS = ("x", "inputs", "images", "imgs", "features", "data")
TARGET_WORDS = ("y", "labels", "label", "targets", "target")


def source_from_arrays(
    origin: str, arrays: Arrays, options: DataOptions, like: Layout | None, labelled: bool
) -> Source:
    """The arrays that the options name, or those with the usual names, in each split."""
    if options.ignore:
        raise InputError(f"{origin} has no columns to --ignore. Name its inputs with --features.")
    stems: dict[str, dict[str, str]] = {}  # x_train and x_test have the stem x.
    for name in sorted(arrays, key=len):
        role, words = role_and_rest(name)
        stems.setdefault(" ".join(words), {})[role or "train"] = name
    used: set[str] = set()

    def choose(flag: str, given: Sequence[str], usual: Sequence[str]) -> list[dict[str, str]]:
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
        raise InputError(
            f"{origin} has no array {usual[0]!r}. Name one of {listed(arrays)} with {flag}."
        )

    inputs = choose("--features", like.features if like else options.features, INPUT_WORDS)
    targets = choose("--target", options.target, TARGET_WORDS) if labelled else []

    def read(role: str, like: Layout | None) -> Samples:
        if not all(role in names for names in (*inputs, *targets)):
            present = next(names[role] for names in (*inputs, *targets) if role in names)
            kind = "labels" if all(role in names for names in inputs) else "inputs"
            raise (Unlabelled if kind == "labels" else InputError)(
                f"{origin}: {present} has no {kind}."
            )
        x_names, y_names = ([names[role] for names in side] for side in (inputs, targets))
        used.update(x_names, y_names)
        where = f"{origin} ({' with '.join(x_names + y_names)})"
        xs, ys = ({name: arrays[name]() for name in side} for side in (x_names, y_names))
        return _samples(where, xs, ys, like)

    source = source_from_parts({role for names in inputs + targets for role in names}, read, like)
    if labelled and (unused := [name for name in arrays if name not in used]):
        log.info("%s: these arrays are not used: %s.", origin, listed(unused))
    return source


def _named(name: str, stems: dict[str, dict[str, str]]) -> dict[str, str]:
    """An array and its relatives in the other splits. A name within a group needs no path."""
    role, words = role_and_rest(name)
    stem = " ".join(words)
    inner = [
        s
        for s, names in stems.items()
        if any(n.endswith((f"/{name}", f".{name}")) for n in names.values())
    ]
    found = stems.get(stem) or (stems[inner[0]] if len(inner) == 1 else {})
    if any(name == own for own in found.values()) and role not in (None, "train"):
        return {"train": name}  # The user asks for just this split.
    return found


def _samples(
    origin: str, inputs: dict[str, np.ndarray], targets: dict[str, np.ndarray], like: Layout | None
) -> Samples:
    # MATLAB has no vectors, only rows and columns.
    xs, ys = list(inputs.values()), [np.atleast_1d(y) for y in targets.values()]
    ys = [y[0] if y.ndim == 2 and len(y) == 1 and xs[0].shape[:1] != (1,) else y for y in ys]
    last = bool(like and like.samples_last)
    if ys and xs[0].ndim > 1 and len(xs[0]) != len(ys[0]):
        last = xs[0].shape[-1] in (len(ys[0]), ys[0].shape[-1])
    elif ys and xs[0].ndim > 1 and xs[0].shape[-1] != len(ys[0]):
        last = False
    if last:
        log.info("%s: the samples lie along the last axis.", origin)
        xs = [np.moveaxis(x, -1, 0) for x in xs]
        ys = [y if len(y) == len(xs[0]) else y.T for y in ys]
    samples = samples_from_arrays(origin, _joined(origin, xs), _joined(origin, ys) if ys else None)
    layout = Layout((), tuple(inputs), tuple(targets), samples_last=last)
    return dataclasses.replace(samples, layout=layout)


def _joined(origin: str, arrays: list[np.ndarray]) -> np.ndarray:
    if len({array.shape[:1] for array in arrays}) > 1:
        raise InputError(f"{origin}: the arrays have shapes {listed([a.shape for a in arrays])}.")
    return arrays[0] if len(arrays) == 1 else np.hstack([a.reshape(len(a), -1) for a in arrays])
