"""Whether feedback reaches each hidden layer. Without it the readout learns alone."""

import logging
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._roots import Populations
from .._support.compiling import Compiled
from ..dynamics import Circuit, Network, microcircuits, zero_state
from ..microcircuit import Microcircuit, like_current
from ..runs.checkpoint import Metrics
from ..runs.settings import Settings, unused_settings

if TYPE_CHECKING:
    from .model import Model

log = logging.getLogger(__name__)

_FADED = 1e-3  # Of the strongest layer's feedback.
_STRONGEST_LAYERED = 0.5  # α (k_p + k_i)


def warn_of_missing_feedback(model: "Model") -> set[int]:
    """Warn where the settings or the equations cut a layer off. Returns those layers."""
    settings, causes = model.settings, dict[int, str]()
    if cause := _cut_by(settings, model.parts.given().keys()):
        causes = dict.fromkeys(range(1, len(model.network.weights) + 1), cause)
    else:
        cause = "the microcircuit's `velocity` does not depend on `current`"
        causes = {n: cause for n, read in enumerate(_what_is_read(model), 1) if not read[0]}
    for layer, cause in causes.items():
        _warn(layer, cause)
    layers = range(1, len(model.network.weights) + 1)
    spiking = [f"{name}_{layer}" for name in settings.spikes for layer in layers]
    warn_of_unread_rates(model, [*model.schedule.clamps, *spiking])
    return set(causes)


def warn_of_unread_rates(model: "Model", replaced: Collection[str]) -> None:
    """Warn where a clamp or a spike train replaces a rate that a user's equations do not read."""
    for layer, (_, is_read) in enumerate(_what_is_read(model) if replaced else (), 1):
        for name in (
            n for n in is_read if f"{n}_{layer}" in replaced and n != "exc" and not is_read[n]
        ):
            log.warning(
                "The equations of layer %d do not read the rate of %r, so its clamp or its spikes "
                "reach no other cell. In `velocity`, take r[%r], and not φ of some potential.",
                *(layer, name, name),
            )


def warn_if_no_feedback(squares: Sequence[float], known: set[int], cause: str) -> set[int]:
    """Warn of each further layer whose feedback was zero for a whole epoch. Returns all so far."""
    cut_off = {layer for layer, square in enumerate(squares, 1) if square == 0}
    for layer in sorted(cut_off - known):
        _warn(layer, cause)
    return known | cut_off


def warn_if_feedback_fades(metrics: Metrics) -> None:
    """Warn of each layer that some, but next to none, of the layered feedback reaches."""
    sizes = [x or 0 for name, x in metrics.items() if name.startswith("feedback_size_")]
    for layer in (n for n, size in enumerate(sizes, 1) if 0 < size < _FADED * max(sizes)):
        log.warning(
            "Hidden layer %d gets next to no feedback: %.2g, where another gets %.2g. It will "
            "hardly learn. Try another --init-gain, less --weight-decay, or fewer layers.",
            *(layer, sizes[layer - 1], max(sizes)),
        )


def _warn(layer: int, cause: str) -> None:
    log.warning("No feedback reaches hidden layer %d, so nothing teaches it: %s.", layer, cause)


def _cut_by(settings: Settings, passed_in: Collection[str]) -> str:
    if settings.lesion == 1:
        return "--lesion is 1"
    if not settings.alpha and "alpha" not in unused_settings(settings, passed_in):
        return "--alpha is 0"
    return "" if settings.k_p or settings.k_i else "--k-p and --k-i are 0"


def warn_of_layered_settings(settings: Settings) -> None:
    """Warn of settings under which layered feedback is known to fail in batches."""
    problems = []
    if not settings.weight_decay:
        problems.append("without --weight-decay, the backward weights never meet the forward ones")
    gain = settings.alpha * (settings.k_p + settings.k_i)
    if gain > _STRONGEST_LAYERED and len(settings.conv + settings.hidden) > 2:
        problems.append(
            f"it has no norm, so at α (k_p + k_i) = {gain:g} a deep circuit can become unstable, "
            "and slow to solve"
        )
    if problems:
        log.warning(
            "Layered feedback needs other settings: %s. At the default gains, --alpha 0.3 "
            "--weight-decay 0.001 works; the linear rule also needs --gamma-inh -12 "
            "--gamma-exc -12.",
            "; and ".join(problems),
        )


def _what_is_read(model: "Model") -> list[tuple[Array, dict[str, Array]]]:
    """For each layer of a user's microcircuit, whether it reads the current, and each rate."""
    if model.parts.microcircuit is None:
        return []
    # A relay or a spike train would answer in the microcircuit's place.
    bare = model.with_settings(vip=None, spikes=(), protocol=None)
    return _answers(bare.circuit, model.network)


@Compiled
def _answers(circuit: Circuit, network: Network) -> list[tuple[Array, dict[str, Array]]]:
    each = zip(microcircuits(circuit, network), zero_state(circuit, network, 4).layers, strict=True)
    return [_layer_answers(cells, zeros) for cells, zeros in each]


def _layer_answers(cells: Microcircuit, zeros: Populations) -> tuple[Array, dict[str, Array]]:
    """Whether a change of each changes any velocity, at some low and high potentials."""
    u = {name: x + jnp.array([[-1], [0.5], [2], [20]], x.dtype) for name, x in zeros.items()}
    r, none = cells.rates(u), like_current(zeros)

    def velocity(r: Populations, current: Array) -> Array:
        return ravel_pytree(cells.velocity(u, r, u["exc"], current))[0]

    plain = velocity(r, none)
    reads_current = (velocity(r, none - 1) != plain).any() | (velocity(r, none + 1) != plain).any()
    return reads_current, {
        name: (velocity(r | {name: r[name] + 1}, none) != plain).any() for name in r
    }
