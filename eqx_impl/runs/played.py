"""A stream plays a recording's bins as frames, in the time that they took."""

import logging
import math

from .._support.errors import InputError
from ..data.samples import Layout
from .settings import Settings

log = logging.getLogger(__name__)


def with_bins_as_frames(settings: Settings, layout: Layout, say: bool = True) -> Settings:
    """Unless `frame_time` is set, it is a bin's width, and a stimulus is long enough for all."""
    edges = layout.binning.edges if layout.binning else ()
    if not settings.stream or len(edges) < 3:
        return settings
    width, notes = round(edges[1] - edges[0], 9), log if say else logging.Logger("unheard", 100)
    if settings.frame_time:
        if not math.isclose(settings.frame_time, width):
            notes.warning(
                "Each bin of %g s is shown for frame_time, %g s.", width, settings.frame_time
            )
        return settings
    duration = max(round(width * (len(edges) - 1), 9), settings.stimulus_time)
    played = settings.replace(frame_time=width, stimulus_time=duration)
    try:
        played.check_frames()
    except InputError as error:  # Such settings have always run, with all bins side by side.
        notes.warning("The bins are shown all at once, and not in turn. %s", error)
        return settings
    notes.info("The bins are shown in turn, for %g s each. A stimulus lasts %g s.", width, duration)
    return played
