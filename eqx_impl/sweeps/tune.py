"""The paper's search for the controller's gains.

An equilibrium, and so all learning, depends on k_p + k_i alone. Optuna therefore searches that sum.
How it is split decides whether and how fast the circuit gets there, which is measured afterwards.
"""

import dataclasses
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg import largest, take
from .._support.compiling import Compiled
from .._support.errors import Diverged, InputError, RunError, require_extra
from .._support.files import check_format, read_document, write_json, write_text
from .._support.runtime import computing_on
from .._support.tables import markdown_table
from .._support.user_code import digest
from ..data.sources import read_source
from ..dynamics import Circuit, Inputs, Network, with_traced_numbers
from ..learning import Step
from ..runs import config_file, run_folder
from ..runs.checkpoint import Metrics
from ..runs.settings import Settings
from ..solvers.ode import OdeSolver
from ..solvers.stability import growth_rate
from ..training.loop import train
from ..training.modes import mode_of
from ..training.snapshot import settle_stored_run

log = logging.getLogger(__name__)

FORMAT = 1

_SHARES = (0.0, 0.1, 0.5, 0.75, 1.0)
_SAMPLES = 16
_SETTLED_WITHIN = 0.01


class GainSplit(NamedTuple):
    """The slowest sample's growth rate (1/s) and settling time (s) under one split of the gain."""

    k_p: float
    k_i: float
    growth_rate: float | None
    settling_time: float | None

    @property
    def works(self) -> bool:
        """Whether every sample is stable and settles."""
        return (self.growth_rate or 0) < 0 and self.settling_time is not None


def tune(
    settings: Settings,
    out: Path,
    trials: int = 25,
    gains: tuple[float, float] = (0.05, 20.0),
    on_trial: Callable[[str], None] = log.info,
) -> str:
    """Search, or go on searching, in `out`. Writes `best.toml`, and returns a report."""
    require_extra("optuna", "tune", "Tuning")
    mode_of(settings).require_steady_states()
    if not (0 < gains[0] < gains[1] < np.inf and settings.k_p + settings.k_i > 0):
        raise InputError("The gains need 0 < --min-gain < --max-gain, and k_p + k_i > 0.")
    share = settings.k_p / (settings.k_p + settings.k_i)
    search = settings.model_dump(mode="json") | {"gains": list(gains)}
    if files := settings.files():
        search["code"] = list(map(digest, files))
    first = run_folder.stored_config(out / "trial-000")
    if first and first.code and (changed := first.changed_code(settings)):
        raise InputError(
            f"{out} holds a search with other code: the file of its {changed[0]} has changed, or a "
            "neighbour that it imports. Choose another --out."
        )
    search["data"] = (first.source(settings) if first else read_source(settings)).fingerprint()

    with run_folder.locked(out):
        record = _open_record(out, search)
        done: list[Metrics] = record["trials"]
        for number in range(max(trials, len(done))):
            if number == len(done):
                suggestion = _suggest(done, gains, settings.seed)
                done.append(_trial(settings, suggestion, share, out / f"trial-{number:03}"))
                write_json(out / "tune.json", record)
                _warn_if_unlike(first, run_folder.read_config(out / f"trial-{number:03}"))
            gain, loss = done[number]["gain"], done[number]["validation_loss"]
            outcome = "failed" if loss is None else f"validation loss {loss:.5g}"
            on_trial(f"trial-{number:03}: k_p + k_i = {gain:.4g}, {outcome}")

        scored = [
            (t["validation_loss"], n)
            for n, t in enumerate(done)
            if t["validation_loss"] is not None
        ]
        if not scored:
            raise RunError("Every trial failed or left samples unsettled. Lower --max-gain.")
        loss, best = min(scored)
        splits = _measure_splits(out / f"trial-{best:03}", settings, gain=done[best]["gain"] or 0)
        working = [split for split in splits if split.works]
        chosen = splits[0]
        if working and not chosen.works:
            chosen = min(working, key=lambda split: split.settling_time or 0)
        record |= {"best_trial": best, "splits": [split._asdict() for split in splits]}
        write_json(out / "tune.json", record)
        _write_config(out / "best.toml", settings.replace(k_p=chosen.k_p, k_i=chosen.k_i))
    gain = chosen.k_p + chosen.k_i
    if not 1.1 * gains[0] < gain < gains[1] / 1.1:
        log.warning("The best gain is at the edge of the range: widen --min-gain or --max-gain.")
    return _report(out, best, loss, splits, chosen)


def _warn_if_unlike(first: run_folder.RunConfig | None, new: run_folder.RunConfig) -> None:
    if first and (first.data_fingerprint, first.encoding.input_scaling) != (
        new.data_fingerprint,
        new.encoding.input_scaling,
    ):
        log.warning(
            "An earlier release read or scaled this data differently, so its trials cannot be "
            "compared with the new ones. Start a search in another --out."
        )


def _open_record(out: Path, search: dict[str, Any]) -> dict[str, Any]:
    path = out / "tune.json"
    if not path.exists():
        if (out / "best.toml").exists():
            raise InputError(f"{out} already holds a best.toml. Choose another --out.")
        record: dict[str, Any] = {"format": FORMAT, "search": search, "trials": []}
        write_json(path, record)
        return record
    record = read_document(path)
    check_format(path, record.get("format"), FORMAT)
    if not (isinstance(record.get("search"), dict) and isinstance(record.get("trials"), list)):
        raise InputError(f"{path} is damaged and cannot be read.")
    before = {n: v.default for n, v in Settings.model_fields.items() if n not in record["search"]}
    before = json.loads(json.dumps(before)) | record["search"] | {"device": search["device"]}
    if changed := [name for name, value in before.items() if search.get(name) != value]:
        raise InputError(
            f"{out} holds a search with other {', '.join(changed)}. Choose another --out."
        )
    return record


def _suggest(done: list[Metrics], gains: tuple[float, float], seed: int) -> float:
    """TPE's next gain. It depends on the finished trials alone, so a resumed search is the same."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    space: dict[str, Any] = {"gain": optuna.distributions.FloatDistribution(*gains, log=True)}
    trial_seed = int(np.random.SeedSequence([seed, len(done)]).generate_state(1)[0])
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=trial_seed))
    for trial in done:
        loss = np.inf if trial["validation_loss"] is None else trial["validation_loss"]
        params = {"gain": trial["gain"]}
        study.add_trial(optuna.trial.create_trial(params=params, distributions=space, value=loss))
    return float(study.ask(space).params["gain"])


def _trial(settings: Settings, gain: float, share: float, folder: Path) -> Metrics:
    """One run. It has no loss if it blew up, or if its last epoch left samples unsettled."""
    settings = settings.replace(k_p=share * gain, k_i=(1 - share) * gain)
    loss = None
    try:
        last = train(settings, out=folder, resume=True).history[-1]
        loss = None if last["unsettled"] else last["validation_loss"]
    except Diverged as error:
        log.warning("%s", error)
    return {"gain": gain, "k_p": settings.k_p, "k_i": settings.k_i, "validation_loss": loss}


def _measure_splits(run: Path, settings: Settings, gain: float) -> list[GainSplit]:
    """Every split of the run's gain, the user's own first, on its trained network."""
    first_share, splits = settings.k_p / (settings.k_p + settings.k_i), []
    with computing_on(settings.device, settings.dtype):
        model, inputs, step = settle_stored_run(
            run, settings.batch_size, None, settings.device, settings.files()
        )
        times = jnp.linspace(0, settings.max_time, 201, dtype=settings.dtype)
        for share in dict.fromkeys((first_share, *_SHARES)):
            k_p, k_i = share * gain, (1 - share) * gain
            circuit = dataclasses.replace(model.circuit, k_p=k_p, k_i=k_i)
            circuit = with_traced_numbers(circuit, settings.dtype)
            measured = map(float, _approach(circuit, model.network, inputs, step, times))
            splits.append(GainSplit(k_p, k_i, *(x if np.isfinite(x) else None for x in measured)))
    return splits


@Compiled
def _approach(
    circuit: Circuit, network: Network, inputs: Inputs, step: Step, times: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The largest growth rate, and the time after which every output stays near its root."""
    few = jnp.arange(min(_SAMPLES, len(inputs)))
    inputs, start, root = take((inputs, step.open_loop.state, step.closed_loop.state), few)
    controller = step.controller.take(few)
    path, _ = OdeSolver().trajectory(circuit, network, inputs, start, times, controller)
    near = (
        largest(path.output - root.output)
        <= _SETTLED_WITHIN * largest(start.output - root.output).max()
    )
    stays = jnp.cumprod(near.all(axis=1)[::-1])[::-1]
    rates = growth_rate(circuit, network, inputs, root, controller)
    return rates.max(), jnp.where(stays[-1], times[stays.argmax()], jnp.nan)


def _write_config(path: Path, settings: Settings) -> None:
    values = settings.model_dump(mode="json", exclude_defaults=True)
    values = {"format": config_file.FORMAT, **values, "k_p": settings.k_p, "k_i": settings.k_i}
    # JSON spells these numbers, strings and lists as TOML does.
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in values.items()]
    write_text(path, "".join(lines))


def _report(out: Path, best: int, loss: float, splits: list[GainSplit], chosen: GainSplit) -> str:
    rows = [
        [*("none" if x is None else f"{x:.3g}" for x in split), "chosen" * (split is chosen)]
        for split in sorted(splits, key=lambda split: split.k_p)
    ]
    verdict = "The ratio you gave is stable, and is kept."
    if not chosen.works:
        verdict = "WARNING: no split is stable and settles. Search again with a lower --max-gain."
    elif chosen is not splits[0]:
        verdict = "The ratio you gave does not settle; the quickest stable split replaces it."
    return "\n\n".join(
        [
            f"Best: trial {best}, k_p + k_i = {chosen.k_p + chosen.k_i:.4g}, "
            f"validation loss {loss:.5g}.",
            "The loss depends on that sum alone. Its split decides stability and settling time:",
            markdown_table([["k_p", "k_i", "growth rate (1/s)", "settling time (s)", ""], *rows]),
            f"{verdict}\nTrain with: disinhibit train --config {out / 'best.toml'}",
        ]
    )
