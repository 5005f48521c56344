"""What the stability check at the end of each epoch adds to that epoch's updates.

python benchmarks/stability_check.py --dataset FOLDER --layers 3
"""

import statistics
import time

import jax
import typer

from eqx_impl.data.dataset import prepare
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import probe_stability, run_epoch


def main(dataset: str = "digits", layers: int = 1, epochs: int = 5) -> None:
    settings = Settings(dataset=dataset, hidden=(256,) * layers)
    data = prepare(read_source(settings), settings)
    trainer, state = start_training(settings, data.encoding)
    samples = jax.device_put(data.train)
    updates, checks = [], []
    for _ in range(epochs + 1):
        started = time.perf_counter()
        state, _, probe = jax.block_until_ready(run_epoch(trainer, state, *samples))
        updated = time.perf_counter()
        jax.block_until_ready(probe_stability(trainer.circuit, state.network, probe))
        checks.append(time.perf_counter() - updated)
        updates.append(updated - started)
    update, check = statistics.median(updates[1:]), statistics.median(checks[1:])
    print(f"updates {1000 * update:.0f} ms, check {1000 * check:.1f} ms: {check / update:.1%}")
    print(f"Compiling the check took {checks[0] - check:.1f} s more, once.")


if __name__ == "__main__":
    typer.run(main)
