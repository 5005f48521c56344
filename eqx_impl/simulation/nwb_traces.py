"""What an experiment recorded, as an NWB file that a lab's own tools can open."""

import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import atomic_write
from ..activation import HERTZ, RATE_UNIT
from .protocol import Protocol
from .recording import Recording

FORMAT = 2

_BEFORE_THE_END = 1e-7  # Seconds. Tools disagree on whether an interval includes its stop_time.
_UNIDENTIFIED = "http://purl.obolibrary.org/obo/NCBITaxon_32644"


def write_nwb(path: Path, traces: Recording, protocol: Protocol) -> None:
    """Each sample is a trial. They follow each other on one clock, a record apart."""
    import h5py
    import pynwb

    nwb = pynwb.NWBFile(
        "A simulation by disinhibit. Each trial starts at its own open-loop steady state.",
        str(uuid.uuid4()),
        datetime.now(UTC),
        protocol=protocol.as_json(),
        notes=f"disinhibit traces, format {FORMAT}",
        subject=pynwb.file.Subject(
            subject_id="model",
            description="A simulated circuit, and no animal. Its species, sex and age are unknown.",
            species=_UNIDENTIFIED,
            sex="U",
            age="P0D",
        ),
    )
    starts = np.arange(len(traces["samples"])) * protocol.records * protocol.record.every
    _add_intervals(nwb, traces, protocol, starts)
    for series in _series(traces, protocol):
        nwb.add_acquisition(series)
    if traces.spike_trains():
        nwb.units = _units(traces, protocol, starts)
    for name in (name for name in traces if "_change" in name):
        nwb.add_scratch(traces[name], name=name, description="By trial: its end less its start.")
    with (
        atomic_write(path) as file,
        h5py.File(file.name, "w") as hdf5,
        pynwb.NWBHDF5IO(file=hdf5, mode="w") as io,
    ):
        io.write(nwb)
        # Tools take the longest axis for time. Rows that were never written are NaN, and are free.
        for data in (hdf5[f"acquisition/{name}/data"] for name in nwb.acquisition):
            data.resize(max(data.shape), axis=0)


def _add_intervals(nwb: Any, traces: Recording, protocol: Protocol, starts: np.ndarray) -> None:
    """Each stretch has a table of its own, since tools merge the rows of one that overlap."""
    targets = traces["targets"]
    nwb.trials = _intervals(
        "trials",
        "One for each sample.",
        start_time=(starts, "Seconds."),
        stop_time=(starts + protocol.duration, "Seconds."),
        sample=(traces["samples"], "The sample's place in the test set."),
        target=(targets[:, 0] if targets.shape[1:] == (1,) else targets, "Its class or values."),
    )
    for name, stretch in protocol.stretches():
        begin, end = protocol.ends(stretch)
        nwb.add_time_intervals(
            _intervals(
                name.replace(" ", "_"),
                f"In each trial: {stretch.model_dump_json(exclude_none=True)}",
                start_time=(starts + begin, "Seconds."),
                stop_time=(starts + end, "Seconds."),
            )
        )
    pieces = list(_epochs(protocol))
    for start in starts:
        for begin, end, names in pieces:
            nwb.add_epoch(start + begin, start + end - _BEFORE_THE_END, names)


def _epochs(protocol: Protocol) -> Iterator[tuple[float, float, list[str]]]:
    """Times that do not overlap, each with the names of all the stretches that hold in it."""
    ends = {name: protocol.ends(stretch) for name, stretch in protocol.stretches()}
    for begin, end in pairwise(sorted({time for pair in ends.values() for time in pair})):
        if names := [name for name, (start, stop) in ends.items() if start <= begin < stop]:
            yield begin, end, names


def _intervals(name: str, description: str, **columns: tuple[np.ndarray, str]) -> Any:
    import pynwb

    vectors = [
        pynwb.core.VectorData(name=key, description=text, data=values.tolist())
        for key, (values, text) in columns.items()
    ]
    return pynwb.epoch.TimeIntervals(name=name, description=description, columns=vectors)


def _series(traces: Recording, protocol: Protocol) -> Iterator[Any]:
    """Rates are converted to Hz."""
    import pynwb

    for name, x in traces.in_time().items():
        is_rate = traces.units[name] == RATE_UNIT
        yield pynwb.TimeSeries(
            name=name,
            description=f"The variable {name}, as time × {traces.axes[name][-1]}.",
            data=pynwb.H5DataIO(
                x.reshape(-1, x.shape[-1]), maxshape=(None, x.shape[-1]), fillvalue=np.nan
            ),
            unit="Hz" if is_rate else traces.units[name],
            conversion=HERTZ if is_rate else 1.0,
            rate=1 / protocol.record.every,
        )


def _units(traces: Recording, protocol: Protocol, starts: np.ndarray) -> Any:
    import pynwb

    units = pynwb.misc.Units(name="units", description="Spiking cells.", resolution=protocol.step)
    units.add_column("population", "Its population and layer.")
    units.add_column("cell", "Its place in that population, from 0.")
    for name, rows in traces.spike_trains().items():
        rows = rows[np.argsort(rows[:, 1], kind="stable")]
        times = np.minimum(rows[:, 2], protocol.duration - _BEFORE_THE_END)
        times += starts[rows[:, 0].astype(int)]
        ends = np.searchsorted(rows[:, 1], np.arange(1, int(traces[f"cells_{name}"])))
        for cell, own in enumerate(np.split(times, ends)):
            units.add_unit(spike_times=own, population=name, cell=cell)
    return units
