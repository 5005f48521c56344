"""Rules for a circuit in motion, whose inhibition lags behind the excitation that causes it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..activation import RATE_UNIT
from ..connections.dense import LayerUpdate
from ..dynamics import Circuit
from ..plasticity import Activity, Change, SlowRule, Trace, linear_error
from ..synapses import declared_traces, slow_rules


class TraceRule(eqx.Module):
    """The linear rule with a trace r̄ in place of rᴱ, so that it takes no lag for an error.

    τI dr̄/dt = rᴱ − r̄, and post = (r̄ − θ − δ rᴵ) ⊙ φE′. A stream uses it for `--rule linear`.

    Args:
        tau_synapse: If inhibition passes a synapse with this time constant, r̄ passes one too.
        gate_on_drive: Whether φE′ is taken at the drive, filtered by τE, and not at uᴱ. With
            spikes, uᴱ jumps together with the error, and would bias it.
    """

    tau_synapse: float | None = None
    gate_on_drive: bool = eqx.field(default=False, static=True)

    def traces(self, circuit: Circuit, layer: Activity) -> dict[str, Trace]:
        traces = _excitation_trace(circuit, layer)
        if self.tau_synapse is not None:
            traces["synapse_trace"] = Trace("excitation_trace", self.tau_synapse, RATE_UNIT)
        if self.gate_on_drive:
            traces["drive_trace"] = Trace(layer.drive, circuit.tau_exc)
        return traces

    def __call__(self, circuit: Circuit, layer: Activity) -> LayerUpdate:
        lagged = layer.traces.get("synapse_trace", layer.traces["excitation_trace"])
        potential = layer.u_exc
        if self.gate_on_drive:
            tonic_inhibition = circuit.inhibitory.rate(jnp.zeros((), potential.dtype))
            potential = layer.traces["drive_trace"] - tonic_inhibition
        error = linear_error(lagged, layer.r_inh, layer.threshold)
        return layer.hebbian(error, averaged=True, gate=circuit.excitatory.slope(potential))


class Lagged(eqx.Module):
    """Any rule, whose `excitation` is filtered by τI. A stream wraps every rule in this."""

    rule: SlowRule = eqx.field(converter=slow_rules)

    def init(self, cells: int, weights: Array) -> PyTree:
        return self.rule.init(cells, weights)

    def traces(self, circuit: Circuit, layer: Activity) -> dict[str, Trace]:
        own = declared_traces(self.rule, circuit, layer)
        return own if layer.u_inh is None else _excitation_trace(circuit, layer) | own

    def step(self, state: PyTree, circuit: Circuit, layer: Activity) -> tuple[Change, PyTree]:
        lagged = layer.traces.get("excitation_trace", layer.excitation)
        return self.rule.step(state, circuit, dataclasses.replace(layer, excitation=lagged))


def _excitation_trace(circuit: Circuit, layer: Activity) -> dict[str, Trace]:
    return {"excitation_trace": Trace(layer.excitation, circuit.tau_inh, RATE_UNIT)}
