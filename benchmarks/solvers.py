"""How far one epoch with the ode solver ends from one with the direct solver, from the same seed.

python benchmarks/solvers.py --dataset FOLDER
"""

import jax
import numpy as np
import typer
from record import record

from eqx_impl.training import Settings, train


def main(dataset: str = "fashion-mnist") -> None:
    models = {s: train(Settings(dataset=dataset, solver=s, epochs=1)) for s in ("direct", "ode")}
    direct, ode = models.values()
    rows: list[list[object]] = [["quantity", "direct", "ode", "largest_difference"]]
    for key in ("test_accuracy", "validation_accuracy"):
        rows.append([key, direct.history[0][key], ode.history[0][key], ""])
    each = zip(jax.tree.leaves_with_path(direct.network), jax.tree.leaves(ode.network), strict=True)
    for (path, ours), theirs in each:
        norms = (float(np.linalg.norm(x)) for x in (ours, theirs))
        rows.append(
            [f"norm of {jax.tree_util.keystr(path)}", *norms, float(np.abs(ours - theirs).max())]
        )
    record("solvers", rows)


if __name__ == "__main__":
    typer.run(main)
