"""A stream plays a recording's bins as frames, in the time that they took."""

import logging
import math
from collections.abc import Callable

from .._support.errors import InputError
from ..data.samples import Layout
from .settings import Settings

log = logging.getLogger(__name__)


def with_bins_as_frames(
    settings: Settings, layout: Layout, say: Callable[..., object] = log.log
) -> Settings:
    """Unless `frame_time` is set, it is a bin's width, and a stimulus is long enough for all."""
    edges = layout.binning.edges if layout.binning else ()
    if len(edges) < 3:
        return settings
    width = round(edges[1] - edges[0], 9)
    if frame := settings.frame_time:
        if not math.isclose(frame, width):
            say(logging.WARNING, "Each bin of %g s is shown for frame_time, %g s.", width, frame)
        return settings
    period = max(round(width * (len(edges) - 1), 9), settings.stimulus_time)
    played = settings.replace(frame_time=width, stimulus_time=period)
    try:
        played.check_frames()
    except InputError as error:  # Such settings have always run, with all bins side by side.
        say(logging.WARNING, "The bins are shown all at once, and not in turn. %s", error)
        return settings
    say(logging.INFO, "Each bin is shown for %g s, and a stimulus lasts %g s.", width, period)
    return played
