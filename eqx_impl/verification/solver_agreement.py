"""A user's parts have no reference. Their direct solution is held to their own equations."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import largest
from .._support.compiling import Compiled
from .._support.runtime import computing_on
from ..data.dataset import prepare
from ..data.sources import read_source
from ..dynamics import Inputs, State, time_constants, time_range, vector_field
from ..runs.settings import Settings
from ..solvers.ode import OdeSolver
from ..solvers.stability import growth_rate
from ..training.building import start_training
from ..training.epoch import Trainer, TrainState
from ..training.health import warn_of_noise_and_resets
from ..training.modes import mode_of
from ..training.own_parts import with_named_parts
from .compare import STEADY_RESIDUAL, Comparison

_SAMPLES, _CELLS = 4, 24


def compare_solvers(settings: Settings, networks: int) -> Iterator[Comparison]:
    """For each of some untrained networks, on a few digits, in float64."""
    layers = max([2, *map(len, settings.code().values())])
    settings = settings.replace(hidden=(_CELLS,) * layers, dtype="float64", init_gain=2)
    data = prepare(read_source(settings), settings, settings.dtype)
    for number in range(networks):
        with computing_on(settings.device, settings.dtype):
            own = settings.replace(seed=(settings.seed + number) % 2**32)
            parts = with_named_parts(own)[0]
            mode_of(own).check(parts)
            trainer, state = start_training(own, data.encoding, parts)
            if number == 0:
                warn_of_noise_and_resets(trainer.circuit, state.network)
            rows = np.random.default_rng(own.seed).choice(len(data.train.inputs), _SAMPLES)
            found = _measure(trainer, state, data.train.inputs[rows], data.train.targets[rows])
        yield _judge(f"network {number + 1}, direct against ode", *jax.device_get(found))


@Compiled
def _measure(
    trainer: Trainer, state: TrainState, inputs: Inputs, labels: Array
) -> tuple[dict[str, Array], Array, Array, Array, Array]:
    circuit, network = trainer.circuit, state.network
    step = trainer.settle(state, inputs, labels, jax.random.key(0))
    patience: Any = 100 * time_range(circuit, network, step.open_loop.state)[1]
    ode = OdeSolver(1e-11, patience, max_steps=100_000)
    free = ode.open_loop(circuit, network, inputs)
    held = ode.closed_loop(circuit, network, inputs, step.controller, free.state)
    errors, residuals, growth = {}, [], []
    for name, root, end, controller in (
        ("open_loop", step.open_loop.state, free.state, None),
        ("closed_loop", step.closed_loop.state, held.state, step.controller),
    ):
        for key, x in _by_name(jax.tree.map(jnp.subtract, root, end)).items():
            errors[f"{name}.{key}"] = largest(x).max()
        velocity = vector_field(circuit, network, inputs, controller)(root)
        residual = jax.tree.map(jnp.multiply, time_constants(circuit, network, root), velocity)
        residuals.append(largest(residual.flatten()[0]) / (1 + largest(root.flatten()[0])))
        growth.append(growth_rate(circuit, network, inputs, root, controller))
    waited = (free.settled & held.settled).all()
    return errors, step.settled.all(), waited, jnp.stack(residuals).max(), jnp.stack(growth).max()


def _by_name(state: State) -> dict[str, Array]:
    layers = enumerate(state.layers, 1)
    return {f"u_{n}_{i}": x for i, u in layers for n, x in u.items()} | {"output": state.output}


def _judge(
    title: str, errors: dict[str, float], solved: bool, waited: bool, residual: float, growth: float
) -> Comparison:
    table = {"direct": {name: float(error) for name, error in errors.items()}}
    if not solved:
        return Comparison(title, {}, ["The direct solver found no steady state."])
    if residual > STEADY_RESIDUAL:
        failure = f"The direct solution is not steady: τ du/dt is {residual:.2g} there."
        return Comparison(title, table, [failure])
    if growth > 0:
        note = (
            f"The circuit would leave the solved state: a perturbation grows at {growth:+.3g} /s."
        )
        return Comparison(title, {}, [], "unstable", (note,))
    if not waited:
        note = "The solved state is stable, but the integration did not settle."
        return Comparison(title, {}, [], "out of reach", (note,))
    if max(errors.values()) > 1e-4:
        note = "The circuit settles elsewhere than at the solved root. Use --solver ode."
        return Comparison(title, {}, [], "several fixed points", (note,))
    return Comparison(title, table, [])
