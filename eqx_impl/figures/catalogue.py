"""Figures by name, written as PNG, PDF and JSON."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from .._support.errors import InputError
from .._support.files import make_folder, write_json
from .._support.plotting import save
from . import (
    lesion_accuracy,
    linearisation,
    noisy_plasticity,
    plasticity_curves,
    rule_comparison,
    sign_of_plasticity,
    student_teacher,
    tonic,
    vip_resting_rate,
)

FORMAT = 1

_FIGURES = {
    "plasticity": plasticity_curves,
    "linearisation": linearisation,
    "rule-comparison": rule_comparison,
    "student-teacher": student_teacher,
    "lesion": lesion_accuracy,
    "tonic": tonic,
    "vip": vip_resting_rate,
    "sign-of-plasticity": sign_of_plasticity,
    "noisy-plasticity": noisy_plasticity,
}


def make_figures(
    name: str, out: Path, options: dict[str, Any], advance: Callable[[str, int], None]
) -> list[Path]:
    """Write one figure, or `all`. Each takes the `options` that its `compute` has arguments for."""
    chosen = _FIGURES if name == "all" else {name: _FIGURES[name]}
    accepted = {key: inspect.signature(m.compute).parameters for key, m in chosen.items()}
    for option, value in options.items():
        flag = "--" + option.replace("_", "-")
        if not any(option in parameters for parameters in accepted.values()):
            raise InputError(f"{flag} does not apply to the figure {name}.")
        if not isinstance(value, str) and not np.isfinite(np.array(value, float)).all():
            raise InputError(f"{flag} must be a finite number.")
    make_folder(out)
    written = []
    for key, module in chosen.items():
        arguments = options | {"advance": advance}
        numbers = module.compute(**{k: v for k, v in arguments.items() if k in accepted[key]})
        written += write_figure(out / key, numbers, module.plot(numbers))
    return written


def write_figure(stem: Path, numbers: dict[str, Any], figure: Figure) -> list[Path]:
    """`stem.png`, `stem.pdf` and `stem.json`."""
    png, pdf, json = (stem.with_suffix(suffix) for suffix in (".png", ".pdf", ".json"))
    save(figure, png, dpi=200)
    save(figure, pdf)
    write_json(json, {"format": FORMAT, **_plain(numbers)}, indent=None)
    return [png, pdf, json]


def _plain(value: object) -> Any:
    """Arrays as lists, with null for a number that is not defined."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
