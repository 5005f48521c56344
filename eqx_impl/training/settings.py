"""Every setting of a run, and the model that the settings describe."""

import dataclasses
import functools
import os
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import optax
from jaxtyping import PRNGKeyArray
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from .._support.errors import InputError
from ..activation import Activation
from ..data.encoding import Encoding
from ..data.options import NAMED_SETS, CommaSeparated, DataOptions
from ..dynamics import Circuit, Loss, Network, random_network
from ..equilibrium import Solver
from ..feedback import JacobianKind
from ..learning import FeedbackKind, Learning, TangentKind
from ..plasticity import RULES, Rule
from ..solvers.direct import DirectSolver
from ..solvers.ode import OdeSolver

MAX_WEIGHTS = 2**30
_INITIALISERS = {
    "xavier": jax.nn.initializers.xavier_normal(),
    "lecun": jax.nn.initializers.lecun_normal(),
    "kaiming": jax.nn.initializers.kaiming_normal(),
}
_CONTROL_SETTINGS = (
    *("feedback", "jacobian", "alpha", "lesion", "solver", "tolerance", "stability_samples"),
    *("beta_inh", "gamma_inh", "tau_exc", "tau_inh", "tau_control", "k_p", "k_i"),
)


class Settings(DataOptions):
    """The flags of `disinhibit train`, with underscores for hyphens. Defaults are the paper's."""

    hidden: Annotated[tuple[PositiveInt, ...], CommaSeparated, Field(min_length=1)] = (256,)
    beta_exc: PositiveFloat = 1.0
    gamma_exc: float = 0.0
    beta_inh: PositiveFloat = 1.0
    gamma_inh: float = 0.0
    tau_exc: PositiveFloat = 0.02
    tau_inh: PositiveFloat = 0.005
    init: Literal["xavier", "lecun", "kaiming"] = "xavier"

    tau_control: PositiveFloat = 0.1
    k_p: NonNegativeFloat = 0.2
    k_i: NonNegativeFloat = 0.4
    loss: Literal["auto", "cross-entropy", "mse"] = "auto"
    soft_target: float = Field(default=0.99, gt=0.5, le=1)

    feedback: FeedbackKind = "per-sample"
    jacobian: JacobianKind = "feedforward"
    alpha: NonNegativeFloat = 1.0
    feedback_noise: PositiveFloat = 0.1
    feedback_decay: float = Field(default=0.005, gt=0, le=1)
    lesion: float = Field(default=0.0, ge=0, le=1)

    rule: Literal["exact", "linear", "backprop"] = "exact"
    tangent: TangentKind = "batch"
    tangent_rate: PositiveFloat = 0.5
    tangent_decay: float = Field(default=0.1, gt=0, le=1)

    solver: Literal["direct", "ode"] = "direct"
    tolerance: PositiveFloat | None = None
    max_time: PositiveFloat = 2.0
    stability_samples: int = Field(default=4, ge=0)

    epochs: PositiveInt = 50
    batch_size: PositiveInt = 100
    optimiser: Literal["adam", "sgd"] = "adam"
    learning_rate: PositiveFloat = 0.001
    dtype: Literal["float32", "float64"] = "float32"
    device: Literal["auto", "cpu", "gpu"] = "auto"


def unused_settings(settings: Settings, custom_rule: bool = False) -> set[str]:
    """The settings that cannot affect a run, given its other settings."""
    local = settings.rule != "backprop"
    has_tangent = custom_rule or settings.rule == "linear"
    used = dict.fromkeys(_CONTROL_SETTINGS, local) | {
        "jacobian": local and settings.feedback in ("per-sample", "average"),
        "feedback_noise": local and settings.feedback == "learned",
        "feedback_decay": local and settings.feedback == "learned",
        "max_time": local and settings.solver == "ode",
        "tangent": has_tangent,
        "tangent_rate": has_tangent and settings.tangent in ("fixed", "running"),
        "tangent_decay": has_tangent and settings.tangent == "running",
    }
    return {name for name, is_used in used.items() if not is_used}


def with_absolute_paths(values: dict[str, Any], base: Path) -> dict[str, Any]:
    """Resolve those data settings that name something under `base`."""
    resolved = dict(values)
    for name in ("dataset", "test_data"):
        value = values.get(name)
        if isinstance(value, str) and value and value not in NAMED_SETS:
            path = base / Path(value).expanduser()
            if os.path.exists(path):
                resolved[name] = str(path.resolve())
    return resolved


def make_circuit(settings: Settings, encoding: Encoding) -> Circuit:
    """The cells and the controller."""
    if settings.loss == "cross-entropy" and not encoding.classes:
        raise InputError("Regression needs --loss mse. For classes, say --task classification.")
    loss: Loss = "cross-entropy" if encoding.classes and settings.loss != "mse" else "mse"
    return Circuit(
        excitatory=Activation(settings.beta_exc, settings.gamma_exc),
        inhibitory=Activation(settings.beta_inh, settings.gamma_inh),
        tau_exc=settings.tau_exc,
        tau_inh=settings.tau_inh,
        tau_control=settings.tau_control,
        k_p=settings.k_p,
        k_i=settings.k_i,
        loss=loss,
    )


def make_learning(settings: Settings, rule: Rule | None = None) -> Learning | None:
    """How the network learns; None for backprop."""
    if settings.rule == "backprop":
        return None
    names = {field.name for field in dataclasses.fields(Learning)} - {"rule"}
    return Learning(rule or RULES[settings.rule], **settings.model_dump(include=names))


def make_solver(settings: Settings) -> Solver:
    """How the network settles."""
    if settings.solver == "ode":
        return OdeSolver(settings.tolerance, settings.max_time)
    return DirectSolver(settings.tolerance)


def make_optimiser(settings: Settings) -> optax.GradientTransformation:
    """What turns a rule's updates into weight changes."""
    return _optimiser(settings.optimiser, settings.learning_rate)


@functools.cache  # Runs that share the optimiser object also share their compiled epoch.
def _optimiser(name: str, learning_rate: float) -> optax.GradientTransformation:
    return (optax.adam if name == "adam" else optax.sgd)(learning_rate)


def make_network(settings: Settings, encoding: Encoding, key: PRNGKeyArray) -> Network:
    """The untrained network."""
    sizes = (encoding.inputs, *settings.hidden, encoding.outputs)
    if (count := sum(a * b for a, b in pairwise(sizes))) > MAX_WEIGHTS:
        raise InputError(f"hidden: {count:,} weights exceed the limit of {MAX_WEIGHTS:,}.")
    return random_network(key, sizes, _INITIALISERS[settings.init], settings.dtype)
