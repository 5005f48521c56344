"""All that follows from a microcircuit's equations, against the reference and the fast paths."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
from eqx_impl import (
    Activation,
    Assembly,
    Circuit,
    FactoredMatrix,
    InputError,
    Microcircuit,
    Pair,
    Vip,
    random_network,
)
from eqx_impl._support.compiling import Compiled
from eqx_impl.dynamics import with_traced_numbers
from eqx_impl.microcircuit import as_equations
from examples.plastic_inhibition import PlasticInhibition
from examples.three_cell_types import ThreeTypes
from reference.extensions import microcircuit as plain
from reference.extensions.assembly import Assembly as PlainAssembly
from tests.support import activations, assert_close

CELLS, INHIBITION = 6, np.linspace(0.2, 2, 6)
seeds = st.integers(0, 2**32 - 1)


class OnlyEquations(Microcircuit):
    """Another microcircuit without its overrides."""

    part: Microcircuit

    def velocity(self, u, r, drive, current):
        return self.part.bound(self.circuit, None).velocity(u, r, drive, current)

    def rates(self, u):
        return self.part.bound(self.circuit, None).rates(u)

    def sizes(self, cells):
        return self.part.sizes(cells)


def three_types(circuit):
    pair = plain.pairs(circuit, CELLS)
    return plain.Microcircuit(
        pair.sizes | {"fast": CELLS},
        pair.taus | {"fast": 0.002},
        lambda u: pair.rates(u) | {"fast": circuit.inhibitory.rate(u["fast"])},
        lambda u, r, a, q: pair.change(u, r, a - r["fast"] / 2, q) | {"fast": r["exc"] - u["fast"]},
    )


def weighted(circuit):
    pair = plain.pairs(circuit, CELLS)
    return pair._replace(
        change=lambda u, r, a, q: pair.change(u, r | {"inh": INHIBITION * r["inh"]}, a, q)
    )


def assemblies(circuit):
    return plain.pairs(circuit, CELLS, PlainAssembly(3, 0.3))


# Each with the same equations, written for the reference.
MICROCIRCUITS = {
    "pair": (Pair(), lambda circuit: plain.pairs(circuit, CELLS)),
    "assembly": (Assembly(3, 0.3), assemblies),
    "vip": (Vip(Assembly(3, 0.3), 0.5), lambda circuit: plain.with_vip(assemblies(circuit), 0.5)),
    "three types": (ThreeTypes(), three_types),
    "plastic inhibition": (PlasticInhibition(), weighted),
}


@Compiled
def solved(part, circuit, drive, current):
    cells = as_equations(part).bound(circuit, INHIBITION)
    free, effect = cells.rest(drive, 0.0, None), FactoredMatrix(jnp.eye(CELLS), jnp.ones((2, 1)))
    gains = {
        kind: [gain.dense() for gain in cells.gain(free, drive, effect, kind)]
        for kind in ("equilibrium", "feedforward")
    }
    return cells.rest(drive, current, free), gains


def problem(part, seed, exc, inh):
    random = np.random.default_rng(seed)
    circuit = with_traced_numbers(Circuit(Activation(*exc), Activation(*inh)), "float64")
    size = as_equations(part).sizes(CELLS)["inh"]
    return circuit, random.normal(0, 4, (2, CELLS)), random.normal(0, 1, (2, size))


@pytest.mark.parametrize("name", MICROCIRCUITS)
@settings(max_examples=6)
@given(seeds, activations, activations)
def test_rest_and_gain_agree_with_the_reference(name, seed, exc, inh):
    part, written = MICROCIRCUITS[name]
    with jax.enable_x64(True):
        circuit, drive, current = problem(part, seed, exc, inh)
        rest, gains = jax.device_get(solved(part, circuit, drive, current))
    layer = written(reference.Circuit(exc, inh))
    expected, found = plain.steady_state(layer, drive[0], current[0])
    assert found
    assert_close({name: u[0] for name, u in rest.items()}, expected, 1e-9)
    assert_close([gain[0] for gain in gains["equilibrium"]], plain.gains(layer, drive[0]), 1e-6)


@pytest.mark.parametrize("name", ["pair", "assembly", "vip"])
@settings(max_examples=10)
@given(seeds, activations, activations)
def test_a_fast_path_is_the_general_way(name, seed, exc, inh):
    part = MICROCIRCUITS[name][0]
    with jax.enable_x64(True):
        given = problem(part, seed, exc, inh)
        assert_close(solved(OnlyEquations(as_equations(part)), *given), solved(part, *given), 1e-9)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda u: {"exc": u["exc"]}, "must return a dictionary of 'exc', 'inh'"),
        (lambda u: u | {"inh": u["inh"].sum(0)}, "gives 'inh' the shape"),
    ],
)
def test_equations_that_do_not_fit_their_populations_are_explained(result, message):
    class Wrong(Microcircuit):
        def velocity(self, u, r, drive, current):
            return result(u)

    circuit = dataclasses.replace(Circuit(), microcircuit=Wrong())
    with pytest.raises(InputError, match=message):
        random_network(jax.random.key(0), (2, 3, 2), circuit=circuit)


def test_equations_without_a_rest_get_none():
    class Runaway(Microcircuit):
        def velocity(self, u, r, drive, current):
            return {"exc": 2 * r["exc"] + drive - u["exc"], "inh": -u["inh"]}

    rest = Runaway().bound(Circuit(), None).rest(jnp.array([[1.0, -5.0]]), 0.0, None)
    assert np.isnan(rest["exc"]).tolist() == [[True, False]]
