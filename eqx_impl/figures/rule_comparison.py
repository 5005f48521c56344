"""Fig. S1: three rules with an explicit error, under the conditions of Fig. 3.

Dendritic error follows Sacramento et al. (2018), Deep Feedback Control follows Meulemans et al.
(2021), and burst-dependent plasticity follows Payeur et al. (2021) and Greedy et al. (2022), each
as the paper's appendix describes it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array
from matplotlib.figure import Figure

from .._support.plotting import legend, panels
from ..activation import Activation
from . import synapse

_PHI = Activation()
_LEAK, _BASAL, _APICAL, _INTERNEURON_DENDRITE = 0.1, 1.0, 0.8, 1.0
_APICAL_INHIBITION = 0.55
_BURST_BASELINE = 0.5


class Condition(NamedTuple):
    """An experiment as numbers: 1 or 0 for each pathway, the target, and the clamped inhibition."""

    top_down: float
    recurrent: float
    target: float
    clamp: float


def dendritic_error(x: Array, condition: Condition) -> tuple[Array, Array]:
    """Δw = (φ(u_soma) − φ(û_basal)) x, where an interneuron cancels the apical input."""
    total, top_down = _LEAK + _BASAL + _APICAL, condition.top_down * condition.target

    def soma(u: Array) -> Array:
        attenuation = _INTERNEURON_DENDRITE / (_LEAK + _INTERNEURON_DENDRITE)
        interneuron = _PHI.rate(attenuation * (_PHI.rate(u) + top_down))
        inhibition = condition.recurrent * interneuron + condition.clamp
        return (_BASAL * x + _APICAL * (top_down - _APICAL_INHIBITION * inhibition)) / total

    rate = _PHI.rate(_at_rest(soma, x))
    return rate, (rate - _PHI.rate(_BASAL * x / total)) * x


def deep_feedback_control(x: Array, condition: Condition) -> tuple[Array, Array]:
    """Δw = (u_soma − x) x, where the controller drives the soma itself."""

    def soma(u: Array) -> Array:
        return x + condition.top_down * (condition.target - _PHI.rate(u)) - condition.clamp

    u = _at_rest(soma, x)
    return _PHI.rate(u), (u - x) * x


def bursts(x: Array, condition: Condition) -> tuple[Array, Array]:
    """Δw = r (p − p_baseline) x. Without top-down input, Poisson spikes make p rise with r."""
    rate = _PHI.rate(x)
    apical = condition.top_down * (condition.target - rate) - condition.clamp
    probability = jax.nn.sigmoid(4 * apical * _PHI.slope(x) / rate)
    probability *= jnp.where(condition.top_down, 1, 1.6 * -jnp.expm1(-rate / 10))
    return rate, rate * (probability - _BURST_BASELINE) * x


MODELS = {
    "dendritic-error": ("Dendritic error", dendritic_error, 12.0),
    "dfc": ("Deep Feedback Control", deep_feedback_control, 8.0),
    "bursts": ("Burst-dependent", bursts, 20.0),
}


def compute() -> dict[str, Any]:
    """Each model in closed loop, without feedback, and with inhibition clamped."""
    experiments = [(3.0, None), (4.0, None), (None, None), *((None, float(r)) for r in range(4))]
    curves = []
    with jax.enable_x64(True):
        for name, (_, model, strongest) in MODELS.items():
            for target, clamp in experiments:
                condition = Condition(
                    float(bool(target)), float(clamp is None), target or 0.0, clamp or 0.0
                )
                inputs = np.linspace(0, 6 if name == "bursts" and target else strongest, 401)
                rate, dw = jax.device_get(_sweep(model, inputs, condition))
                labels = {"model": name, "target": target, "inhibition": clamp}
                curves.append(labels | synapse.described(inputs, rate, dw))
    return {"curves": curves}


def plot(numbers: dict[str, Any]) -> Figure:
    """A row for each model, and a column for each condition."""
    figure, axes = panels(3, 3, size=(3.6, 2.7))
    for row, (name, (title, _, _)) in zip(axes, MODELS.items(), strict=True):
        closed, isolated, clamped = synapse.by_condition(
            [c for c in numbers["curves"] if c["model"] == name]
        )
        synapse.draw_curves(row[0], closed, "Oranges", [f"target {c['target']:g}" for c in closed])
        synapse.draw_curves(row[1], isolated, "Greens", [""])
        synapse.draw_curves(
            row[2], clamped, "Blues", [f"inhibition {c['inhibition']:g}" for c in clamped]
        )
        row[0].set_ylabel(f"{title}\n{synapse.CHANGE_LABEL}")
    for top, bottom, title in zip(axes[0], axes[-1], synapse.TITLES, strict=True):
        top.set_title(title)
        bottom.set_xlabel(synapse.RATE_LABEL)
    legend(axes[0, 0], loc="center left")
    legend(axes[0, 2], loc="lower left")
    synapse.add_marker_key(figure)
    return figure


@partial(jax.jit, static_argnums=0)
def _sweep(
    model: Callable[[Array, Condition], tuple[Array, Array]], inputs: Array, condition: Condition
) -> tuple[Array, Array]:
    return jax.vmap(model, in_axes=(0, None))(inputs, condition)


def _at_rest(potential: Callable[[Array], Array], guess: Array) -> Array:
    """The u for which u = potential(u)."""
    newton: optimistix.Newton = optimistix.Newton(rtol=1e-12, atol=1e-12)
    return optimistix.fixed_point(lambda u, _: potential(u), newton, guess).value
