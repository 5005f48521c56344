"""Training and testing as a stream: its settings, and one pass as one compiled program."""

import dataclasses
import logging
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._linalg import at_full_precision
from .._support.compiling import Compiled
from .._support.errors import InputError, did_you_mean, listed
from ..dynamics import Circuit, Inputs, Network, resting_state, time_range
from ..extensions.lesion import first_interneurons
from ..extensions.spikes import Spiking, SpikingInputs
from ..extensions.stream import Living, Plasticity, Stream
from ..extensions.traced import Traced
from ..microcircuit import Microcircuit, as_equations
from ..runs.settings import Settings
from .augmentation import Augmentation
from .epoch import Totals, TrainState, as_targets, split_key
from .optimisers import annealed, decays, with_slower_inhibition
from .own_parts import Parts
from .scale import PotentialScale

log = logging.getLogger(__name__)

_BENT_ABOVE = -6.0  # With a higher γI, φI is far from straight at rest.
_MOST_STEPS = 10**6


def check_stream(settings: Settings, parts: Parts) -> None:
    """Refuse what a stream cannot do, and what only a stream can."""
    if not settings.stream:
        if settings.spikes:
            raise InputError("Only a stream spikes. Start from examples/spiking.toml.")
        return
    if own := {*parts.given(), *settings.code()} - {"excitatory", "microcircuit", "connections"}:
        raise InputError(f"A stream cannot use your own {min(own)}.")
    if settings.rule == "backprop":
        raise InputError("Backprop has no stream. Use --no-stream --batch-size 1 --optimiser sgd.")
    if settings.rule != "linear" or not settings.is_layered or not settings.alpha:
        raise InputError(
            "A stream needs --rule linear, --feedback layered or layered-fixed, and an --alpha "
            "above 0. Start from examples/stream.toml."
        )
    _steps(settings)
    if settings.gamma_inh > _BENT_ABOVE:
        log.warning(
            "A stream's rule takes the bend of φI for an error. Use tonic interneurons: "
            "--gamma-inh -12 --gamma-exc -12."
        )


def _steps(settings: Settings) -> tuple[int, int]:
    """How many a stimulus has before its target, and with it."""
    exact = np.array([settings.target_delay, settings.stimulus_time]) / settings.time_step
    if exact.max() > _MOST_STEPS or not np.allclose(exact, exact.round(), rtol=0, atol=1e-6):
        raise InputError(
            f"stimulus_time and target_delay must be whole numbers of steps, up to "
            f"{_MOST_STEPS:,}. time_step is {settings.time_step:g} s."
        )
    waiting, whole = map(round, exact)
    if waiting >= whole:
        raise InputError("The target must come within its stimulus: lower --target-delay.")
    return waiting, whole - waiting


def for_a_stream(cells: Any, settings: Settings) -> Microcircuit:
    """A microcircuit with the trace that a stream's synapses read, and with any spikes."""
    known = [*as_equations(cells).sizes(max([*settings.conv, *settings.hidden])), "input"]
    for name in (name for name in settings.spikes if name not in known):
        hint = " Add --vip." if name == "vip" else did_you_mean(name, known)
        raise InputError(f"spikes: no population {name!r}, only {listed(known)}.{hint}")
    spiking = tuple(name for name in known[:-1] if name in settings.spikes)
    return Spiking(cells, spiking) if spiking else Traced(cells)


def make_stream(settings: Settings, circuit: Circuit, network: Network) -> Stream:
    """The network may be only shapes."""
    scale: list[Any] = [*[1.0] * len(network.weights[1:]), settings.alpha]
    if settings.lesion:
        like = jax.eval_shape(lambda network: resting_state(circuit, network, 1), network)
        cuts = zip(scale, first_interneurons(like, settings.lesion), strict=True)
        scale = [(factor * ~cut).astype(settings.dtype) for factor, cut in cuts]
    afferents = SpikingInputs() if "input" in settings.spikes else None
    return Stream(
        tuple(scale), settings.time_step, *_steps(settings), settings.every_step, afferents
    )


class StreamTrainer(eqx.Module):
    """Its state's `memory` is the living circuit, and its `optimiser` counts the stimuli."""

    circuit: Circuit
    stream: Stream
    plasticity: Plasticity
    steps: float | None
    soft_target: float
    augmentation: Augmentation | None
    scale: PotentialScale | None

    @classmethod
    def of(
        cls,
        settings: Settings,
        circuit: Circuit,
        shapes: Network,
        steps: float | None,
        augmentation: Augmentation | None,
        scale: PotentialScale | None,
    ) -> "StreamTrainer":
        """The trainer that the settings describe."""
        blank = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes)
        fastest = float(time_range(circuit, blank, resting_state(circuit, blank, 1))[0])
        if settings.time_step > fastest * 1.001:
            raise InputError(
                f"time_step must not exceed the shortest time constant, {fastest:g} s."
            )
        hidden = (settings.learning_rate / settings.alpha,) * len(shapes.weights)
        is_plastic, top = settings.feedback == "layered", settings.readout_rate
        backward = tuple(rate * is_plastic for rate in (*hidden[1:], top))
        local = jax.tree.map(lambda _: 0.0, shapes.local)
        rates = Network(hidden, hidden, top, local, backward)  # type: ignore[arg-type]
        if scale:  # As for an optimiser, the rates are those of the unscaled network.
            rates = scale.up(scale.up(rates))
        if settings.dale:
            rows = jax.tree.map(
                lambda rate, w: np.full((1, w.shape[-1]), rate, w.dtype), rates, shapes
            )
            rows = with_slower_inhibition(rows, settings.inhibition_rate)
            rates = dataclasses.replace(rates, weights=rows.weights, backward=rows.backward)
        plasticity = Plasticity(rates, decays(shapes, settings.weight_decay, is_plastic))
        stream = make_stream(settings, circuit, shapes)
        return cls(circuit, stream, plasticity, steps, settings.soft_target, augmentation, scale)

    def initial_state(self, network: Network, key: PRNGKeyArray, inputs: int) -> TrainState:
        """The state before the first stimulus."""
        like = jnp.zeros((1, inputs), network.readout.dtype)
        living: Any = self.stream.start(self.circuit, network, like)
        return TrainState(network, jnp.zeros((), "uint32"), living, jax.random.key_data(key))

    @at_full_precision
    def epoch(self, state: TrainState, inputs: Inputs, labels: Array) -> tuple[Any, ...]:
        """Show every sample once, in random order."""
        key, order_key = split_key(state.key)

        def show(carry: Any, row: Array) -> tuple[Any, None]:
            network, count, living, squares = carry
            x, targets = inputs[row], as_targets(network, labels[row], self.soft_target)
            if self.augmentation:
                x = self.augmentation(jax.random.fold_in(order_key, count), x)
            speed = jnp.asarray(annealed(count, self.steps), x.dtype)
            network, living, seen, _ = self.stream.show(
                self.circuit, network, living, x, targets, self.plasticity, speed
            )
            squares = tuple(s + jnp.mean(p**2) for s, p in zip(squares, seen.post, strict=True))
            return (network, count + 1, living, squares), None

        zero = jnp.zeros((), inputs.dtype)
        start = state.network, state.optimiser, state.memory, (zero,) * len(state.network.weights)
        order = jax.random.permutation(order_key, len(inputs))[:, None]
        network, count, living, squares = jax.lax.scan(show, start, order)[0]
        return TrainState(network, count, living, key), Totals(zero, zero, zero, squares), None

    def metrics(self, totals: Totals, samples: int) -> dict[str, Any]:
        """A stream has no equilibria to report on."""
        return {}


@Compiled
def watch(
    circuit: Circuit, stream: Stream, network: Network, living: Living, inputs: Inputs
) -> tuple[Living, tuple[Array, Any]]:
    """Show the inputs in turn, without targets. Each one's answer, and its mean rates."""

    def show(living: Living, x: Array) -> tuple[Living, Any]:
        _, living, seen, rates = stream.show(circuit, network, living, x[None])
        return living, jax.tree.map(lambda x: x[0], (seen.output, rates))

    return jax.lax.scan(show, living, inputs)
