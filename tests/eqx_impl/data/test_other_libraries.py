"""Files whose meaning lies in another library's conventions: netCDF, MATLAB and TIFF."""

import textwrap

import h5py
import matio
import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile

from eqx_impl import InputError
from tests.eqx_impl.data.test_formats import read
from tests.eqx_impl.data.test_lab_files import WORDS, X, Y, assert_holds


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.nc", "NETCDF3_CLASSIC"), ("a.cdf", "NETCDF3_64BIT_DATA"), ("a.h5", "NETCDF4")],
)
def test_netcdf_s_conventions(tmp_path, name, kind):
    with netCDF4.Dataset(tmp_path / name, "w", format=kind) as file:
        for dimension, size in {"trial": 3, "cell": 2, "letters": 6}.items():
            file.createDimension(dimension, size)
        for variable, dtype in {"unsigned": "i1", "unwritten": "f4", "ranged": "i2"}.items():
            file.createVariable(variable, dtype, ("trial", "cell"))
        file["unsigned"][:], file["unwritten"][:2], file["ranged"][:] = -2, 1.5, [[4, -9999]] * 3
        file["unsigned"].setncatts({"_Unsigned": "true", "scale_factor": 0.5})
        file["ranged"].valid_min = np.int16(0)
        letters = np.array([b"left", b"right", b"up"], "S6").view("S1").reshape(3, 6)
        file.createVariable("y", "S1", ("trial", "letters"))[:] = letters
    found = read(tmp_path / name, features="unsigned,unwritten,ranged").train
    expected = [[127, 127, x, x, 4, np.nan] for x in (1.5, 1.5, np.nan)]
    assert_holds(found, expected, np.array(["left", "right", "up"]))


def test_plain_hdf5_with_netcdf_s_attributes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["y"] = [[1.0, -9999], [2, 3]], [0, 1]
        file["x"].attrs["valid_range"] = [0.0, 10.0]
    assert_holds(read(tmp_path / "a.h5").train, [[1, np.nan], [2, 3]], np.arange(2))


def test_netcdf_needs_its_extra(tmp_path, monkeypatch):
    (tmp_path / "a.nc").touch()
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"'netcdf' extra.*pip install \"netcdf4"):
        read(tmp_path / "a.nc")


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("target", ["words", "info.kind", "session.trials.kind"])
def test_matlab_s_missing_strings_and_tables_within_structs(tmp_path, version, target):
    words = np.array([np.nan, *WORDS[1:]], object).astype(np.dtypes.StringDType(na_object=np.nan))
    table = pd.DataFrame({"rate": X[:, 0], "kind": pd.array([None, *WORDS[1:]], "string")})
    variables = {"words": words[:, None], "info": table, "session": {"trials": table, "x": X}}
    matio.save_to_mat(tmp_path / "a.mat", variables, version=version)
    found = read(tmp_path / "a.mat", features="session.x,trials.rate", target=target).train
    assert_holds(found, X[1:, [0, 1, 2, 0]], WORDS[1:])


@pytest.mark.parametrize(
    "tags",
    [
        *({"photometric": "rgb", "extrasamples": [kind]} for kind in (0, 1, 2)),
        {"photometric": "rgb", "extrasamples": [2], "planarconfig": "separate"},
        {"photometric": "miniswhite"},
        *({"photometric": "rgb", "extratags": [(274, "H", 1, turn)]} for turn in range(1, 9)),
        {"photometric": "minisblack", "extratags": [(274, "H", 1, 6)]},
    ],
    ids=str,
)
def test_16_bits_give_the_picture_that_8_bits_give(tmp_path, tags):
    channels = (3 if tags["photometric"] == "rgb" else 1) + ("extrasamples" in tags)
    image = np.random.default_rng(0).integers(0, 128, (4, 6, channels), np.uint8)
    image[..., 3:] += 128  # Premultiplied colours cannot exceed their alpha.
    image = np.moveaxis(image, -1, 0) if "planarconfig" in tags else image.squeeze()
    for folder, pixels in (("8", image), ("16", image * np.uint16(257))):
        (tmp_path / folder / "a").mkdir(parents=True)
        tifffile.imwrite(tmp_path / folder / "a" / "0.tif", pixels, **tags)
    shallow, deep = (read(tmp_path / folder).train for folder in ("8", "16"))
    assert deep.image_shape == shallow.image_shape
    np.testing.assert_allclose(deep.inputs / 257, shallow.inputs, atol=1.5)  # 8 bits round twice.


def export_lines(path, name):
    with pytest.raises(InputError, match=name) as error:
        read(path)
    return textwrap.dedent(str(error.value).partition("\n")[2])


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("a.h5ad", "AnnData"),
        ("a.ts", r"\.ts file"),
        ("a.zarr/x", "Zarr"),
        ("store/zarr.json", "Zarr"),
        ("a.zarr/obs", "AnnData in a Zarr"),
        ("a.nwb.zarr/session_start_time", "NWB in a Zarr"),
    ],
)
def test_a_foreign_format_is_named(tmp_path, file, name):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).touch()
    lines = export_lines(path := tmp_path / file.partition("/")[0], name)
    assert str(path) in compile(lines, "export", "exec").co_consts


def test_the_lines_for_arff_work(tmp_path, monkeypatch):
    rows = "".join(f"{x:.17g},{'ab'[y % 2]}\n" for x, y in zip(X[:, 0], Y, strict=True))
    header = "@relation r\n@attribute size numeric\n@attribute class {a,b}\n@data\n"
    (tmp_path / "a.arff").write_text(header + rows)
    monkeypatch.chdir(tmp_path)
    exec(export_lines(tmp_path / "a.arff", "ARFF"), {})
    assert_holds(read(tmp_path / "data.csv").train, X[:, :1], np.array(["a", "b"])[Y % 2])


def test_the_lines_for_phy_work(tmp_path, monkeypatch):
    np.save(tmp_path / "spike_times.npy", np.array([[10], [20], [30], [110]], "u8"))
    np.save(tmp_path / "spike_clusters.npy", [4, 9, 4, 9])
    monkeypatch.chdir(tmp_path)
    own = {"SAMPLE_RATE": 100, "TRIAL_STARTS": [0, 1], "TRIAL_SECONDS": 0.5, "LABELS": [0, 1]}
    exec(export_lines(tmp_path, "Phy"), own)
    assert_holds(read(tmp_path / "data.npz").train, [[2, 1], [0, 1]], np.arange(2))
