"""Formats that are not read, and the lines that export each to one that is."""

from pathlib import Path

from .._support.errors import InputError

_ANNDATA = """import anndata, numpy
data = anndata.{reader}({path!r})
x, y = data.to_df().to_numpy(), data.obs["LABEL"].to_numpy(str)
numpy.savez("data.npz", x=x, y=y)"""

_ZARR = """import numpy, zarr
store = zarr.open({path!r}, mode="r")
numpy.savez("data.npz", x=store["INPUTS"][...], y=store["LABELS"][...])"""

_NWB_ZARR = """import hdmf_zarr, pynwb
with hdmf_zarr.NWBZarrIO({path!r}, "r") as old, pynwb.NWBHDF5IO("data.nwb", "w") as new:
    new.export(old, write_args={{"link_data": False}})"""

_PHY = """import numpy
times = numpy.load({path!r} + "/spike_times.npy").ravel() / SAMPLE_RATE  # From params.py.
cells = numpy.load({path!r} + "/{clusters}").ravel()
edges = numpy.add.outer(TRIAL_STARTS, [0, TRIAL_SECONDS])
x = numpy.hstack([numpy.diff(numpy.searchsorted(times[cells == n], edges)) for n in numpy.unique(cells)])
numpy.savez("data.npz", x=x, y=LABELS)"""  # noqa: E501

_TS = """import numpy
from aeon.datasets import load_from_ts_file
x, y = load_from_ts_file({path!r})
numpy.savez("data.npz", x=x, y=y)"""

_ARFF = """import pandas, scipy.io
table = pandas.DataFrame(scipy.io.arff.loadarff({path!r})[0])
table.map(lambda cell: cell.decode() if isinstance(cell, bytes) else cell).to_csv("data.csv")"""

FOREIGN_SUFFIXES = (".h5ad", ".zarr", ".ts", ".arff")

_ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")


def refuse_foreign(path: Path, arrays_are_named: bool) -> None:
    """Stop at a format that we know and do not read. A Phy folder's arrays can still be named."""
    name = path.name.lower().removesuffix(".gz").removesuffix(".zip")
    is_zarr = name.endswith(".zarr") or any((path / mark).is_file() for mark in _ZARR_MARKS)
    clusters = [n for n in ("spike_clusters.npy", "spike_templates.npy") if (path / n).is_file()]
    if is_zarr and (path / "session_start_time").exists():
        what, lines = "NWB in a Zarr store", _NWB_ZARR
    elif is_zarr and (path / "obs").exists():
        what, lines = "AnnData in a Zarr store", _ANNDATA
    elif is_zarr:
        what, lines = "a Zarr store", _ZARR
    elif name.endswith(".h5ad"):
        what, lines = "an AnnData file", _ANNDATA
    elif clusters and (path / "spike_times.npy").is_file() and not arrays_are_named:
        what, lines = "a Phy folder of sorted spikes without trials", _PHY
    elif name.endswith(".ts") and path.is_file():
        what, lines = "a .ts file of sktime and aeon", _TS
    elif name.endswith(".arff") and path.is_file():
        what, lines = "an ARFF file", _ARFF
    else:
        return
    reader = "read_zarr" if is_zarr else "read_h5ad"
    code = lines.format(path=str(path), reader=reader, clusters="".join(clusters[:1]))
    indented = "\n".join(f"    {line}" for line in code.splitlines())
    raise InputError(
        f"{path} is {what}, which is not read. Export it in Python, with your own values for any "
        f"words in capitals:\n{indented}"
    )
