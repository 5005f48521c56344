"""Every setting of a run. The command line makes its flags from these, so JAX stays out."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, StrictBool

from .._support.names import FeedbackKind, JacobianKind, NormKind, TangentKind
from .._support.options import CommaSeparated, Flag
from ..data.options import NAMED_SETS, DataOptions, path_and_part

Decay = Annotated[float, Field(gt=0, le=1)]
Sizes = Annotated[tuple[PositiveInt, ...], CommaSeparated]


def _flag(text: str, *conditions: Callable[[dict[str, Any]], bool]) -> Flag:
    """A setting that has an effect only under these conditions on the others."""
    return Flag(text, used=lambda values: all(holds(values) for holds in conditions))


def _is(name: str, *choices: object) -> Callable[[dict[str, Any]], bool]:
    return lambda values: values[name] in choices


def _built_in(part: str) -> Callable[[dict[str, Any]], bool]:
    return lambda values: values.get(part) != "custom"


_LOCAL = _is("rule", "exact", "linear", "custom")
_LINEAR = _is("rule", "linear", "custom")
_DENSE, _CONV = _is("conv", ()), lambda values: bool(values["conv"])
_LEARNED = _is("feedback", "learned")
_EXC, _INH = _built_in("excitatory"), _built_in("inhibitory")
_WIRED = _built_in("microcircuit")


class Settings(DataOptions):
    """The flags of `disinhibit train`, with underscores for hyphens. Defaults are the paper's."""

    hidden: Annotated[
        Sizes,
        Field(min_length=1),
        Flag("Excitatory cells in each hidden layer, such as 256,256,256.", "N,N,…"),
    ] = (256,)
    beta_exc: Annotated[PositiveFloat, _flag("Scale β of excitatory rates.", _EXC)] = 1.0
    gamma_exc: Annotated[float, _flag("Threshold γ of excitatory cells (a potential).", _EXC)] = 0.0
    beta_inh: Annotated[PositiveFloat, _flag("Scale β of inhibitory rates.", _LOCAL, _INH)] = 1.0
    gamma_inh: Annotated[
        float, _flag("Threshold γ of interneurons (a potential).", _LOCAL, _INH)
    ] = 0.0
    tau_exc: Annotated[PositiveFloat, _flag("Excitatory time constant (seconds).", _LOCAL)] = 0.02
    tau_inh: Annotated[PositiveFloat, _flag("Inhibitory time constant (seconds).", _LOCAL)] = 0.005
    init: Annotated[
        Literal["xavier", "lecun", "kaiming"],
        _flag("Variance of a dense network's initial weights.", _DENSE),
    ] = "xavier"

    init_gain: Annotated[PositiveFloat, Flag("Factor on the initial hidden weights.")] = 1.0
    potential_scale: Annotated[
        PositiveFloat | None,
        Flag("Factor on all hidden potentials, which sharpens φ. [default: 1; with --conv 32]"),
    ] = None

    assembly: Annotated[
        PositiveInt, _flag("Excitatory cells for each interneuron.", _LOCAL, _WIRED)
    ] = 1
    kappa: Annotated[
        NonNegativeFloat,
        _flag("Recurrent excitation κ within an assembly (no unit).", _LOCAL, _WIRED),
    ] = 0.0
    dale: Annotated[
        StrictBool, Flag("No negative hidden weights, and learned feed-forward inhibition.")
    ] = False

    conv: Annotated[
        Sizes, Flag("Channels of convolutional layers, below the hidden ones.", "N,N,…")
    ] = ()
    kernel: Annotated[
        Sizes, Field(min_length=1), Flag("Kernel size: one, or one for each layer.", "N,…", _CONV)
    ] = (5,)
    stride: Annotated[
        Sizes, Field(min_length=1), Flag("Stride: one, or one for each layer.", "N,…", _CONV)
    ] = (2,)

    tau_control: Annotated[
        PositiveFloat, _flag("The controller's time constant (seconds).", _LOCAL)
    ] = 0.1
    k_p: Annotated[NonNegativeFloat, _flag("Proportional gain (no unit).", _LOCAL)] = 0.2
    k_i: Annotated[NonNegativeFloat, _flag("Integral gain (no unit).", _LOCAL)] = 0.4
    loss: Annotated[
        Literal["auto", "cross-entropy", "mse"], Flag("auto: cross-entropy for classes, else mse.")
    ] = "auto"
    soft_target: Annotated[
        float, Field(gt=0.5, le=1), Flag("Target for the right class (probability).")
    ] = 0.99

    feedback: Annotated[
        FeedbackKind,
        _flag("Where the feedback weights Q come from.", _LOCAL, _built_in("feedback")),
    ] = "per-sample"
    jacobian: Annotated[
        JacobianKind,
        _flag(
            "Whether J allows for each pair's own inhibition.",
            _LOCAL,
            _is("feedback", "per-sample", "average"),
        ),
    ] = "feedforward"
    alpha: Annotated[
        NonNegativeFloat,
        _flag("Norm α of each layer's Q (no unit).", _LOCAL, _built_in("feedback")),
    ] = 1.0
    feedback_norm: Annotated[
        NormKind,
        _flag(
            "‖J‖ exactly, or from one random probe for each sample.",
            _LOCAL,
            _is("feedback", "per-sample"),
        ),
    ] = "exact"
    feedback_noise: Annotated[
        PositiveFloat, _flag("Noise for learned feedback (a potential).", _LOCAL, _LEARNED)
    ] = 0.1
    feedback_decay: Annotated[
        Decay, _flag("Decay of learned feedback (share per batch).", _LOCAL, _LEARNED)
    ] = 0.005
    lesion: Annotated[
        float, Field(ge=0, le=1), _flag("Share of interneurons that get no feedback.", _LOCAL)
    ] = 0.0

    rule: Annotated[
        Literal["exact", "linear", "backprop"], _flag("Learning rule.", _built_in("rule"))
    ] = "exact"
    tangent: Annotated[
        TangentKind,
        _flag("The rate r̃ at which the linear rule is exact.", _LINEAR, _built_in("tangent")),
    ] = "batch"
    tangent_rate: Annotated[
        PositiveFloat,
        _flag(
            "The fixed r̃, and the start of a running one (a rate).",
            _LINEAR,
            _is("tangent", "fixed", "running"),
        ),
    ] = 0.5
    tangent_decay: Annotated[
        Decay, _flag("Decay of a running r̃ (share per batch).", _LINEAR, _is("tangent", "running"))
    ] = 0.1

    solver: Annotated[
        Literal["direct", "ode"],
        _flag("Solve for the equilibrium, or integrate to it.", _LOCAL, _built_in("solver")),
    ] = "direct"
    tolerance: Annotated[
        PositiveFloat | None,
        _flag(
            "Largest residual at rest (a potential). "
            "[default: 1e-6; in float64 1e-12, or 1e-8 for ode]",
            _LOCAL,
            _built_in("solver"),
        ),
    ] = None
    max_time: Annotated[
        PositiveFloat,
        _flag("How long the ode solver may integrate (seconds).", _LOCAL, _is("solver", "ode")),
    ] = 2.0
    stability_samples: Annotated[
        NonNegativeInt, _flag("Samples checked for stability in each epoch.", _LOCAL)
    ] = 4

    epochs: Annotated[PositiveInt, Flag("Passes through the training set.")] = 50
    batch_size: Annotated[PositiveInt, Flag("Samples in a step.")] = 100
    optimiser: Annotated[
        Literal["adam", "sgd"], _flag("What applies the rule's updates.", _built_in("optimiser"))
    ] = "adam"
    learning_rate: Annotated[
        PositiveFloat, _flag("The optimiser's step size (no unit).", _built_in("optimiser"))
    ] = 0.001
    schedule: Annotated[
        Literal["constant", "cosine"],
        _flag("Whether the learning rate falls to 0 by the last epoch.", _built_in("optimiser")),
    ] = "constant"
    augment: Annotated[StrictBool, Flag("Shift and mirror the training samples at random.")] = False
    mirror: Annotated[
        StrictBool,
        _flag("Whether --augment mirrors images, besides shifting.", _is("augment", True)),
    ] = True
    dtype: Annotated[Literal["float32", "float64"], Flag("Precision.")] = "float32"
    device: Annotated[Literal["auto", "cpu", "gpu"], Flag("Where to compute.")] = "auto"

    def needs(self) -> tuple[bool, ...]:
        return bool(self.conv), self.augment, self.dale


def unused_settings(settings: Settings, passed_in: Collection[str] = ()) -> set[str]:
    """The settings that cannot affect a run, given the others and the parts passed in."""
    values = settings.model_dump() | dict.fromkeys(passed_in, "custom")
    return {name for name in Settings.model_fields if not Settings.flag(name).used(values)}


def with_absolute_paths(values: dict[str, Any], base: Path) -> dict[str, Any]:
    """Resolve those data settings that name something under `base`."""
    resolved = dict(values)
    for name in ("dataset", "test_data"):
        value = values.get(name)
        if (
            isinstance(value, str)
            and value not in NAMED_SETS
            and (found := path_and_part(value, base))
        ):
            resolved[name] = ":".join(filter(None, (str(found[0].resolve()), found[1])))
    return resolved
