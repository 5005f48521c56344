"""What the dense networks of the paper's circuit in speed.toml have become, layer by layer.

disinhibit sweep benchmarks/speed.toml
python benchmarks/trained_networks.py runs/speed
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer
from record import record
from speed import runs_by_network

from eqx_impl import feedback_weights, jacobians, open_loop_state, shared_feedback
from eqx_impl.data.dataset import Dataset
from eqx_impl.figures import inspection
from eqx_impl.training import Model, load_model
from eqx_impl.training.building import Parts, make_trainer
from eqx_impl.training.epoch import run_epoch
from eqx_impl.training.evaluation import original_data

SAMPLES = 500

Measures = dict[str, list[float]]


def controllability(model: Model, data: Dataset) -> Measures:
    """Whether it lowered its control cost by making fewer errors, or by being easier to steer."""
    rest = open_loop_state(
        model.circuit, model.network, jnp.asarray(data.validation.inputs[:SAMPLES])
    )
    each = jacobians(model.circuit, model.network, rest, "equilibrium")
    return {
        "control_cost": [model.history[-1]["control_cost"] or 0],
        "training_accuracy": [model.score(data.train)[0]["accuracy"] or 0],
        "median_jacobian_norm": [np.median(np.linalg.norm(j.dense(), axis=(1, 2))) for j in each],
    }


def learned_feedback(model: Model, data: Dataset) -> Measures:
    """The cosine between a Q that is learned from noise for an epoch, and that of the mean J."""
    settings = model.settings.replace(feedback="learned", alpha=1)
    trainer = make_trainer(settings, model.encoding, Parts(optimiser=optax.set_to_zero()))
    state = trainer.initial_state(model.network, jax.random.key(settings.seed))
    state, *_ = run_epoch(trainer, state, *data.train)
    learned = [q.with_norm(1) for q in shared_feedback(state.memory.feedback_traces)]

    rest = open_loop_state(model.circuit, model.network, jnp.asarray(data.validation.inputs))
    means = tuple(j.mean() for j in jacobians(model.circuit, model.network, rest, "equilibrium"))
    pairs = zip(learned, feedback_weights(means, alpha=1), strict=True)
    return {"learned_feedback_cosine": [float(jnp.sum(a.dense() * b.dense())) for a, b in pairs]}


def inspected(run: Path) -> Measures:
    """What `disinhibit inspect` prints."""
    numbers = inspection.compute(run, SAMPLES, stability_samples=8)
    layers = {key: [layer[key] for layer in numbers["layers"]] for key in numbers["layers"][0]}
    by_layer = {key: values for key, values in layers.items() if not np.ndim(values[0])}
    return by_layer | {"largest_spectral_abscissa": [numbers["spectral_abscissa"].max()]}


def main(sweep: Path) -> None:
    rows: list[list[object]] = [["layers", "rule", "feedback", "alpha", "measure", "values"]]
    groups = runs_by_network(sweep)
    for run in (*groups["256"], *groups["256,256,256"]):
        model, measures = load_model(run), Measures()
        settings = model.settings
        if settings.rule == "backprop" or settings.gamma_inh:
            continue
        if settings.rule == "exact":
            data = original_data(run)
            measures |= controllability(model, data) | learned_feedback(model, data)
        if settings.feedback == "per-sample" and len(settings.hidden) == 3:
            measures |= inspected(run)
        labels = len(settings.hidden), settings.rule, settings.feedback, settings.alpha
        rows += [[*labels, key, " ".join(f"{x:.4g}" for x in xs)] for key, xs in measures.items()]
    record("trained_networks", rows)


if __name__ == "__main__":
    typer.run(main)
