"""The cost of a step for the built-in pair, and for one that is given only as its equations.

python benchmarks/equations_speed.py --dataset FOLDER
"""

import jax
import typer
from jax import Array
from speed import STEPS, build, plain_epoch, plain_state, report

from eqx_impl import Microcircuit
from eqx_impl.data.dataset import prepare
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings
from eqx_impl.training.building import start_training
from eqx_impl.training.epoch import run_epoch, train_epoch
from eqx_impl.training.own_parts import Parts

Cells = dict[str, Array]


class WrittenPair(Microcircuit):
    def velocity(self, u: Cells, r: Cells, drive: Array, current: Array) -> Cells:
        return {
            "exc": (drive - r["inh"] - u["exc"]) / self.circuit.tau_exc,
            "inh": (r["exc"] - current - u["inh"]) / self.circuit.tau_inh,
        }


def main(dataset: str = "fashion-mnist", rounds: int = 9) -> None:
    data = prepare(read_source(Settings(dataset=dataset)), Settings(dataset=dataset))
    for depth in (1, 3):
        settings, steps = Settings(hidden=(256,) * depth), STEPS["direct"]
        trainer, fresh = start_training(settings, data.encoding)
        states = {"fresh": fresh, "trained": run_epoch(trainer, fresh, *data.train)[0]}
        plain = {key: plain_state(jax.device_get(s.network)) for key, s in states.items()}
        written = start_training(settings, data.encoding, Parts(microcircuit=WrittenPair()))[0]
        built = [
            build("plain JAX backprop", plain_epoch, plain, data, steps),
            build("built-in pair", train_epoch, states, data, steps, trainer),
            build("its equations", train_epoch, states, data, steps, written),
        ]
        print(f"Hidden layers: {depth}; trained for one epoch\n\n{report(built, rounds)}\n")


if __name__ == "__main__":
    typer.run(main)
