"""How the time and memory of reading grow with ten times the rows. Needs pynwb and Linux.

    python benchmarks/readers.py

Each file has 20 columns of numbers. The tables also have a category, free text and missing cells.
The NWB file has 20 units, with five spikes for each trial, or a series of 20 channels at 100 Hz.
The numbers are made up: only their amount matters here.
"""

import logging
import multiprocessing
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pynwb
import scipy.io

from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source

ROWS = {
    ".csv": 20_000,
    ".xlsx": 2_000,
    ".parquet": 50_000,
    ".mat": 100_000,
    ".h5": 100_000,
    ".nc": 100_000,
    ".nwb": 20_000,
    ".series.nwb": 500,
}


def write(path: Path, rows: int) -> None:
    x, y = np.random.default_rng(0).normal(size=(rows, 20)).round(3), np.arange(rows) % 3
    columns = {f"c{i}": pa.array(column, mask=column > 2) for i, column in enumerate(x.T)}
    texts = {"area": np.array(["V1", "M1", "S1"])[y], "name": [f"cell {n}" for n in range(rows)]}
    table = pa.table(columns | texts | {"label": y})
    if path.suffix == ".mat":
        scipy.io.savemat(path, {"x": x, "y": y})
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["x"], file["y"] = x, y
    elif path.suffix == ".nc":
        with netCDF4.Dataset(path, "w") as dataset:
            axes = dataset.createDimension("trial", rows), dataset.createDimension("cell", 20)
            dataset.createVariable("x", "f8", axes)[:] = x
            dataset.createVariable("y", "i8", axes[:1])[:] = y
    elif path.suffix == ".nwb":
        file, starts = pynwb.NWBFile("made up", "0", datetime.now(UTC)), np.arange(rows) * 1.0
        trials = {"start_time": starts, "stop_time": starts + 0.5, "label": y}
        cells = [pynwb.core.VectorData(name=n, description=n, data=v) for n, v in trials.items()]
        file.trials = pynwb.epoch.TimeIntervals(name="trials", id=np.arange(rows), columns=cells)
        if ".series" in path.suffixes:
            signal = {"data": x.repeat(100, axis=0), "timestamps": np.arange(100 * rows) / 100}
            file.add_acquisition(pynwb.TimeSeries(name="signal", unit="a.u.", **signal))
        spikes = np.sort(np.random.default_rng(0).uniform(0, rows, (20, 5 * rows))).ravel()
        times = pynwb.core.VectorData(name="spike_times", description="seconds", data=spikes)
        ends = pynwb.core.VectorIndex(
            name="spike_times_index", data=5 * rows * np.arange(1, 21), target=times
        )
        file.units = pynwb.misc.Units(name="units", columns=[times, ends])
        with pynwb.NWBHDF5IO(path, "w") as io:
            io.write(file)
    elif path.suffix == ".xlsx":
        sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
        for row in (table.column_names, *(list(row.values()) for row in table.to_pylist())):
            sheet.append(row)
        book.save(path)
    else:
        (pa.csv.write_csv if path.suffix == ".csv" else pa.parquet.write_table)(table, path)


def peak_kilobytes() -> int:
    """This process's own. `getrusage` would start from its parent's."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def read(path: Path) -> tuple[float, float]:
    """Seconds, and megabytes beyond those of the imports."""
    logging.disable(logging.WARNING)
    features = ("signal",) * (".series" in path.suffixes)
    options, started = DataOptions(dataset=str(path), features=features), time.perf_counter()
    before = peak_kilobytes()
    prepare(read_source(options), options)
    after = peak_kilobytes()
    return time.perf_counter() - started, (after - before) / 1000


def main() -> None:
    from record import record  # It imports JAX, which each fresh process can do without.

    table = [["file", "rows", "seconds", "megabytes", "ten_times_seconds", "ten_times_megabytes"]]
    fresh = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    writer = multiprocessing.get_context("spawn").Pool(1)
    with fresh, writer, tempfile.TemporaryDirectory() as folder:
        for suffix, rows in ROWS.items():
            table.append([suffix, str(rows)])
            for count in (rows, 10 * rows):
                writer.apply(write, (path := Path(folder, f"{count}{suffix}"), count))
                seconds, megabytes = fresh.apply(read, (path,))
                table[-1] += [f"{seconds:.2f}", f"{megabytes:.0f}"]
    record("readers", table)


if __name__ == "__main__":
    main()
