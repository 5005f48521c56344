"""One run of a sweep, as a worker trains it. Worker and sweep talk through the shared folder."""

import time
from pathlib import Path

import filelock

from .._support.compiling import use_compilation_cache
from .._support.errors import FolderInUse, InputError, RunError
from .._support.files import make_folder
from ..runs.settings import Settings
from ..training.loop import train

_STARTS = ".starts"


class _Abandoned(RunError):
    """The sweep that asked for this run has ended."""


def train_entry(settings: Settings, folder: Path, sweep_lock: Path) -> str | None:
    """Train or resume a run, for as long as the sweep holds its lock. Returns why it failed."""

    def go_on() -> None:
        if not sweep_lock.exists():
            raise _Abandoned(f"the worker does not share {sweep_lock.parent} with this machine.")
        lock = filelock.FileLock(sweep_lock)
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            return
        sweep_lock.unlink(missing_ok=True)
        lock.release()
        raise _Abandoned("the sweep has ended, or its folder's file system has no working locks.")

    def on_epoch(_: object) -> None:
        forget_starts(folder)
        go_on()

    use_compilation_cache()
    try:
        go_on()
        make_folder(folder)
        with (folder / _STARTS).open("a") as starts:
            starts.write(".")
        while True:
            try:
                train(settings, out=folder, resume=True, on_epoch=on_epoch)
                break
            except FolderInUse:  # An interrupted sweep's worker lets go after its present epoch.
                time.sleep(1)
                go_on()
    except (InputError, RunError) as error:
        return str(error)
    finally:
        forget_starts(folder)
    return None


def fruitless_starts(folder: Path) -> int:
    """How often a worker has begun this run, and died, since it last finished an epoch."""
    return len((folder / _STARTS).read_bytes()) if (folder / _STARTS).exists() else 0


def forget_starts(folder: Path) -> None:
    """Count from zero again."""
    (folder / _STARTS).unlink(missing_ok=True)
