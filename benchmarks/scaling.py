"""How time and memory grow with ten times the samples, the width, the depth and the classes.

    python benchmarks/scaling.py

The data is random and shaped like Fashion-MNIST's. Sizes are timed in turn, round after round.
"""

import statistics
import time
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from eqx_impl._support.tables import markdown_table
from eqx_impl.data.encoding import Encoding, Scaling
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import run_epoch

INPUTS, ROUNDS = 784, 5


class Size(NamedTuple):
    samples: int = 6000
    width: int = 256
    depth: int = 1
    classes: int = 10

    def arithmetic(self) -> int:
        """An epoch's multiply-adds in the matrix products that the model itself calls for.

        Every matrix is used in open loop and for its update. All but the first are used again in
        closed loop. Each Jacobian has (classes × width) entries, and passes every hidden matrix
        above the first once for each class. No solver iteration is counted.
        """
        first, *hidden, readout = (
            a * b for a, b in pairwise([INPUTS, *[self.width] * self.depth, self.classes])
        )
        jacobians = self.classes * sum(hidden) + self.depth * readout
        return self.samples * (2 * first + 3 * (sum(hidden) + readout) + jacobians)


SIZES = {
    "base": Size(),
    "10 × samples": Size(samples=60_000),
    "10 × width": Size(width=2560),
    "10 × depth": Size(depth=10),
    "10 × classes": Size(classes=100),
}


def build(size: Size) -> tuple[Any, float]:
    """An epoch that is ready to run, and the megabytes of its data, state and scratch space."""
    random = np.random.default_rng(0)
    inputs = random.random((size.samples, INPUTS), np.float32)
    labels = random.integers(size.classes, size=size.samples, dtype=np.int32)
    classes = tuple(map(str, range(size.classes)))
    encoding = Encoding(
        inputs=INPUTS,
        image_shape=(),
        input_scaling=Scaling(),
        classes=classes,
        target_scaling=Scaling(),
    )
    trainer, state = start_training(Settings(hidden=(size.width,) * size.depth), encoding)
    arguments = jax.device_put((state, inputs, labels))
    program = run_epoch.wait(trainer, *arguments)
    memory: Any = program.memory_analysis()
    used = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return partial(run_epoch, trainer, *arguments), used / 1e6


def seconds(epoch: Any) -> float:
    started = time.perf_counter()
    _, totals, _ = jax.block_until_ready(epoch())
    assert not totals.unsettled
    return time.perf_counter() - started


def main() -> None:
    epochs, megabytes = zip(*map(build, SIZES.values()), strict=True)
    _warm_up, *timed = (list(map(seconds, epochs)) for _ in range(ROUNDS + 1))
    rows = [
        [
            name,
            f"{size.arithmetic() / Size().arithmetic():.1f}",
            f"{statistics.median(times[i] for times in timed):.2f}",
            f"{statistics.median(times[i] / times[0] for times in timed):.1f}",
            f"{megabytes[i]:.0f}",
            f"{megabytes[i] / megabytes[0]:.1f}",
        ]
        for i, (name, size) in enumerate(SIZES.items())
    ]
    print(
        markdown_table(
            [["", "arithmetic ×", "epoch, s", "time ×", "memory, MB", "memory ×"], *rows]
        )
    )


if __name__ == "__main__":
    main()
