"""Pairs whose excitatory cells excite each other, through synapses with eligibility traces."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from disinhibit import Activity, Circuit, Microcircuit, Trace, linear_error

Cells = dict[str, Array]


class Recurrent(Microcircuit):
    """The recurrent weights start at zero."""

    def init(self, key: Array, cells: int) -> Array:
        return jnp.zeros((cells, cells))

    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        lateral = r["exc"] @ self.weights.T
        return {
            "exc": (drive + lateral - r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }


class RecurrentRule(eqx.Module):
    """The stream's rule, and the same for the recurrent weights at `share` of its rate.

    Their trace is the rule's own state. It moves once in each stretch, which is an approximation.
    """

    share: float = 0.01
    tau: float = 0.4
    time_step: float = 0.002

    def init(self, cells: int, weights: Array) -> Array:
        return jnp.zeros((cells, cells), weights.dtype)

    def traces(self, circuit: Circuit, layer: Activity) -> dict[str, Trace]:
        return {"felt": Trace(layer.r_exc, circuit.tau_exc / 1.5)}

    def step(
        self, trace: Array, circuit: Circuit, layer: Activity
    ) -> tuple[tuple[Array, ...], Array]:
        error = linear_error(layer.excitation, layer.r_inh, layer.threshold)
        gate, steps = circuit.excitatory.slope(layer.u_exc), len(error)
        kept = jnp.exp(-steps * self.time_step / self.tau)
        trace = kept * trace + (1 - kept) * gate.T @ layer.traces["felt"] / steps
        recurrent = self.share * layer.mean(error)[:, None] * trace
        return (*layer.hebbian(error, gate=gate), recurrent), trace
