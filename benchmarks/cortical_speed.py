"""An epoch of examples/cortical.toml, against one of the paper's pairs with learned feedback.

python benchmarks/cortical_speed.py    # for local files: --dataset DIR
"""

import statistics
from pathlib import Path

import typer

from eqx_impl.data.sources import read_source
from eqx_impl.runs.config_file import read_config_file
from eqx_impl.training import Settings, train

CORTICAL = Path(__file__).parent.parent / "examples" / "cortical.toml"


def main(dataset: str = "fashion-mnist", hidden: str = "256", epochs: int = 6) -> None:
    data = read_source(Settings(dataset=dataset))
    variants = {"pairs": {"feedback": "learned"}, "cortical": read_config_file(CORTICAL)}
    for name, values in variants.items():
        settings = Settings().replace(**values, hidden=hidden, epochs=epochs, stability_samples=0)
        seconds = [epoch["train_seconds"] or 0 for epoch in train(settings, data).history]
        print(f"{name}: {statistics.median(seconds):.2f} s")


if __name__ == "__main__":
    typer.run(main)
