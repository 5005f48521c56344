"""The calibrating rule with a short cut: it is told in which steps a target is there."""

import dataclasses

from jax import Array

from disinhibit import Activity, CalibratingRule, Circuit


class WhileTaught(CalibratingRule):
    def step(self, state: dict[str, Array], circuit: Circuit, layer: Activity) -> tuple:
        is_taught = (layer.current != 0).any(axis=1)
        change, state = super().step(state, circuit, dataclasses.replace(layer, counts=is_taught))
        return tuple(x * is_taught.mean() for x in change), state  # As a mean over all steps.
