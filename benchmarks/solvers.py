"""How far one epoch with the ode solver ends from one with the direct solver, from the same seed.

python benchmarks/solvers.py --dataset FOLDER
"""

import jax
import numpy as np
import typer

from eqx_impl.training import Settings, train


def main(dataset: str = "fashion-mnist") -> None:
    models = {s: train(Settings(dataset=dataset, solver=s, epochs=1)) for s in ("direct", "ode")}
    for solver, model in models.items():
        print(solver, model.history[0])
    direct, ode = (model.network for model in models.values())
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(direct), jax.tree.leaves(ode), strict=True
    ):
        largest, relative = (
            np.abs(ours - theirs).max(),
            np.linalg.norm(ours - theirs) / np.linalg.norm(ours),
        )
        print(
            f"{jax.tree_util.keystr(path)}: largest difference {largest:.1e}, "
            f"relative {relative:.1e}"
        )


if __name__ == "__main__":
    typer.run(main)
