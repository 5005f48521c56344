"""How well feedback that is learned from noise finds the Jacobian of a frozen, trained network.

python benchmarks/feedback_alignment.py RUN [RUN ...]
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import typer

from eqx_impl import feedback_weights, jacobians, open_loop_state, shared_feedback
from eqx_impl.training import Settings, load_model
from eqx_impl.training.building import Parts, make_trainer
from eqx_impl.training.epoch import run_epoch
from eqx_impl.training.evaluation import original_data


def cosines(run: Path) -> list[float]:
    """Each layer's cosine between the Q of one epoch's probing and that of the mean Jacobian."""
    model, data = load_model(run), original_data(run)
    settings = model.settings.replace(feedback="learned", feedback_decay=Settings().feedback_decay)
    trainer = make_trainer(settings, model.encoding, Parts(optimiser=optax.set_to_zero()))
    state = trainer.initial_state(model.network, jax.random.key(settings.seed))
    state, *_ = run_epoch(trainer, state, *data.train)
    learned = [q.with_norm(1) for q in shared_feedback(state.memory.feedback_traces)]

    rest = open_loop_state(model.circuit, model.network, jnp.asarray(data.validation.inputs))
    ideal = feedback_weights(
        tuple(j.mean() for j in jacobians(model.circuit, model.network, rest, "equilibrium")),
        alpha=1,
    )
    return [float(jnp.sum(a.dense() * b.dense())) for a, b in zip(learned, ideal, strict=True)]


def main(runs: list[Path]) -> None:
    for run in runs:
        print(run.name, *(f"{cosine:.3f}" for cosine in cosines(run)))


if __name__ == "__main__":
    typer.run(main)
