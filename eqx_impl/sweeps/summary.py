"""A sweep's results: a row for each run, and mean ± standard deviation for each setting."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from .._support.files import unless_in_use, write_text
from .._support.plotting import legend, panels, save
from .._support.tables import csv_text, markdown_table
from ..runs.checkpoint import Metrics
from .grid import Entry

FILES = ("results.csv", "measures.csv", "summary.csv", "summary.md", "summary.png")

Labels = tuple[str, ...]


def write_summary(out: Path, entries: Sequence[Entry], results: Mapping[str, Metrics]) -> str:
    """Write `results.csv`, `measures.csv` and the three `summary` files. Returns the Markdown."""
    columns = list(entries[0].labels)
    scores = [
        f"{split}_{score}"
        for score in ("accuracy", "mse")
        for split in ("test", "validation")
        if any(result.get(f"{split}_{score}") is not None for result in results.values())
    ]
    plotted = list(scores)
    if any("test_commonest" in result for result in results.values()):
        scores += ["test_balanced_accuracy", "test_commonest"]
    groups: dict[Labels, list[Metrics]] = {tuple(entry.labels.values()): [] for entry in entries}
    runs: dict[Labels, list[list[object]]] = {labels: [] for labels in groups}
    for entry in entries:
        if result := results.get(entry.name):
            labels = tuple(entry.labels.values())
            groups[labels].append(result)
            totals = [
                result.get("total_unsettled", 0),
                round(result["total_train_seconds"] or 0, 1),
            ]
            figures = [_rounded(result.get(score)) for score in scores]
            runs[labels].append([*labels, entry.settings.seed, *figures, *totals])
    header = [*columns, "seed", *scores, "unsettled", "train_seconds"]
    _write(out / "results.csv", csv_text([header, *(r for rows in runs.values() for r in rows)]))
    _write(out / "measures.csv", _all_measures(entries, results))

    spreads = {labels: [_spread(group, s) for s in scores] for labels, group in groups.items()}
    header = [*columns, "runs", *(f"{s}_{part}" for s in scores for part in ("mean", "std"))]
    rows = [
        [*labels, len(groups[labels]), *(_rounded(x) for pair in pairs for x in pair)]
        for labels, pairs in spreads.items()
    ]
    _write(out / "summary.csv", csv_text([header, *rows]))

    table = [[*columns, "runs", *scores]] + [
        [*labels, str(len(groups[labels])), *map(_plus_minus, scores, pairs)]
        for labels, pairs in spreads.items()
    ]
    markdown = markdown_table(table)
    _write(out / "summary.md", markdown + "\n")
    if scores:
        with unless_in_use():
            _plot(out / "summary.png", columns, plotted, spreads)
    return markdown


def _all_measures(entries: Sequence[Entry], results: Mapping[str, Metrics]) -> str:
    """All that each finished run's `result.json` holds, such as angles, currents and rates."""
    finished = [entry for entry in entries if entry.name in results]
    keys = list(dict.fromkeys(key for entry in finished for key in results[entry.name]))
    rows = (
        [*entry.labels.values(), entry.settings.seed]
        + [_rounded(results[entry.name].get(key)) for key in keys]
        for entry in finished
    )
    return csv_text([[*entries[0].labels, "seed", *keys], *rows])


def _write(path: Path, text: str) -> None:
    with unless_in_use():
        write_text(path, text)


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")


def _spread(results: list[Metrics], score: str) -> tuple[float | None, float | None]:
    """The mean and the sample standard deviation, where there are enough runs for them."""
    values = [value for result in results if (value := result.get(score)) is not None]
    return (
        statistics.mean(values) if values else None,
        statistics.stdev(values) if len(values) > 1 else None,
    )


def _plus_minus(score: str, spread: tuple[float | None, float | None]) -> str:
    style = ".4g" if score.endswith("mse") else ".2f"
    return " ± ".join(format(x, style) for x in spread if x is not None)


def _plot(
    path: Path,
    columns: list[str],
    scores: list[str],
    spreads: dict[Labels, list[tuple[float | None, float | None]]],
) -> None:
    names, title = [" · ".join(filter(None, labels)) for labels in spreads], " · ".join(columns)
    width = max(8, 0.08 * (max(map(len, names)) + max(len(title), 60)))
    figure, axes = panels(1, len(scores) // 2, size=(width, min(1.6 + 0.28 * len(spreads), 60)))
    for index, score in enumerate(scores):
        axis, (split, kind) = axes[0, index // 2], score.split("_")
        points = [
            (row + 0.3 * (index % 2) - 0.15, pairs[index][0], pairs[index][1] or 0)
            for row, pairs in enumerate(spreads.values())
            if pairs[index][0] is not None
        ]
        rows, means, deviations = zip(*points, strict=True)
        axis.errorbar(means, rows, xerr=deviations, fmt="o", markersize=4, label=split)
        axis.set_yticks(range(len(spreads)), names, parse_math=False)
        axis.set_title(title, loc="left", fontsize="medium")
        unit = "accuracy (%)" if kind == "accuracy" else "mean squared error"
        axis.set(xlabel=f"{unit}, mean ± s.d.", ylim=(len(spreads) - 0.5, -0.5))
        axis.grid(alpha=0.25)
        legend(axis, loc="upper left", bbox_to_anchor=(1, 1))
    save(figure, path)
