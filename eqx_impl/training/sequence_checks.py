"""Whether a stream can show some sequences, and hold their delays and traces."""

import logging

import numpy as np

from .._support.errors import InputError
from .._support.memory import require_memory
from ..data.dataset import Dataset
from ..runs.settings import Settings
from ..simulation.sequence import LONGEST_STRETCH
from .additions import Additions
from .stream_building import first_layer_inputs

log = logging.getLogger(__name__)

_COPIES = 4  # Of each array, while it is changed and saved.


def check_data(settings: Settings, dataset: Dataset) -> None:
    """Refuse what cannot be shown or held, and warn of timing that cannot work as meant."""
    _check_memory(settings, dataset.encoding.inputs)
    delays = Additions.of(settings).delays
    if delays and (longest := (delays.count - 1) * delays.spacing) >= settings.stimulus_time:
        log.warning(
            "The delays reach %g s, and a stimulus lasts %g s, so the longest carry only earlier "
            "stimuli. delays.spacing is in seconds.",
            *(longest, settings.stimulus_time),
        )
    if not settings.frame_time:
        return
    end = max(check_length(settings, split.inputs) for split in dataset[:3])
    stop = settings.target_delay + (settings.target_time or np.inf)
    if not dataset.encoding.has_timed_targets and stop < end - 1e-9:
        log.warning(
            "The answer is complete at %g s, and the frames go on until %g s. The later ones "
            "cannot count: raise --target-delay.",
            *(stop, end),
        )
    if not dataset.encoding.has_timed_targets:
        return
    changed = settings.model_dump(include={"target_delay", "target_time"}, exclude_defaults=True)
    if changed:
        log.warning(
            "The data says when a target is there, so these have no effect: %s.", ", ".join(changed)
        )
    for name, split in zip(("training", "validation", "test"), dataset[:3], strict=True):
        if not dataset.encoding.has_target(split.targets).any():
            raise InputError(f"No frame of the {name} split has a target.")


def check_length(settings: Settings, inputs: np.ndarray) -> float:
    """When the last frame of some scaled inputs ends. That must be within a stimulus."""
    end = inputs.shape[1] * (settings.frame_time or 0)
    if end > settings.stimulus_time + 1e-9:
        raise InputError(
            f"{inputs.shape[1]} frames of {settings.frame_time:g} s last {end:g} s, and a stimulus "
            f"only {settings.stimulus_time:g} s. Train with a longer --stimulus-time, or cut them."
        )
    return end


def _check_memory(settings: Settings, channels: int) -> None:
    added, inputs = Additions.of(settings), first_layer_inputs(settings, channels)
    each = _COPIES * np.dtype(settings.dtype).itemsize
    if delays := added.delays:
        on_the_way = channels * delays.count * delays.spacing / settings.time_step
        numbers = inputs * (settings.hidden[0] + LONGEST_STRETCH) + on_the_way
        require_memory("The delays need", each * numbers, "Lower delays.count or delays.spacing.")
    if added.eligibility:
        sizes = zip((inputs, *settings.hidden), settings.hidden, strict=False)
        synapses = sum((pre + 1) * units for pre, units in sizes)
        advice = "Each synapse has two: lower --hidden, or delays.count."
        require_memory("The eligibility traces need", 3 * each * synapses, advice)
