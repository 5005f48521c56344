"""From settings, and any parts that were passed in, to the model and its trainer."""

import dataclasses
import math
from itertools import cycle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._support.compiling import Compiled
from .._support.errors import InputError
from ..activation import Activation
from ..data.encoding import Encoding
from ..dynamics import Circuit, Network, constrained, random_network, with_traced_numbers
from ..equilibrium import Solver
from ..extensions.assembly import Assembly
from ..extensions.convolution import Convolution, centred_he
from ..extensions.dale import Dale
from ..extensions.learned_feedback import LearnedFeedback
from ..extensions.named import Learning
from ..pair import Pair
from ..parts import Connection, Feedback, Microcircuit, RateFunction, Tangent
from ..plasticity import RULES, Rule
from ..solvers.direct import DirectSolver
from .augmentation import Augmentation
from .epoch import Trainer, TrainState
from .scale import PotentialScale
from .settings import Settings

MAX_WEIGHTS = 2**30
CIRCUIT_PARTS = ("excitatory", "inhibitory", "microcircuit", "connections")

_CONV_POTENTIAL_SCALE = 32.0
_CONV_READOUT_GAIN = 0.1  # The first large errors of a random readout would silence channels.

_INITIALISERS: dict[str, Any] = {
    "centred": centred_he,
    "xavier": jax.nn.initializers.xavier_normal(),
    "lecun": jax.nn.initializers.lecun_normal(),
    "kaiming": jax.nn.initializers.kaiming_normal(),
}
_PROTOCOLS = {
    "excitatory": RateFunction,
    "inhibitory": RateFunction,
    "microcircuit": Microcircuit,
    "connections": Connection,
    "feedback": Feedback,
    "tangent": Tangent,
    "solver": Solver,
}


class Parts(NamedTuple):
    """Objects that take the place of what the settings name."""

    rule: Rule | None = None
    optimiser: optax.GradientTransformation | None = None
    excitatory: RateFunction | None = None
    inhibitory: RateFunction | None = None
    microcircuit: Microcircuit | None = None
    connections: tuple[Connection, ...] | None = None
    feedback: Feedback | None = None
    tangent: Tangent | None = None
    solver: Solver | None = None

    def given(self) -> dict[str, Any]:
        """Those that were passed in, by name."""
        return {name: part for name, part in self._asdict().items() if part is not None}

    def check(self) -> None:
        """Refuse a part that lacks a method, before JAX fails on it."""
        for name, given in self.given().items():
            if name == "connections" and not isinstance(given, tuple | list):
                raise InputError(
                    "connections must be a list, with one for each layer from the first."
                )
            needed = (
                [m for m in vars(_PROTOCOLS[name]) if m[0] != "_"] if name in _PROTOCOLS else []
            )
            for part in given if name == "connections" else [given] * bool(needed):
                if not isinstance(part, eqx.Module) or not all(hasattr(part, m) for m in needed):
                    raise InputError(
                        f"{name} must be an instance of an eqx.Module with the methods "
                        f"{', '.join(needed)}, not {part!r:.60}."
                    )


class NamedOptimiser(eqx.Module):
    """An Optax optimiser that is made while tracing, so that its learning rate is only a number.

    With `steps`, the rate falls to zero along half a cosine of that length.
    """

    name: str = eqx.field(static=True)
    learning_rate: float
    steps: float | None = None

    def init(self, network: Network) -> optax.OptState:
        return self._made().init(network)

    def update(self, *arguments: Any) -> tuple[Network, optax.OptState]:
        return self._made().update(*arguments)

    def _made(self) -> optax.GradientTransformation:
        make, rate, steps = getattr(optax, self.name), self.learning_rate, self.steps
        if steps is None:
            return make(rate)
        return make(lambda step: rate * (1 + jnp.cos(jnp.pi * step / steps)) / 2)


def make_circuit(settings: Settings, encoding: Encoding, parts: Parts = Parts()) -> Circuit:
    """The cells, their wiring and the controller."""
    if settings.loss == "cross-entropy" and not encoding.classes:
        raise InputError("Regression needs --loss mse. For classes, say --task classification.")
    if parts.connections and settings.conv:
        raise InputError("Give either conv or connections of your own, which may be Convolutions.")
    if parts.connections and settings.dale:
        raise InputError("Give either dale or connections of your own, which may be Dale(...).")
    if len(parts.connections or ()) > len(settings.hidden):
        raise InputError("There are more connections than hidden layers.")
    return Circuit(
        excitatory=parts.excitatory or Activation(settings.beta_exc, settings.gamma_exc),
        inhibitory=parts.inhibitory or Activation(settings.beta_inh, settings.gamma_inh),
        **settings.model_dump(include={"tau_exc", "tau_inh", "tau_control", "k_p", "k_i"}),
        loss="cross-entropy" if encoding.classes and settings.loss != "mse" else "mse",
        microcircuit=parts.microcircuit or _microcircuit(settings, parts),
        connections=parts.connections or _connections(settings, encoding),
    )


def _microcircuit(settings: Settings, parts: Parts) -> Microcircuit:
    if settings.rule == "backprop" or (settings.assembly, settings.kappa) == (1, 0):
        return Pair()
    for name in ("conv", "hidden"):
        for size in getattr(settings, name):
            if extra := size % settings.assembly:
                raise InputError(
                    f"{name}: a layer of {size} cannot form assemblies of {settings.assembly}. "
                    f"Use a multiple, such as {size - extra + settings.assembly}."
                )
    if not parts.excitatory and settings.kappa * settings.beta_exc > 1:
        raise InputError(
            f"kappa must be at most 1 / beta_exc = {1 / settings.beta_exc:g}. With more recurrent "
            "excitation an assembly can have several resting states, or none."
        )
    return Assembly(settings.assembly, settings.kappa)


def _connections(settings: Settings, encoding: Encoding) -> tuple[Connection, ...]:
    convolutions = _convolutions(settings, encoding)
    if not settings.dale:
        return convolutions
    return *map(Dale, convolutions), *[Dale()] * len(settings.hidden)


def _convolutions(settings: Settings, encoding: Encoding) -> tuple[Convolution, ...]:
    if not settings.conv:
        return ()
    assert encoding.positions is not None
    count, layers = len(settings.conv), []
    for name in ("kernel", "stride"):
        if len(getattr(settings, name)) not in (1, count):
            raise InputError(f"{name}: give one value, or one for each of the {count} in conv.")
    extent, channels, first = encoding.positions
    for filters, kernel, stride in zip(
        settings.conv, cycle(settings.kernel), cycle(settings.stride)
    ):
        layers.append(Convolution(extent, channels, kernel, stride, kernel // 2, first))
        extent, channels, first = layers[-1].positions, filters, False
    return tuple(layers)


def make_trainer(
    settings: Settings, encoding: Encoding, parts: Parts = Parts(), samples: int = 1, began: int = 3
) -> Trainer:
    """The trainer that the settings describe. Its numbers are traced, so they compile nothing.

    A run that `began` before format 3 keeps the step that it had under a potential scale.
    """
    learning, factor = (
        None,
        settings.potential_scale or (_CONV_POTENTIAL_SCALE if settings.conv else 1),
    )
    # Adam takes no notice of an update's size.
    normalised = (
        began >= 3
        and settings.rule != "backprop"
        and bool(parts.optimiser or settings.optimiser != "adam")
    )
    if settings.rule != "backprop":
        names = {field.name for field in dataclasses.fields(Learning)}
        chosen: dict[str, Any] = settings.model_dump(include=names)
        chosen["rule"] = RULES[settings.rule]
        if settings.feedback == "learned":
            chosen["feedback"] = LearnedFeedback(
                settings.alpha, settings.feedback_decay, settings.feedback_noise, 1 / factor
            )
        learning = Learning(**chosen | {k: v for k, v in parts.given().items() if k in names})
    steps = None
    if settings.schedule == "cosine":
        steps = float(settings.epochs * math.ceil(samples / settings.batch_size))
    positions = encoding.positions if settings.augment else None
    trainer = Trainer(
        make_circuit(settings, encoding, parts),
        learning,
        parts.solver or _solver(settings),
        parts.optimiser or NamedOptimiser(settings.optimiser, settings.learning_rate, steps),
        settings.batch_size,
        settings.soft_target,
        settings.stability_samples,
        # A user's part may average over its whole batch, so it is never shown padding.
        pads=not (parts.rule or parts.feedback or parts.tangent),
        augmentation=Augmentation(positions.shape, positions.axes, settings.mirror)
        if positions
        else None,
        scale=None if factor == 1 else PotentialScale(factor, normalised),
    )
    return with_traced_numbers(trainer, settings.dtype)


def _solver(settings: Settings) -> Solver:
    if settings.solver == "direct":
        return DirectSolver(settings.tolerance)
    from ..solvers.ode import OdeSolver  # Diffrax is slow to import.

    return OdeSolver(settings.tolerance, settings.max_time)


class Blueprint(NamedTuple):
    """All that decides the untrained state, apart from the trainer."""

    sizes: tuple[int, ...]
    init: str
    dtype: str
    lesion: float
    seed: np.uint32
    gains: np.ndarray  # On each hidden layer's weights, then on the readout.

    @classmethod
    def of(cls, settings: Settings, encoding: Encoding) -> "Blueprint":
        sizes = (encoding.inputs, *settings.conv, *settings.hidden, encoding.outputs)
        gains = np.array([*[settings.init_gain] * (len(sizes) - 2), 1], settings.dtype)
        if settings.conv:
            gains[-1] *= _CONV_READOUT_GAIN
        if settings.conv and settings.rule != "backprop":
            # A cell's own loop divides what it passes on: by 2 in the paper, and by 1 if balanced.
            gains[1:] *= (
                max(1 - settings.beta_exc * settings.kappa, 0)
                + settings.beta_exc * settings.beta_inh
            )
        init = "centred" if settings.conv else settings.init
        return cls(sizes, init, settings.dtype, settings.lesion, np.uint32(settings.seed), gains)

    def network(self, circuit: Circuit, key: PRNGKeyArray) -> Network:
        """The untrained network."""
        network = random_network(key, self.sizes, _INITIALISERS[self.init], self.dtype, circuit)
        matrices: list[Array] = [*network.weights, network.readout]
        if (count := sum(math.prod(matrix.shape) for matrix in matrices)) > MAX_WEIGHTS:
            raise InputError(f"hidden: {count:,} weights exceed the limit of {MAX_WEIGHTS:,}.")
        *weights, readout = (self.gains[layer] * w for layer, w in enumerate(matrices))
        return constrained(circuit, Network(tuple(weights), network.biases, readout))


@Compiled
def initial_state(trainer: Trainer, blueprint: Blueprint) -> TrainState:
    """The state before the first epoch."""
    network_key, training_key = jax.random.split(jax.random.key(blueprint.seed))
    network = blueprint.network(trainer.circuit, network_key)
    network = trainer.scale.up(network) if trainer.scale else network
    _check_optimiser(trainer.optimiser, network)
    return trainer.initial_state(network, training_key, blueprint.lesion)


def start_training(
    settings: Settings, encoding: Encoding, parts: Parts = Parts()
) -> tuple[Trainer, TrainState]:
    """The trainer that the settings describe, and its state before the first epoch."""
    trainer = make_trainer(settings, encoding, parts)
    return trainer, initial_state(trainer, Blueprint.of(settings, encoding))


def _check_optimiser(optimiser: Any, network: Network) -> None:
    if isinstance(optimiser, NamedOptimiser):
        return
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
