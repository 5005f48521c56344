"""Cells and rules as users write them, for the tests of time."""

import jax.numpy as jnp

from disinhibit import Microcircuit, Pair


class Firing(Microcircuit):
    """The paper's pair, whose excitatory cell resets, is refractory and has noise."""

    sigma: float = 0.3
    period: float = 0.002

    def velocity(self, u, r, drive, current):
        return {
            "exc": (drive - r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }

    def fire(self, u):
        spikes = u["exc"] > 1
        return u | {"exc": jnp.where(spikes, 0, u["exc"])}, {"exc": spikes.astype(u["exc"].dtype)}

    def noise_levels(self):
        return {"exc": self.sigma}

    def refractory_periods(self):
        return {"exc": self.period}


class DrivenSoma(Microcircuit):
    """No interneuron: feedback drives the soma, and the basal dendrite does not feel it."""

    populations = ("exc", "basal")

    def velocity(self, u, r, drive, current):
        tau = self.circuit.tau_exc
        return {"exc": (drive + current - u["exc"]) / tau, "basal": (drive - u["basal"]) / tau}


def soma_rule(circuit, layer):
    return layer.hebbian(layer.r["exc"] - circuit.excitatory.rate(layer.u["basal"]))


class Copying(Pair):
    def velocity(self, circuit, u_exc, u_inh, drive, current):
        return super().velocity(circuit, u_exc, 1.0 * u_inh, drive, current)


class Shifted(Pair):
    def velocity(self, circuit, u_exc, u_inh, drive, current):
        inhibition = circuit.inhibitory.rate(u_inh + 1e-3)
        du_inh = super().velocity(circuit, u_exc, u_inh, drive, current)[1]
        return (drive - inhibition - u_exc) / circuit.tau_exc, du_inh
