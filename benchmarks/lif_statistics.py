"""How the cells of a sweep's runs fire, which δ they found, and one cell beside Siegert's formula.

python benchmarks/lif_statistics.py runs/lif
"""

from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
import typer
from record import record

import disinhibit as di
from eqx_impl.figures.spiking_inspection import compute
from eqx_impl.runs.run_folder import CHECKPOINT, RESULT
from eqx_impl.training.evaluation import original_data
from reference.extensions.integrate_and_fire import siegert_rate

MEASURES = ("rate", "cv2", "cv2_all", "fano")


def statistics(run: Path) -> tuple[tuple[str, int], dict[str, float]]:
    """What `disinhibit inspect` reports, and the slopes."""
    model = di.load_model(run)
    populations = compute(model, original_data(run).validation.inputs, 500)["populations"]
    found = {
        f"{name}_{measure}": np.nanmean(own[measure])
        for name, own in populations.items()
        for measure in MEASURES
    }
    delta, rates = (
        np.load(run / CHECKPOINT)["memory.rule_states.0.delta"],
        populations["exc_1"]["rate"],
    )
    found |= {"exc_1_highest_rate": rates.max(), "exc_1_share_below_0.1_hz": np.mean(rates < 0.1)}
    found |= {"delta_mean": delta.mean(), "delta_sd": delta.std()}
    found["delta_share_near_largest"] = np.mean(delta > 0.98 * di.CalibratingRule().steepest)
    return (Path(model.settings.dataset).name, model.settings.epochs), found


def rate_of_one_cell(mean: float, dt: float, cells: int = 2000) -> float:
    """In Hz, over one second after a fifth of one."""
    circuit = di.Circuit(microcircuit=di.IntegrateAndFire(weight=0.0, exc_bias=mean))
    network = di.random_network(jax.random.key(0), (1, cells, 1), circuit=circuit)
    system, x = di.System(circuit, network), jax.numpy.zeros((1, 1))

    def advance(state: di.State, key: jax.Array) -> tuple[di.State, jax.Array]:
        state, spikes = di.step(system, state, di.Stimulus(x), dt, key)
        return state, spikes["exc_1"].mean()

    keys = jax.random.split(jax.random.key(0), round(1.2 / dt))
    return float(jax.lax.scan(advance, system.zero_state(x), keys)[1][round(0.2 / dt) :].sum())


def main(sweep: Path) -> None:
    groups = defaultdict(list)
    for result in sorted(sweep.rglob(RESULT)):
        group, found = statistics(result.parent)
        groups[group].append(found)
    means = [
        [*group, len(runs), *(float(np.mean([run[key] for run in runs])) for key in found)]
        for group, runs in sorted(groups.items())
    ]
    record("lif_statistics", [["dataset", "epochs", "seeds", *found], *means])
    steps = 1e-3, 1e-4, 1e-5
    rates = [
        [mean, *(rate_of_one_cell(mean, dt) for dt in steps), siegert_rate(mean, 0.3, 0.02)]
        for mean in (0.5, 0.8, 1.5)
    ]
    record("lif_siegert", [["input", *(f"hertz_at_{dt:g}_s" for dt in steps), "siegert"], *rates])


if __name__ == "__main__":
    typer.run(main)
