"""How time and memory grow with ten times the samples, the width, the depth and the classes.

    python benchmarks/scaling.py

The data is Fashion-MNIST, and each network first learns it for five epochs. For 100 classes, a
sample is the top half of one image above the bottom half of the next.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
import typer
from record import in_turns, record

from eqx_impl.data.dataset import Dataset, prepare
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import run_epoch

INPUTS, ROUNDS, EPOCHS = 784, 5, 5


class Size(NamedTuple):
    samples: int = 5400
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
    "10 × samples": Size(samples=54_000),
    "10 × width": Size(width=2560),
    "10 × depth": Size(depth=10),
    "10 × classes": Size(classes=100),
}


def build(size: Size, data: Dataset) -> tuple[Any, float]:
    """An epoch that is ready to run, and the megabytes of its data, state and scratch space."""
    inputs, labels = (array[: size.samples] for array in data.train)
    if size.classes == 100:
        inputs = np.hstack([inputs[:, : INPUTS // 2], np.roll(inputs[:, INPUTS // 2 :], 1, axis=0)])
        labels = 10 * labels + np.roll(labels, 1)
    encoding = data.encoding.model_copy(update={"classes": tuple(map(str, range(size.classes)))})
    trainer, state = start_training(Settings(hidden=(size.width,) * size.depth), encoding)
    arguments = jax.device_put((state, inputs, labels))
    for _ in range(EPOCHS):
        arguments = run_epoch(trainer, *arguments)[0], *arguments[1:]
    program = run_epoch.wait(trainer, *arguments)
    memory: Any = program.memory_analysis()
    used = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return partial(run_epoch, trainer, *arguments), used / 1e6


def main(dataset: str = "fashion-mnist") -> None:
    data = prepare(read_source(Settings(dataset=dataset)), Settings(dataset=dataset))
    epochs, megabytes = zip(*(build(size, data) for size in SIZES.values()), strict=True)
    header = ["size", "arithmetic_ratio", "seconds", "time_ratio", "megabytes", "memory_ratio"]
    rows: list[list[object]] = [[*header, "unsettled"]]
    each = zip(SIZES.items(), in_turns(epochs, ROUNDS), megabytes, epochs, strict=True)
    for (name, size), times, used, epoch in each:
        arithmetic, unsettled = size.arithmetic() / Size().arithmetic(), int(epoch()[1].unsettled)
        rows.append([name, arithmetic, *times, used, used / megabytes[0], unsettled])
    record("scaling", rows)


if __name__ == "__main__":
    typer.run(main)
