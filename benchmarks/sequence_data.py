"""Put the data sets of docs/sequences.md in `build/data/`, with a task and held-out speakers.

python benchmarks/sequence_data.py mnist1d.npz spoken_digits.npz
"""

import shutil
from pathlib import Path

import numpy as np
import typer

FOLDER = Path(__file__).parents[1] / "build" / "data"
CUES, FRAMES, CUE_FRAMES, NOISE = 4, 50, 10, 0.1  # With frames of 20 ms, the gap is 600 ms.


def match_to_sample(trials: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two cues in noise, of which the second is the same as the first in half of the trials."""
    first, is_match = random.integers(CUES, size=trials), random.integers(2, size=trials)
    second = np.where(is_match, first, (first + random.integers(1, CUES, size=trials)) % CUES)
    x = random.normal(0, NOISE, (trials, FRAMES, CUES)).astype("float32")
    x[np.arange(trials), :CUE_FRAMES, first] += 1
    x[np.arange(trials), -CUE_FRAMES:, second] += 1
    return x, is_match


def main(mnist1d: Path, spoken_digits: Path) -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(mnist1d, FOLDER / "mnist1d.npz")
    shutil.copyfile(spoken_digits, FOLDER / "spoken_digits.npz")
    random = np.random.default_rng(0)
    (x, y), (x_test, y_test) = match_to_sample(4000, random), match_to_sample(1000, random)
    np.savez(FOLDER / "match_to_sample.npz", x=x, y=y, x_test=x_test, y_test=y_test)

    with np.load(spoken_digits) as file:
        x, y, speakers = (
            np.concatenate([file[f"{name}_train"], file[f"{name}_test"]])
            for name in ("x", "y", "speaker")
        )
    for speaker in np.unique(speakers):
        held = speakers == speaker
        arrays = {"x": x[~held], "y": y[~held], "x_test": x[held], "y_test": y[held]}
        np.savez(FOLDER / f"without_speaker_{speaker}.npz", **arrays)


if __name__ == "__main__":
    typer.run(main)
