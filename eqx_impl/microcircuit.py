"""A layer's cell types, as differential equations. Their rest and their gain follow from those."""

import abc
import dataclasses
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ._linalg import FactoredMatrix, peak
from ._roots import Populations, each_system, find_root, is_cellwise, linear_solve
from ._support.errors import InputError, listed
from ._support.names import JacobianKind
from .parts import Cells, RateFunction, SolvedMicrocircuit

Gains = tuple[FactoredMatrix, FactoredMatrix]


class Microcircuit(eqx.Module):
    """Name the `populations` and write their `velocity`. Every other method has a default.

    `exc` drives the next layer, and `inh` is the interneuron that the rules read. Potentials `u`
    and rates `r` are dictionaries of (batch, cells) arrays. While a method runs, `self.circuit` has
    the layer's activations and time constants, and `self.weights` the weights from `init`.
    """

    populations: ClassVar[tuple[str, ...]] = ("exc", "inh")
    circuit: Cells = eqx.field(default=None, kw_only=True, repr=False)
    weights: PyTree = eqx.field(default=None, kw_only=True, repr=False)

    @abc.abstractmethod
    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        """du/dt under a drive a to `exc` and a feedback current q, which has the size of `inh`."""

    def rates(self, u: Populations) -> Populations:
        """What each population sends. By default, all but `exc` fire as interneurons do."""
        exc, inh = self.circuit.excitatory, self.circuit.inhibitory
        return {name: (exc if name == "exc" else inh).rate(x) for name, x in u.items()}

    def sizes(self, cells: int) -> dict[str, int]:
        """How large each population is, in a layer of that many excitatory cells."""
        return dict.fromkeys(self.populations, cells)

    def init(self, key: PRNGKeyArray, cells: int) -> PyTree:
        """Any weights of its own, for a rule to change."""
        return None

    def constrain(self, weights: PyTree) -> PyTree:
        """The nearest such weights that are allowed."""
        return weights

    def excitation(self, r_exc: Array) -> Array:
        """The uᴵ at rest without feedback. By default, the mean rate of the cells in its row."""
        return r_exc.reshape(*r_exc.shape[:-1], self.sizes(r_exc.shape[-1])["inh"], -1).mean(-1)

    def spread(self, x: Array, cells: int) -> Array:
        """Each interneuron's value at each of the excitatory cells that read it."""
        return jnp.repeat(x, cells // x.shape[-1], axis=-1)

    def time_constants(self, like: Populations) -> Populations:
        """Each cell's τ, read off its leak −u/τ while nothing fires."""
        none = {name: jnp.zeros_like(u[:1]) for name, u in like.items()}
        leak = jax.linearize(lambda u: self.velocity(u, none, none["exc"], none["inh"]), none)[1]
        units = ({n: jnp.full_like(u, n == name) for n, u in none.items()} for name in none)
        return {name: -1 / leak(unit)[name] for name, unit in zip(none, units, strict=True)}

    def rest(self, drive: Array, current: Array | float, start: Populations | None) -> Populations:
        """Where `velocity` vanishes, sought from `start` or from zero; NaN if that fails."""
        start = start or self.zeros(len(drive), drive.shape[1], drive.dtype)
        taus, cellwise = self.time_constants(start), self._is_cellwise(start)
        inertia = {name: tau / taus["exc"].max() for name, tau in taus.items()}

        def root(start: Populations, drive: Array, current: Array) -> Populations:
            return find_root(partial(self._lack, drive, current), start, inertia, cellwise)

        return each_system(root, cellwise, start, drive, current + jnp.zeros_like(start["inh"]))

    def gain(
        self, u: Populations, drive: Array, effect: FactoredMatrix, kind: JacobianKind
    ) -> Gains:
        """From the `effect` ∂y/∂rᴱ, G = ∂y/∂a and J = −∂y/∂q at the open-loop rest `u`.

        The `feedforward` kind ignores all that `exc` sends to its own layer.
        """
        cellwise = self._is_cellwise(u)

        def pull(u: Populations, drive: Array, of_rates: Array) -> tuple[Array, Array]:
            r_exc, through_rates = jax.vjp(lambda u: self.rates(u)["exc"], u)
            held = {"exc": r_exc} if kind == "feedforward" else {}
            _, back = jax.vjp(partial(self._lack, held=held), drive, jnp.zeros_like(u["inh"]), u)
            adjoint = linear_solve(lambda x: back(x)[2], through_rates(of_rates)[0], cellwise)
            of_drive, of_current, _ = back(adjoint)
            return -of_drive, of_current

        if cellwise:
            scales = pull(u, drive, effect.scale + jnp.zeros_like(drive))
            return FactoredMatrix(effect.rows, scales[0]), FactoredMatrix(effect.rows, scales[1])
        size = peak(effect.scale)
        dense = FactoredMatrix(effect.rows, effect.scale / size + jnp.zeros_like(u["exc"])).dense()
        rows = jax.vmap(partial(each_system, pull, False, u, drive), 1, 1)(dense)
        return FactoredMatrix(rows[0], size), FactoredMatrix(rows[1], size)

    def clamp(self, r: Populations, name: str, on: Array, rate: Array) -> Populations:
        """The rates, with some cells of a population held at `rate`."""
        return r | {name: jnp.where(on, rate, r[name])}

    def fire(self, u: Populations) -> tuple[Populations, Populations]:
        """The potentials after any spikes of a time step, and each spiking cell's count."""
        return u, {}

    @property
    def is_solved(self) -> bool:
        """Whether `rest` was worked out by hand, so that a search cannot have gone astray."""
        return False

    def bound(self, circuit: Cells, weights: PyTree) -> Self:
        """This microcircuit, in a layer."""
        fields = (circuit, weights)
        return eqx.tree_at(lambda m: (m.circuit, m.weights), self, fields, is_leaf=_is_none)

    def zeros(self, batch: int, cells: int, dtype: Any) -> Populations:
        """Every potential at zero."""
        return {name: jnp.zeros((batch, n), dtype) for name, n in self.sizes(cells).items()}

    def check(self, cells: int, dtype: Any) -> None:
        """Refuse equations that do not fit their populations, before JAX fails on them."""
        own, u = type(self).__name__, self.zeros(2, cells, dtype)
        if not {"exc", "inh"} <= set(u) == set(self.populations):
            raise InputError(
                f"{own} needs the populations 'exc' and 'inh', and a size for each population. "
                "'inh' is the interneuron that the rules read."
            )
        for method in ("rates", "velocity"):
            more = () if method == "rates" else (u, u["exc"], u["inh"])
            found = jax.eval_shape(getattr(self, method), u, *more)
            if not isinstance(found, dict) or set(found) != set(u):
                raise InputError(f"{own}.{method} must return a dictionary of {listed(u)}.")
            for name in u:
                if found[name].shape != u[name].shape:
                    raise InputError(
                        f"{own}.{method} gives {name!r} the shape {found[name].shape}, where "
                        f"(batch, cells) is {u[name].shape}. Cells are on the last axis."
                    )

    def _lack(self, drive: Array, current: Array, u: Populations, held: Any = ()) -> Populations:
        """τ du/dt, with some rates `held`."""
        velocity = self.velocity(u, self.rates(u) | dict(held), drive, current)
        taus = self.time_constants(u)
        return {name: (taus[name] * velocity[name]).astype(u[name].dtype) for name in u}

    def _is_cellwise(self, like: Populations) -> bool:
        return is_cellwise(lambda u: self.velocity(u, self.rates(u), u["exc"], u["inh"]), like)


class Solved(Microcircuit):
    """A `SolvedMicrocircuit`, whose own rest and gain override the general ones."""

    part: SolvedMicrocircuit

    def velocity(self, u: Populations, r: Populations, drive: Array, current: Array) -> Populations:
        circuit: Any = self.circuit
        circuit = dataclasses.replace(
            circuit,
            excitatory=_Sending(circuit.excitatory, u["exc"], r["exc"]),
            inhibitory=_Sending(circuit.inhibitory, u["inh"], r["inh"]),
        )
        exc, inh = self.part.velocity(circuit, u["exc"], u["inh"], drive, current)
        return {"exc": exc, "inh": inh}

    def sizes(self, cells: int) -> dict[str, int]:
        like = jax.ShapeDtypeStruct((1, cells), "float32")
        return {"exc": cells, "inh": jax.eval_shape(self.excitation, like).shape[1]}

    def excitation(self, r_exc: Array) -> Array:
        return self.part.excitation(r_exc)

    def spread(self, x: Array, cells: int) -> Array:
        return self.part.spread(x)

    def time_constants(self, like: Populations) -> Any:
        return {"exc": self.circuit.tau_exc, "inh": self.circuit.tau_inh}

    def rest(self, drive: Array, current: Array | float, start: Populations | None) -> Populations:
        u_exc = self.part.rest(self.circuit, drive, current)
        return {"exc": u_exc, "inh": self.excitation(self.circuit.excitatory.rate(u_exc)) - current}

    def gain(
        self, u: Populations, drive: Array, effect: FactoredMatrix, kind: JacobianKind
    ) -> Gains:
        return self.part.gain(self.circuit, u["exc"], u["inh"], effect, kind)

    @property
    def is_solved(self) -> bool:
        return True

    def bound(self, circuit: Cells, weights: PyTree) -> "Solved":
        return Solved(self.part, circuit=circuit)

    def check(self, cells: int, dtype: Any) -> None:
        self.sizes(cells)


@dataclasses.dataclass
class _Sending:
    """An activation under which the potentials `u` send `r`, as when they are clamped."""

    phi: RateFunction
    u: Array
    r: Array

    def rate(self, u: Array) -> Array:
        return self.r if u is self.u else self.phi.rate(u)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.phi, name)


def as_equations(part: Microcircuit | SolvedMicrocircuit) -> Microcircuit:
    """Either kind of microcircuit as the general one."""
    return part if isinstance(part, Microcircuit) else Solved(part)


def _is_none(x: object) -> bool:
    return x is None
