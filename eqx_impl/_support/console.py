"""Notes, warnings and progress on stderr: a bar on a terminal, and plain lines in a log."""

import logging
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeRemainingColumn,
)

_LINES_WITHOUT_NEWS = 10


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar redirects stderr while it is shown.
        prefix = "Warning: " * (record.levelno >= logging.WARNING)
        print(prefix + record.getMessage(), file=sys.stderr)


@contextmanager
def reporting(notes: bool = True) -> Iterator[Callable[..., None]]:
    """Print the library's log. Yields `advance(what, total, done=None, news="")` for progress."""
    bar = Progress(
        TextColumn("{task.description}"),
        BarColumn(bar_width=20),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[news]}", markup=False),
        console=Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=2,
    )
    tasks: dict[str, TaskID] = {}
    counts: Counter[str] = Counter()

    def advance(what: str, total: int, done: int | None = None, news: str = "") -> None:
        counts[what] = done = done or counts[what] + 1
        if sys.stderr.isatty():
            if what not in tasks:
                bar.start()
                tasks[what] = bar.add_task(what, total=total, completed=done, news=news)
            bar.update(tasks[what], completed=done, news=news)
        elif news or done == total or done % -(-total // _LINES_WITHOUT_NEWS) == 0:
            print(f"{what} {done}/{total}  {news}".rstrip(), file=sys.stderr, flush=True)

    logger, handler = logging.getLogger("eqx_impl"), _StderrHandler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if notes else logging.WARNING)
    try:
        yield advance
    finally:
        if tasks:
            bar.stop()
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def exit_on_interrupt(advice: str) -> Iterator[None]:
    """End the process at once on Ctrl-C. Every file is written atomically, so nothing is lost.

    A `KeyboardInterrupt` can be swallowed by a garbage-collector hook, and an ordinary exit would
    wait for the running epoch.
    """

    def leave(*_: object) -> None:
        show_cursor = "\x1b[?25h\n" if os.isatty(2) else ""
        os.write(2, f"{show_cursor}Interrupted. {advice}\n".encode())
        os._exit(130)

    before = signal.getsignal(signal.SIGINT)
    if (
        before is not signal.default_int_handler
        or threading.current_thread() != threading.main_thread()
    ):
        yield
        return
    # A helper process tidies up a sweep's semaphores after such an exit, and need not say so.
    filters = os.environ.get("PYTHONWARNINGS")
    quiet = "ignore:resource_tracker:UserWarning"
    os.environ["PYTHONWARNINGS"] = f"{filters},{quiet}" if filters else quiet
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if filters is None:
            del os.environ["PYTHONWARNINGS"]
        else:
            os.environ["PYTHONWARNINGS"] = filters
