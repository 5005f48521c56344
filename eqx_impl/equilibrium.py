"""What it means to settle, and the interface that both solvers share."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ._linalg import apply, finite_samples, kept
from .dynamics import Circuit, Controller, Inputs, Network, Outputs, State, drive


class Equilibrium(eqx.Module):
    """Where a solver ended. Only the samples marked `settled` are at a fixed point.

    An integrating solver also marks those that used up its steps before they used up its time.
    """

    state: State
    control: Outputs
    settled: Bool[Array, " batch"]
    out_of_steps: Bool[Array, " batch"] | None = None


class Solver(eqx.Module):
    """A way to find the state at which the dynamics come to rest."""

    @abc.abstractmethod
    def open_loop(self, circuit: Circuit, network: Network, inputs: Inputs) -> Equilibrium:
        """Settle without control."""

    @abc.abstractmethod
    def closed_loop(
        self,
        circuit: Circuit,
        network: Network,
        inputs: Inputs,
        controller: Controller,
        start: State,
    ) -> Equilibrium:
        """Settle under control, from the open-loop state `start`."""


class Trial(eqx.Module):
    """A batch at rest before control: what a feedback or a tangent may know.

    `counts` marks the samples that belong in an average. The others are broken, or are padding.
    """

    circuit: Circuit
    network: Network
    inputs: Inputs
    rest: State
    solver: Solver
    counts: Bool[Array, " batch"]
    key: PRNGKeyArray | None

    def mean(self, x: Float[Array, "batch n"]) -> Float[Array, " n"]:
        """The average over the samples that count."""
        return x.mean(axis=0, where=self.counts[:, None])


def forward_pass(
    circuit: Circuit,
    network: Network,
    first_drive: Float[Array, "batch units"],
    currents: tuple[Array | float, ...],
    control: Outputs | float,
) -> State:
    """The resting state under a constant control signal, layer by layer. Its integral is zero."""
    u_exc, u_inh, layer_drive = [], [], first_drive
    for layer, current in enumerate(currents, 1):
        u_exc.append(circuit.microcircuit.rest(circuit, layer_drive, current))
        rate = circuit.excitatory.rate(u_exc[-1])
        u_inh.append(circuit.microcircuit.excitation(rate) - current)
        if layer < len(currents):
            layer_drive = drive(circuit, network, layer, rate)
    output = apply(network.readout, rate) + control
    return State(tuple(u_exc), tuple(u_inh), output, jnp.zeros_like(output))


def open_loop_state(circuit: Circuit, network: Network, inputs: Inputs) -> State:
    """The resting state without control. Its `output` is the network's prediction."""
    sound, none = finite_samples(inputs), (0.0,) * len(network.weights)
    first_drive = drive(circuit, network, 0, kept(sound, inputs, 0))
    return kept(sound, forward_pass(circuit, network, first_drive, none, 0.0), jnp.nan)
