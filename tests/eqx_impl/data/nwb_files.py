"""NWB files for tests: 20 trials of one second, which start at 1, 3, 5, … s."""

from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb

from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source

STARTS = 1 + 2.0 * np.arange(20)
TIMES = 0.05 + np.arange(420) / 10


def session(starts=STARTS, stops=None, table="trials"):
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    add_table(file, table, starts, stops)
    return file


def add_table(file, name, starts, stops=None):
    columns = {
        "start_time": starts,
        "stop_time": starts + starts.dtype.type(1) if stops is None else stops,
        "stimulus": list("ab" * (len(starts) // 2)),
    }
    vectors = [pynwb.core.VectorData(name=n, description=n, data=x) for n, x in columns.items()]
    table = pynwb.epoch.TimeIntervals(name=name, description=name, columns=vectors)
    if name == "trials":
        file.trials = table
    else:
        file.add_time_intervals(table)


def spikes(count, starts=STARTS):
    """That many in each trial."""
    return (starts[:, None] + np.linspace(0.1, 0.9, count)).ravel()


def series(data, name="dff", unit="a.u.", **more):
    clock = {} if {"timestamps", "rate"} & {*more} else {"rate": 10.0, "starting_time": 0.05}
    return pynwb.TimeSeries(name=name, data=data, unit=unit, **clock, **more)


def probe(file, name):
    device = file.create_device(name=name)
    return file.create_electrode_group(name, name, "cortex", device)


def electrical(file, data, rows, ids=(0, 1, 2), **more):
    group = probe(file, "probe")
    for id_ in ids:
        file.add_electrode(id=id_, group=group, location="cortex")
    region = file.create_electrode_table_region(rows, "those recorded")
    return pynwb.ecephys.ElectricalSeries(
        name="dff", data=data, electrodes=region, rate=10.0, starting_time=0.05, **more
    )


def save(path, file, *acquired, change=None):
    """`change` edits the HDF5 file, for what pynwb would not write."""
    for one in acquired:
        file.add_acquisition(one)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file, cache_spec=False)
    if change:
        with h5py.File(path, "r+") as hdf5:
            change(hdf5)
    return path


def read(path, **options):
    return read_source(DataOptions(dataset=path, target="stimulus", **options))
