"""How much memory there is, so that work that cannot fit is refused before it begins."""

import os
from contextlib import suppress
from pathlib import Path

from .errors import InputError


def require_memory(what: str, needed: float, advice: str) -> None:
    """Refuse what needs more bytes than there are."""
    if needed > (memory := _memory()):
        raise InputError(
            f"{what} {needed / 1e9:,.1f} GB of memory, and there are {memory / 1e9:.1f}. {advice}"
        )


def _memory() -> float:
    """The machine's, or the container's if that is less. Where neither is known, a laptop's."""
    limits = []
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16e9)
