"""Where a checkpoint of format 1 has the arrays that format 2 names differently."""

import re
from collections.abc import Mapping

import numpy as np

_EARLIER_NAMES = {
    r"memory\.state\.traces\.(\d+)\.excitation_trace": r"memory.state.others.\1._trace",
    r"memory\.state\.traces\.(\d+)\.synapse_trace": r"memory.state.others.\1._late",
    r"memory\.state\.traces\.(\d+)\.drive_trace": r"memory.state.others.\1._drive",
    r"memory\.state\.others\.(\d+)\.(.+_(?:phase|synapse))": r"memory.state.others.\1._\2",
    r"memory\.state\.inputs\.(\w+)": r"memory.inputs.\1",
}


def from_format_1(
    stored: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]
) -> np.ndarray | None:
    """The array that has this name and shape today, if the checkpoint holds it."""
    if name in stored:
        return stored[name]
    # Backward weights shared the rule state of the forward ones. They go on from a copy of it.
    if found := re.fullmatch(r"memory\.backward_states\.(\d+)(.*)", name):
        return stored.get(f"memory.rule_states.{int(found[1]) + 1}{found[2]}")
    for pattern, earlier in _EARLIER_NAMES.items():
        if (found := re.fullmatch(pattern, name)) and found.expand(earlier) in stored:
            # An assembly kept one trace, where each of its cells now keeps its own.
            array = stored[found.expand(earlier)]
            is_trace = name.endswith("_trace")
            return np.repeat(array, shape[-1] // array.shape[-1], axis=-1) if is_trace else array
    return None
