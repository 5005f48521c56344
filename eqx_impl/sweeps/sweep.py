"""Run the entries of a sweep on a Dask cluster.

The run folders are the only record. A task that Dask repeats after losing a worker resumes its
folder, and results are read from the folders, so none can be lost or counted twice.
"""

import logging
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import filelock
import jax

from .._support.errors import InputError, require_extra
from .._support.files import check_format, read_document, unless_in_use, write_json
from .._support.processes import share_the_gpu
from ..data.options import DataOptions
from ..data.sources import read_source
from ..runs import run_folder
from ..runs.checkpoint import Metrics
from ..runs.settings import Settings
from ..training.own_parts import with_named_parts
from .grid import Entry
from .summary import FILES, write_summary
from .worker import forget_starts, fruitless_starts, train_entry

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)

FORMAT = 1

_CONNECT_SECONDS = 10
_MOST_FRUITLESS_STARTS = 6
# Dask's defaults suit many short tasks. Its polling takes a tenth of a laptop, and its malloc
# setting makes XLA fetch fresh memory from the system for every matrix product.
_LONG_TASKS = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.nanny.pre-spawn-environ": {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1},
}


def run_sweep(
    entries: Sequence[Entry],
    out: Path,
    scheduler: str | None = None,
    workers: int | None = None,
    on_entry: Callable[[str], None] = log.info,
) -> tuple[str, dict[str, str]]:
    """Train what is unfinished. Returns the summary table, and each failed entry's cause."""
    require_extra("distributed", "cluster", "A sweep")
    if scheduler and workers:
        raise InputError("--workers sizes a local cluster and cannot go with --scheduler.")
    out = out.resolve()
    entries = [_as_stored(entry, out) for entry in entries]
    for entry in entries:  # A mistake in a user's file should not wait for the workers.
        with_named_parts(entry.settings)
    failures: dict[str, str] = {}
    fingerprints = _fingerprints(entries, failures)
    with run_folder.locked(out):
        _write_manifest(out, entries)
        results: dict[str, Metrics] = {}
        for entry in entries:
            try:
                if entry.name not in failures and (result := _result(out, entry, fingerprints)):
                    results[entry.name] = result
            except InputError as error:
                failures[entry.name] = str(error)
        pending = [entry for entry in entries if entry.name not in results | failures]
        log.info("%d runs: %d finished, %d to train.", len(entries), len(results), len(pending))
        for name in results | failures:
            on_entry(f"{name}: {'failed' if name in failures else 'finished earlier'}")

        for entry, failure in _train_all(pending, out, scheduler, workers):
            if not failure and (result := _result(out, entry, fingerprints)):
                results[entry.name] = result
                write_summary(out, entries, results)
            else:
                failures[entry.name] = (
                    failure or f"the worker does not share {out} with this machine."
                )
            on_entry(f"{entry.name}: {'failed' if entry.name in failures else 'finished'}")
        return write_summary(out, entries, results), failures


def _as_stored(entry: Entry, out: Path) -> Entry:
    """The entry under the name that its folder has, unless it would be another experiment."""
    name = next((n for n in (entry.name, *entry.other_names) if (out / n).exists()), entry.name)
    stored = None
    with suppress(InputError):  # Reported with the entry's result.
        stored = run_folder.stored_config(out / name)
    if (
        stored
        and entry.settings.schedule == "cosine"
        and stored.settings.epochs != entry.settings.epochs
    ):
        raise InputError(
            f"{out / name} has a cosine schedule over {stored.settings.epochs} epochs. With "
            f"{entry.settings.epochs} it is another experiment, not more of the same. Choose "
            "another --out, or list the epochs under [grid]."
        )
    return entry._replace(name=name)


def _data_options(settings: Settings) -> DataOptions:
    return DataOptions(**settings.model_dump(include=set(DataOptions.model_fields) - {"seed"}))


def _fingerprints(entries: Sequence[Entry], failures: dict[str, str]) -> dict[DataOptions, str]:
    """Read each data set once, which also fills the download cache before the workers start."""
    fingerprints = {}
    for options in dict.fromkeys(_data_options(entry.settings) for entry in entries):
        try:
            fingerprints[options] = read_source(options).fingerprint()
        except InputError as error:
            failures |= {
                c.name: str(error) for c in entries if _data_options(c.settings) == options
            }
    if not fingerprints:
        raise InputError(next(iter(failures.values())))
    return fingerprints


def _write_manifest(out: Path, entries: Sequence[Entry]) -> None:
    path = out / "sweep.json"
    if path.exists():
        check_format(path, read_document(path).get("format"), FORMAT)
    elif any((out / name).exists() for name in (run_folder.CONFIG, *FILES)):
        raise InputError(f"{out} holds results that are not a sweep's. Choose another --out.")
    runs = [
        {"folder": entry.name, **entry.labels, "seed": entry.settings.seed} for entry in entries
    ]
    with unless_in_use():
        write_json(path, {"format": FORMAT, "runs": runs})


def _result(out: Path, entry: Entry, fingerprints: dict[DataOptions, str]) -> Metrics | None:
    """The entry's result, if its run is finished."""
    folder, settings = out / entry.name, entry.settings
    if not (folder / run_folder.RESULT).exists():
        return None
    fingerprint, stored = fingerprints[_data_options(settings)], run_folder.read_config(folder)
    if fingerprint != stored.data_fingerprint:  # An earlier release may have read it differently.
        fingerprint = stored.source(settings).fingerprint()
    run_folder.check_same_run(folder, stored, settings, fingerprint, {})
    result = read_document(folder / run_folder.RESULT)
    return result if result.get("epoch") == settings.epochs else None


def _train_all(
    entries: Sequence[Entry], out: Path, scheduler: str | None, workers: int | None
) -> Iterator[tuple[Entry, str | None]]:
    """Each entry as it ends, with the cause if it failed."""
    if not entries:
        return
    from distributed import Future, KilledWorker, as_completed

    with _client(scheduler, workers, len(entries)) as client, _presence(out) as lock:
        places: dict[Future, int] = {}

        def submit(place: int) -> Future:
            entry = entries[place]
            future = client.submit(
                train_entry, entry.settings, out / entry.name, lock, pure=False, priority=-place
            )
            places[future] = place
            return future

        for entry in entries:
            forget_starts(out / entry.name)
        ended = as_completed(list(map(submit, range(len(entries)))))
        for future in ended:
            place = places.pop(future)
            try:
                failure = future.result()
            except KilledWorker:
                # Dask blames every task of a worker that dies. Only a run that gets nowhere fails.
                if (starts := fruitless_starts(out / entries[place].name)) < _MOST_FRUITLESS_STARTS:
                    ended.add(submit(place))
                    continue
                failure = (
                    f"{starts} workers in a row died before they finished one epoch of it. "
                    "Give workers more memory or more time."
                )
            except Exception as error:  # A bug must not stop the other runs.
                failure = f"{type(error).__name__}: {error}"
            yield entries[place], failure


@contextmanager
def _presence(out: Path) -> Iterator[Path]:
    """A lock that ends with this sweep, however it ends. Its workers stop when it does."""
    for earlier in out.glob(".sweep-*"):
        earlier.unlink(missing_ok=True)
    path = out / f".sweep-{secrets.token_hex(4)}"
    try:
        with filelock.FileLock(path):
            yield path
    finally:
        path.unlink(missing_ok=True)


@contextmanager
def _client(scheduler: str | None, workers: int | None, tasks: int) -> Iterator["Client"]:
    import dask.config
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if scheduler:
        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}.") from error
        with client:
            if not client.nthreads():
                log.info("The scheduler has no workers yet; waiting for them.")
            yield client
        return

    share_the_gpu()
    workers = min(workers or (CPU_COUNT if jax.default_backend() == "cpu" else 1), tasks)
    with (
        dask.config.set(_LONG_TASKS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
            env={"PJRT_NPROC": str(max(1, CPU_COUNT // workers))},  # XLA's thread count.
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
