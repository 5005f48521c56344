"""The baselines of docs/sequences.md, on the stream's own splits. Run sequence_data.py first.

    python benchmarks/sequence_baselines.py gru        # or: circuit, logistic

Each tries some settings with seed 0, and trains the one with the best validation score again with
the other seeds. `results/sequence_NAME.csv` has every run, and a repeated command skips those.
"""

import csv
import json
from collections.abc import Callable
from itertools import product
from pathlib import Path

import jax
import numpy as np
import through_time
import typer
from record import RESULTS
from sequence_data import FOLDER
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from disinhibit import Settings
from eqx_impl.data.dataset import Dataset, prepare
from eqx_impl.data.sources import read_source
from eqx_impl.sweeps.grid import read_entries

SEEDS, SPEAKERS = range(3), range(6)
COLUMNS = "dataset", "choice", "seed", "validation_accuracy", "validation_loss", "test_accuracy"

Choice = dict[str, float]
Scores = tuple[float, float, float]


def grid(**values: list[float]) -> list[Choice]:
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def by_adam(learner: through_time.Learner, data: Dataset, seed: int, choice: Choice) -> Scores:
    numbers = int(choice["epochs"]), choice["rate"], choice["decay"]
    learner = through_time.trained(learner, data.train, seed, *numbers)
    validation, test = (through_time.scores(learner, split) for split in data[1:3])
    return *validation, test[0]


def gru(name: str, data: Dataset, seed: int, choice: Choice) -> Scores:
    learner = through_time.gru(jax.random.key(seed), data, int(choice["cells"]))
    return by_adam(learner, data, seed, choice)


def circuit(name: str, data: Dataset, seed: int, choice: Choice) -> Scores:
    entries = read_entries(Path(__file__).with_name("sequences.toml"), 1, {})
    settings = next(entry.settings for entry in entries if entry.labels["dataset"] == name)
    return by_adam(through_time.circuit(settings.replace(seed=seed), data), data, seed, choice)


def logistic(name: str, data: Dataset, seed: int, choice: Choice) -> Scores:
    train, validation, test = ((x.reshape(len(x), -1), y) for x, y in data[:3])
    model = LogisticRegression(C=choice["C"], max_iter=2000).fit(*train)
    loss = log_loss(validation[1], model.predict_proba(validation[0]))
    return 100 * model.score(*validation), loss, 100 * model.score(*test)


PENALTIES = grid(C=[0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3])
BASELINES: dict[str, tuple[Callable[..., Scores], dict[str, list[Choice]]]] = {
    "gru": (
        gru,
        {
            "mnist1d": grid(
                cells=[64, 128], rate=[0.003, 0.01, 0.02, 0.04], decay=[0.03, 0.3], epochs=[40]
            ),
            "spoken_digits": grid(
                cells=[64, 128], rate=[0.003, 0.01, 0.03], decay=[0.03, 0.3], epochs=[20]
            ),
            "match_to_sample": grid(
                cells=[64], rate=[0.003, 0.01, 0.03], decay=[0.03], epochs=[20]
            ),
        },
    ),
    "circuit": (
        circuit,
        {
            "mnist1d": grid(rate=[0.03, 0.1, 0.3, 1], decay=[0.001], epochs=[20])
            + grid(rate=[0.05, 0.15], decay=[0.001, 0.03], epochs=[60]),
            "spoken_digits": grid(rate=[0.03, 0.1, 0.3], decay=[0.001], epochs=[8]),
            "match_to_sample": grid(rate=[0.03, 0.1, 0.3], decay=[0.001], epochs=[12]),
        },
    ),
    "logistic": (
        logistic,
        dict.fromkeys(("mnist1d", "spoken_digits", "match_to_sample"), PENALTIES),
    ),
}


def main(baseline: str) -> None:
    (method, choices), path = BASELINES[baseline], RESULTS / f"sequence_{baseline}.csv"
    if not path.exists():
        path.write_text(",".join(COLUMNS) + "\n")

    def run(name: str, choice: Choice, seed: int) -> tuple[float, float]:
        """How bad the validation score is."""
        key = [name, json.dumps(choice), str(seed)]
        with path.open() as file:
            row = next((row for row in csv.reader(file) if row[:3] == key), None)
        if row is None:
            options = Settings(dataset=f"{FOLDER}/{name}.npz", frame_time=1, seed=seed)
            scores = method(name, prepare(read_source(options), options), seed, choice)
            print(*(row := [*key, *(f"{x:.4f}" for x in scores)]), flush=True)
            with path.open("a") as file:
                csv.writer(file, lineterminator="\n").writerow(row)
        return -float(row[3]), np.nan_to_num(float(row[4]), nan=np.inf)

    for name, tried in choices.items():
        best = min(tried, key=lambda choice: run(name, choice, 0))
        for seed in SEEDS:
            run(name, best, seed)
        if name == "spoken_digits" and baseline != "circuit":
            for speaker in SPEAKERS:
                run(f"without_speaker_{speaker}", best, 0)


if __name__ == "__main__":
    typer.run(main)
