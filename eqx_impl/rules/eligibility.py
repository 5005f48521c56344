"""A trace in each synapse, which holds the credit until the error comes (Bellec et al., 2020).

    τx dx̄/dt = −x̄ + pre,     τ de/dt = −e + gate · x̄,     ΔW = post · e

A rule gives `post` and `gate` to `layer.hebbian`. The bias is a synapse whose input is 1. Each
trace is a matrix (units, pre + 1), and a state holds it as one flat row.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._linalg import einsum
from .._roots import Populations
from .._support.kernels import as_one_kernel
from ..connections.dense import Dense, LayerUpdate, Units
from ..parts import Connection
from ..plasticity import Activity, Stretch, Trace

Synapses = Float[Array, "units pre+1"]


class Eligibility(eqx.Module):
    """τ is `tau`. An input's effect on its cell fades with τx, which is `lag` times that cell's τ.

    `traces` and `stepped` are the model. `summed` and `moved` get the same numbers for a stretch
    of steps from three matrix products, without a step of any array of the weights' size.
    """

    tau: float
    lag: float

    names: ClassVar[tuple[str, ...]] = "input_trace", "eligibility"

    def traces(self, layer: Activity, gate: Units, tau_cells: ArrayLike) -> dict[str, Trace]:
        """x̄ and e, for `step`."""
        pre, (rows, units) = _with_bias(layer.r_pre), gate.shape
        inputs = jnp.tile(pre, units)
        filtered = layer.traces.get("input_trace", inputs).reshape(rows, units, -1)
        taus = jnp.repeat(self.lag * jnp.broadcast_to(tau_cells, (1, units)), pre.shape[1], axis=1)
        return {
            "input_trace": Trace(inputs, taus),
            "eligibility": Trace((gate[..., None] * filtered).reshape(rows, -1), self.tau),
        }

    def stepped(self, layer: Activity, post: Units, gate: Units) -> LayerUpdate:
        """The mean of post · e over the rows, which each have their own e."""
        traces = layer.traces["eligibility"].reshape(*post.shape, -1)
        return _as_weights(layer.connection, (post[..., None] * traces).mean(axis=0))

    def summed(self, layer: Activity, post: Units, gate: Units, stretch: Stretch) -> LayerUpdate:
        """The same where the rows are a stretch's steps, from the traces at its start."""
        of_trace, of_filtered, of_inputs = self._backwards(stretch, gate, post, 0)
        change = _combined(stretch, of_trace, of_filtered, of_inputs)
        return _as_weights(layer.connection, change / len(post))

    def moved(self, gate: Units, stretch: Stretch) -> Populations:
        """The traces at the stretch's end."""
        ticks, fast = len(stretch.pre), self._input_share(stretch)
        kept = (1 - fast) ** (len(gate) // ticks)  # Of x̄, in a tick.
        later = kept ** jnp.arange(ticks - 1, -1, -1, dtype=gate.dtype)[:, None]
        after = (
            _combined(stretch, 0, kept * later[0], (1 - kept) * later),
            _combined(stretch, *self._backwards(stretch, gate, None, 1)),
        )
        return {name: x.reshape(1, -1) for name, x in zip(self.names, after, strict=True)}

    def _input_share(self, stretch: Stretch) -> Array:
        return jnp.divide(stretch.dt, self.lag * stretch.tau_cells)

    def _backwards(
        self, stretch: Stretch, gate: Units, post: Units | None, at_end: float
    ) -> tuple[Array, Array, Array]:
        """Σ post · e + at_end · e_end is linear in the first e, the first x̄ and each tick's input.

        Their factors follow from the same two filters, run backwards. That is only arithmetic.
        """
        slow, fast = jnp.divide(stretch.dt, self.tau), self._input_share(stretch)
        ticks, units = len(stretch.pre), gate.shape[1]
        Factors = tuple[Array, Array]

        def over_a_tick(
            factors: Factors, seen: tuple[Array, Array | None]
        ) -> tuple[Factors, Array]:
            def earlier(n: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
                of_trace, of_filtered, of_input = carry
                error = 0 if seen[1] is None else seen[1][-1 - n]
                return (
                    (1 - slow) * of_trace + error,
                    (1 - fast) * of_filtered + slow * seen[0][-1 - n] * of_trace,
                    of_input + fast * of_filtered,
                )

            *ends, of_input = jax.lax.fori_loop(0, len(seen[0]), earlier, (*factors, none))
            return tuple(ends), of_input

        none = jnp.zeros(units, gate.dtype)
        by_tick = jax.tree.map(lambda x: x.reshape(ticks, -1, units), (gate, post))
        factors, of_inputs = as_one_kernel(
            lambda: jax.lax.scan(over_a_tick, (none + at_end, none), by_tick, reverse=True)
        )
        return *factors, of_inputs


def _combined(
    stretch: Stretch, of_trace: ArrayLike, of_filtered: Array, of_inputs: Array
) -> Synapses:
    """The first e, the first x̄ and the inputs, each times its factor for every cell."""
    filtered, trace = (stretch.traces[n].reshape(len(of_filtered), -1) for n in Eligibility.names)
    from_inputs = einsum("tu,tp->up", of_inputs, _with_bias(stretch.pre))
    return jnp.reshape(of_trace, (-1, 1)) * trace + of_filtered[:, None] * filtered + from_inputs


def _with_bias(pre: Array) -> Array:
    return jnp.pad(pre, ((0, 0), (0, 1)), constant_values=1)


def _as_weights(connection: Connection, change: Synapses) -> LayerUpdate:
    """What a connection makes of a change that differs from synapse to synapse."""
    weights, biases = change[:, :-1], change[:, -1]
    if type(connection) is Dense:
        return weights, biases
    # As a batch in which each row moves one cell, and brings that cell's own inputs.
    one_by_one = len(biases) * jnp.eye(len(biases), dtype=biases.dtype)
    return connection.hebbian(one_by_one, weights)[0], connection.hebbian(
        one_by_one * biases, weights
    )[1]
