"""Whether feedback reaches each hidden layer. Without it the readout learns alone."""

import dataclasses
import logging
from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._support.compiling import Compiled
from ..dynamics import Circuit, Network, microcircuits, resting_state
from ..runs.checkpoint import Metrics
from ..runs.settings import Settings, unused_settings
from .model import Model

log = logging.getLogger(__name__)

_FADED = 1e-3  # Of the strongest layer's feedback.
_STRONGEST_LAYERED = 0.5  # α (k_p + k_i)
_JACOBIAN_IS_ZERO = (
    "Feedback from the Jacobian is zero wherever a current into 'inh' does not move the output, as "
    "in a silent layer, or in a dendrite that only gates plasticity. --feedback random, or a "
    "feedback of your own, needs no Jacobian"
)
_LAYERED_IS_ZERO = (
    "Layered feedback stops at a silent layer above, and is pooled by the microcircuit's "
    "`excitation`, which must not be zero"
)


def warn_before_training(model: Model) -> set[int]:
    """Warn of what the settings and the equations already show. Returns the layers cut off."""
    settings, causes = model.settings, dict[int, str]()
    if settings.rule == "backprop":
        return set()
    if cause := _cut_by(settings, model.parts.given().keys()):
        causes = dict.fromkeys(range(1, len(model.network.weights) + 1), cause)
    elif model.parts.microcircuit is not None:
        # The relay and the stream's traces would answer in the microcircuit's place.
        bare = dataclasses.replace(model, settings=settings.replace(vip=None, stream=False))
        answers = enumerate(_answers_to_current(bare.circuit, model.network), 1)
        cause = "the microcircuit's `velocity` does not depend on `current`"
        causes = {layer: cause for layer, answer in answers if not answer}
    for layer, cause in causes.items():
        _warn(layer, cause)
    if settings.feedback == "layered" and not settings.stream and not causes:
        _warn_of_layered_settings(settings)
    return set(causes)


def warn_if_no_feedback(squares: Sequence[float], known: set[int], is_layered: bool) -> set[int]:
    """Warn of each further layer whose current was zero for a whole epoch. Returns all so far."""
    cut_off = {layer for layer, square in enumerate(squares, 1) if square == 0}
    for layer in sorted(cut_off - known):
        cause = _LAYERED_IS_ZERO if is_layered else _JACOBIAN_IS_ZERO
        _warn(layer, f"its feedback current was zero for every sample. {cause}")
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


def _warn_of_layered_settings(settings: Settings) -> None:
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


@Compiled
def _answers_to_current(circuit: Circuit, network: Network) -> list[Array]:
    """For each layer, whether a current changes any velocity at some low and high potentials."""
    layers, answers = resting_state(circuit, network, 4).layers, []
    for cells, zeros in zip(microcircuits(circuit, network), layers, strict=True):
        u = {name: x + jnp.array([[-1], [0.5], [2], [20]], x.dtype) for name, x in zeros.items()}
        without, *others = (
            ravel_pytree(cells.velocity(u, cells.rates(u), u["exc"], zeros["inh"] + current))[0]
            for current in (0, -1, 1)
        )
        answers.append((jnp.stack(others) != without).any())
    return answers
