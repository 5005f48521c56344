"""What it means to settle, and the interface that both solvers share."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ._linalg import apply, at_full_precision, finite_samples, kept
from .dynamics import (
    Circuit,
    Controller,
    Inputs,
    Layers,
    Network,
    Outputs,
    State,
    drive,
    microcircuits,
    rates,
)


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

    @property
    def r_inh(self) -> Layers:
        """Each layer's inhibitory rates."""
        return tuple(r["inh"] for r in rates(self.circuit, self.network, self.rest))


@at_full_precision
def forward_pass(
    circuit: Circuit,
    network: Network,
    first_drive: Float[Array, "batch units"],
    currents: tuple[Array | float, ...],
    control: Outputs | float,
    start: State | None = None,
) -> State:
    """The resting state under a constant control signal, layer by layer. Its integral is zero."""
    layers, layer_drive = [], first_drive
    for i, cells in enumerate(microcircuits(circuit, network)):
        layers.append(cells.rest(layer_drive, currents[i], start.layers[i] if start else None))
        rate = cells.rates(layers[-1])["exc"]
        if i + 1 < len(currents):
            layer_drive = drive(circuit, network, i + 1, rate)
    output = apply(network.readout, rate) + control
    return State.of(layers, output, jnp.zeros_like(output))


def open_loop_state(circuit: Circuit, network: Network, inputs: Inputs) -> State:
    """The resting state without control. Its `output` is the network's prediction."""
    sound, none = finite_samples(inputs), (0.0,) * len(network.weights)
    first_drive = drive(circuit, network, 0, kept(sound, inputs, 0))
    return kept(sound, forward_pass(circuit, network, first_drive, none, 0.0), jnp.nan)
