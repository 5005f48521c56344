"""Whether a run lowered its control cost by making fewer errors, or by being easier to steer.

python benchmarks/controllability.py RUN [RUN ...]
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import typer

from eqx_impl import jacobians, open_loop_state
from eqx_impl._support.tables import markdown_table
from eqx_impl.training import load_model
from eqx_impl.training.evaluation import original_data

SAMPLES = 500
LAST_EPOCHS = 10


def measures(run: Path) -> dict[str, str]:
    model, data = load_model(run), original_data(run)
    inputs = jnp.asarray(data.validation.inputs[:SAMPLES])
    rest = open_loop_state(model.circuit, model.network, inputs)
    norms = [
        np.median(np.linalg.norm(jacobian.dense(), axis=(1, 2)))
        for jacobian in jacobians(model.circuit, model.network, rest, "equilibrium")
    ]
    late = np.array([epoch["validation_accuracy"] for epoch in model.history[-LAST_EPOCHS:]])
    return {
        "run": run.name,
        "H": f"{model.history[-1]['control_cost']:.4f}",
        "training accuracy": f"{model.score(data.train)[0]['accuracy']:.1f}",
        "median ‖J‖ by layer": " ".join(f"{norm:.1f}" for norm in norms),
        "late validation accuracy": f"{late.mean():.2f} ± {late.std(ddof=1):.2f}",
    }


def main(runs: list[Path]) -> None:
    rows = [measures(run) for run in runs]
    print(markdown_table([list(rows[0]), *(list(row.values()) for row in rows)]))


if __name__ == "__main__":
    typer.run(main)
