"""Every setting of a run. The command line makes its flags from these, so JAX stays out."""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, StrictBool

from .._support.errors import InputError, listed
from .._support.flags import CommaSeparated, Condition, Flag, Values
from .._support.names import FeedbackKind, JacobianKind, NormKind, TangentKind
from .._support.user_code import absolute, entries, file_of
from ..data.options import NAMED_SETS, DataOptions, path_and_part

if TYPE_CHECKING:
    from ..simulation.protocol import Protocol

BUILT_IN = "built-in"
INTEGRATE_AND_FIRE, CALIBRATING = WITH_NUMBERS = "integrate-and-fire", "calibrating"  # For --set.
REGULAR_INPUT, POISSON_INPUT = SPIKING_INPUTS = "input", "poisson-input"
CIRCUIT_PARTS = ("excitatory", "inhibitory", "microcircuit", "connections")
PARTS = ("rule", "optimiser", *CIRCUIT_PARTS, "feedback", "tangent", "solver")
ADDITIONS = ("delays", "eligibility", "readout", "time_constants")  # They have only numbers.

Decay = Annotated[float, Field(gt=0, le=1)]
Sizes = Annotated[tuple[PositiveInt, ...], CommaSeparated]

_MOST_STEPS = 10**6


def _flag(text: str, *conditions: Condition) -> Flag:
    """A setting that has an effect only under these conditions on the others."""
    return Flag(text, used=lambda values: all(holds(values) for holds in conditions))


def _part(text: str, *names: str, when: tuple[Condition, ...] = (), by_layer: bool = False) -> Flag:
    """A setting that names one of our parts or a user's, or a list with one for each layer."""
    return dataclasses.replace(
        _flag(text, *when), metavar="|".join([*names, "FILE.py:NAME"]) + ",…" * by_layer
    )


def _is(name: str, *choices: object) -> Condition:
    return lambda values: values[name] in choices


def _built_in(part: str) -> Condition:
    return lambda values: values.get(part) != "custom"


def _passable(part: str) -> Condition:
    """A part's name has no effect if the part itself was passed in."""
    return lambda values: part not in values["passed_in"]


_LOCAL = lambda values: values["rule"] != "backprop"  # noqa: E731
_LINEAR = lambda values: values["rule"] not in ("backprop", "exact", CALIBRATING)  # noqa: E731
_DENSE, _CONV = _is("conv", ()), lambda values: bool(values["conv"])
_LEARNED = _is("feedback", "learned")
_HAS_PHI = lambda values: (values["microcircuit"], values["rule"]) != WITH_NUMBERS  # noqa: E731
_EXC = lambda values: _built_in("excitatory")(values) and _HAS_PHI(values)  # noqa: E731
_INH = lambda values: _built_in("inhibitory")(values) and _HAS_PHI(values)  # noqa: E731
_WIRED = _built_in("microcircuit")
_STREAM, _BATCHES = _is("stream", True), _is("stream", False)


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
    vip: Annotated[
        NonNegativeFloat | None,
        _flag("Relay the feedback through VIP cells with this resting rate.", _LOCAL),
    ] = None
    dale: Annotated[
        StrictBool, Flag("No negative hidden weights, and learned feed-forward inhibition.")
    ] = False
    inhibition_rate: Annotated[
        NonNegativeFloat,
        _flag("Factor on the learning rate of that feed-forward inhibition.", _is("dale", True)),
    ] = 1.0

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
        str,
        _part(
            "Where the feedback weights Q come from.",
            *get_args(FeedbackKind),
            when=(_LOCAL, _passable("feedback")),
        ),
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
        _flag(
            "Norm α of each layer's Q; if layered, the top's factor (no unit).",
            _LOCAL,
            _built_in("feedback"),
        ),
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
        str,
        _part(
            "Learning rule.",
            "exact",
            "linear",
            CALIBRATING,
            "backprop",
            when=(_passable("rule"),),
            by_layer=True,
        ),
    ] = "exact"
    tangent: Annotated[
        str,
        _part(
            "The rate r̃ at which the linear rule is exact.",
            *get_args(TangentKind),
            when=(_LINEAR, _BATCHES, _passable("tangent")),
        ),
    ] = "batch"
    tangent_rate: Annotated[
        PositiveFloat,
        _flag(
            "The fixed r̃, and the start of a running one (a rate).",
            _LINEAR,
            _BATCHES,
            _is("tangent", "fixed", "running"),
        ),
    ] = 0.5
    tangent_decay: Annotated[
        Decay,
        _flag(
            "Decay of a running r̃ (share per batch).", _LINEAR, _BATCHES, _is("tangent", "running")
        ),
    ] = 0.1

    solver: Annotated[
        str,
        _part(
            "Solve for the equilibrium, or integrate to it.",
            "direct",
            "ode",
            when=(_LOCAL, _BATCHES, _passable("solver")),
        ),
    ] = "direct"
    tolerance: Annotated[
        PositiveFloat | None,
        _flag(
            "Largest residual of a steady state (a potential). "
            "[default: 1e-6; in float64 1e-12, or 1e-8 for ode]",
            _LOCAL,
            _BATCHES,
            _built_in("solver"),
        ),
    ] = None
    max_time: Annotated[
        PositiveFloat,
        _flag(
            "How long the ode solver may integrate (seconds).",
            _LOCAL,
            _BATCHES,
            _is("solver", "ode"),
        ),
    ] = 2.0
    stability_samples: Annotated[
        NonNegativeInt, _flag("Samples checked for stability in each epoch.", _LOCAL, _BATCHES)
    ] = 4

    epochs: Annotated[PositiveInt, Flag("Passes through the training set.")] = 50
    batch_size: Annotated[PositiveInt, _flag("Samples in a step.", _BATCHES)] = 100
    optimiser: Annotated[
        str,
        _part(
            "What applies the rule's updates.",
            "adam",
            "sgd",
            when=(_BATCHES, _passable("optimiser")),
        ),
    ] = "adam"
    learning_rate: Annotated[
        PositiveFloat, _flag("The optimiser's step size (no unit).", _built_in("optimiser"))
    ] = 0.001
    schedule: Annotated[
        Literal["constant", "cosine"],
        _flag("Whether the learning rate falls to 0 by the last epoch.", _built_in("optimiser")),
    ] = "constant"
    weight_decay: Annotated[
        float,
        Field(ge=0, lt=1),
        Flag("Share that weights above the first layer lose in a step. It follows the schedule."),
    ] = 0.0
    balance: Annotated[
        StrictBool,
        _flag(
            "Keep the net weights onto each cell above the first layer at a sum of 0.",
            _BATCHES,
            lambda values: len(values["conv"] + values["hidden"]) > 1,
        ),
    ] = False
    augment: Annotated[StrictBool, Flag("Shift and mirror the training samples at random.")] = False
    mirror: Annotated[
        StrictBool,
        _flag("Whether --augment mirrors images, besides shifting.", _is("augment", True)),
    ] = True
    dtype: Annotated[Literal["float32", "float64"], Flag("Precision.")] = "float32"
    device: Annotated[Literal["auto", "cpu", "gpu"], Flag("Where to compute.")] = "auto"

    stream: Annotated[
        StrictBool, Flag("Learn from one stimulus after another, with no batches and no settling.")
    ] = False
    stimulus_time: Annotated[
        PositiveFloat, _flag("How long a stream shows each stimulus (seconds).", _STREAM)
    ] = 0.15
    target_delay: Annotated[
        NonNegativeFloat, _flag("When in a stimulus its target comes (seconds).", _STREAM)
    ] = 0.07
    target_time: Annotated[
        PositiveFloat | None,
        _flag("For how long the target stays (seconds). [default: to the stimulus's end]", _STREAM),
    ] = None
    time_step: Annotated[PositiveFloat, _flag("A stream's Euler step (seconds).", _STREAM)] = 0.001
    readout_rate: Annotated[
        PositiveFloat, _flag("The learning rate of a stream's readout (no unit).", _STREAM)
    ] = 0.05
    every_step: Annotated[
        StrictBool, _flag("Change a stream's weights in each step, not once a stimulus.", _STREAM)
    ] = False
    spikes: Annotated[
        tuple[str, ...],
        CommaSeparated,
        Flag(
            "The populations of a stream that spike: exc, inh, vip, and input or poisson-input.",
            "NAME,…",
        ),
    ] = ()

    excitatory: Annotated[str, _part("The excitatory cells' φ.", BUILT_IN, by_layer=True)] = (
        BUILT_IN
    )
    inhibitory: Annotated[
        str, _part("The interneurons' φ.", BUILT_IN, when=(_LOCAL,), by_layer=True)
    ] = BUILT_IN
    microcircuit: Annotated[
        str,
        _part(
            "A layer's cell types and their equations.",
            BUILT_IN,
            INTEGRATE_AND_FIRE,
            when=(_LOCAL,),
            by_layer=True,
        ),
    ] = BUILT_IN
    connections: Annotated[
        str, _part("The wiring into each hidden layer, from the first.", BUILT_IN, by_layer=True)
    ] = BUILT_IN
    numbers: Annotated[
        tuple[tuple[str, float], ...],
        Flag("A number of a part, such as microcircuit.sigma=0.6; repeat for more.", "PART.NAME=X"),
    ] = ()
    protocol: Annotated[
        str | None,
        Flag("A protocol whose currents and clamps act throughout training.", "FILE.toml"),
    ] = None
    init_from: Annotated[str | None, Flag("Start from the weights of another run.", "RUN")] = None

    def needs(self) -> tuple[bool, ...]:
        has_input_cells = any(name in self.spikes for name in SPIKING_INPUTS)
        return bool(self.conv), self.augment, self.dale or has_input_cells

    @property
    def is_layered(self) -> bool:
        """Whether the network has backward weights."""
        return self.rule != "backprop" and self.feedback in ("layered", "layered-fixed")

    def whole_steps(self, what: str, *seconds: float) -> list[int]:
        """Some times, as numbers of a stream's steps."""
        exact = [time / self.time_step for time in seconds]
        if max(exact) > _MOST_STEPS or any(abs(n - round(n)) > 1e-6 or 0 < n < 0.5 for n in exact):
            raise InputError(
                f"{what} must be whole numbers of steps, up to {_MOST_STEPS:,}. "
                f"time_step is {self.time_step:g} s."
            )
        return list(map(round, exact))

    def check_frames(self) -> None:
        """Refuse what keeps a stream from showing a frame after another."""
        self.whole_steps(f"Frames, of frame_time {self.frame_time:g} s,", self.frame_time or 0)
        for name in ("conv", "augment", "every_step"):
            if getattr(self, name):
                raise InputError(f"frame_time cannot be combined with {name}.")

    def code(self) -> dict[str, list[str]]:
        """The entries of each part for which a file is named."""
        return self._parts_with(file_of)

    def parts_with_numbers(self) -> dict[str, list[str]]:
        """The same, and those of the parts that are ours and take `numbers`."""
        return self.code() | self._parts_with(lambda name: name in WITH_NUMBERS)

    def _parts_with(self, is_wanted: Callable[[str], object]) -> dict[str, list[str]]:
        each = {part: entries(getattr(self, part)) for part in PARTS}
        return {part: names for part, names in each.items() if any(map(is_wanted, names))}

    def files(self) -> list[str]:
        """The files that those entries name."""
        return sorted({f for names in self.code().values() for f in map(file_of, names) if f})

    def value(self, key: str) -> object:
        """A setting, or the number `part.name` if it was set."""
        return dict(self.numbers).get(key, "") if "." in key else getattr(self, key)

    def with_protocol_read(self) -> "Settings":
        """The settings with the protocol's content in place of its file, as a run stores them."""
        from ..simulation.protocol import electrodes_as_json  # `--help` needs no NumPy.

        return self.replace(protocol=electrodes_as_json(self.protocol)) if self.protocol else self

    def training_protocol(self) -> "Protocol | None":
        """That protocol, once it is read. Its times count from the start of each stimulus."""
        from ..simulation.protocol import read_protocol

        if self.protocol is None:
            return None
        return read_protocol(json.loads(self.protocol), duration=self.stimulus_time)

    @pydantic.field_validator("protocol", mode="before")
    @classmethod
    def _accept_tables(cls, value: object) -> object:
        if isinstance(value, Mapping):
            return json.dumps(dict(value), default=lambda array: array.tolist())
        return os.fspath(value) if isinstance(value, os.PathLike) else value or None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _gather_numbers(cls, values: Values) -> Values:
        """A key such as "microcircuit.tau" is one of the `numbers`."""
        dotted = {key: x for key, x in values.items() if "." in key}
        for key, x in dotted.items():
            if type(x) is bool or not isinstance(x, Real) or not math.isfinite(x):
                raise InputError(f"{key} must be a number, not {x!r}.")
        if dotted:
            values = {key: x for key, x in values.items() if key not in dotted}
            values["numbers"] = sorted((dict(values.get("numbers", ())) | dotted).items())
        if isinstance(values.get("init_from"), os.PathLike):
            values = values | {"init_from": os.fspath(values["init_from"])}
        return values

    @pydantic.field_validator(*PARTS)
    @classmethod
    def _check_names(cls, value: str, info: pydantic.ValidationInfo) -> str:
        *known, last = str(cls.flag(str(info.field_name)).metavar).split("|")
        names = entries(value)
        if len(names) > 1 and (not last.endswith("…") or "backprop" in names):
            raise InputError("this cannot differ from layer to layer.")
        for name in names or [""]:
            if name not in known and not file_of(name):
                raise InputError(f"{name!r} is none of {listed(known)}, nor FILE.py:NAME.")
        return ",".join(names)


def unused_settings(settings: Settings, passed_in: Collection[str] = ()) -> set[str]:
    """The settings that cannot affect a run, given the others and the parts passed in."""
    replaced = [part for part, names in settings.code().items() if all(map(file_of, names))]
    values = settings.model_dump() | dict.fromkeys([*passed_in, *replaced], "custom")
    values["passed_in"] = passed_in
    return {name for name in Settings.model_fields if not Settings.flag(name).used(values)}


def with_files(values: Values, new_place: Callable[[str], object]) -> Values:
    """The settings with each file of code at its new place."""

    def moved(entry: str) -> str:
        file = file_of(entry)
        return f"{new_place(file)}{entry.removeprefix(file)}" if file else entry

    named = (part for part in PARTS if isinstance(values.get(part), str))
    return values | {part: ",".join(map(moved, entries(values[part]))) for part in named}


def with_dotted_keys(table: Values) -> Values:
    """TOML reads `rule.tau = 1` as a table, unless the key is in quotes. Both mean the same."""
    flat: Values = {}
    for key, value in table.items():
        nested = key in (*PARTS, *ADDITIONS) and isinstance(value, dict)
        flat |= {f"{key}.{name}": x for name, x in value.items()} if nested else {key: value}
    return flat


def with_absolute_paths(values: Values, base: Path) -> Values:
    """Resolve those settings that name something under `base`."""
    resolved = with_files(values, lambda file: absolute(file, base))
    for name in ("dataset", "test_data", "init_from"):
        value = values.get(name)
        if (
            isinstance(value, str)
            and (value not in NAMED_SETS or name == "init_from")
            and (found := path_and_part(value, base))
        ):
            resolved[name] = ":".join(filter(None, (str(found[0].resolve()), found[1])))
    if isinstance(file := values.get("protocol"), str) and file and not file.startswith("{"):
        resolved["protocol"] = str((base / Path(file).expanduser()).resolve())
    return resolved
