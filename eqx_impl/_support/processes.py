"""Small simulations side by side, each in a process of its own.

On a circuit of a few cells, XLA's threads spend longer handing work over than doing it. Their
number can be set only for a whole process, and only before JAX starts.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from .errors import RunError

Result = TypeVar("Result")
Job = Callable[[Callable[[], None]], Result]

_POLL_SECONDS = 0.2
_shared: dict[str, Any] = {}


def share_the_gpu() -> None:
    """From now on, this process and its children take only the GPU memory that they use.

    By default each would claim three quarters of it, and the second would fail.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def side_by_side(jobs: Sequence[Job[Result]], on_tick: Callable[[], None]) -> list[Result]:
    """Each job's result. A job is given a function to call as it goes, which reaches `on_tick`."""
    share_the_gpu()
    context = multiprocessing.get_context("spawn")
    # Neither has a lock, which a killed process could take to its grave.
    ticks, stopped = context.Semaphore(0), context.RawValue("b", 0)
    with ProcessPoolExecutor(len(jobs), context, _start, (ticks, stopped)) as pool:
        try:
            runs = [pool.submit(_run, job) for job in jobs]
            pool.submit(int)  # The pool watches its newest process only after one more task.
            while True:
                done, running = wait(runs, _POLL_SECONDS, FIRST_EXCEPTION)
                results = [run.result() for run in runs if run in done]
                while ticks.acquire(block=False):
                    on_tick()
                if not running:
                    return results
        except BrokenProcessPool as error:
            raise RunError("A simulation's process was killed, perhaps for its memory.") from error
        finally:
            stopped.value = 1


def _start(ticks: Any, stopped: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to report.
    os.environ["PJRT_NPROC"] = "1"
    _shared.update(ticks=ticks, stopped=stopped)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(job: Job[Result]) -> Result:
    from .compiling import use_compilation_cache

    use_compilation_cache()
    return job(_tick)


def _tick() -> None:
    if _shared["stopped"].value:
        raise CancelledError
    _shared["ticks"].release()
