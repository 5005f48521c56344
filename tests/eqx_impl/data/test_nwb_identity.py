"""NWB gives identities, paths and units, and they decide what is read."""

import numpy as np
import pynwb
import pytest

from eqx_impl import InputError
from tests.eqx_impl.data.nwb_files import (
    STARTS,
    add_table,
    electrical,
    probe,
    read,
    save,
    series,
    session,
    spikes,
)

LEVELS = np.ones((420, 1)) * [10, 11, 12]


def assert_rows(samples, row):
    np.testing.assert_allclose(samples.inputs, np.tile(row, (20, 1)), rtol=1e-6)


def with_units(path, counts, ids, probes=None):
    file = session()
    groups = {name: probe(file, name) for name in sorted(set(probes or ""))}
    for n, (count, id_) in enumerate(zip(counts, ids, strict=True)):
        more = {"electrode_group": groups[probes[n]]} if probes else {}
        file.add_unit(id=id_, spike_times=spikes(count), **more)
    return save(path, file)


def test_electrodes_are_matched_by_their_ids(tmp_path):
    first, second = session(), session()
    save(tmp_path / "a.nwb", first, electrical(first, LEVELS[:, :2], [0, 1], (10, 11, 12)))
    save(tmp_path / "b.nwb", second, electrical(second, LEVELS[:, ::-1], [0, 2, 1], (12, 10, 11)))
    assert_rows(
        read(tmp_path / "a.nwb", test_data=tmp_path / "b.nwb", features="dff").test, [10, 11]
    )
    with pytest.raises(InputError, match="lacks the electrodes 12"):
        read(tmp_path / "b.nwb", test_data=tmp_path / "a.nwb", features="dff")


def test_rois_are_matched_by_their_ids(tmp_path, caplog):
    for name, rows in (("a.nwb", [0, 1, 2]), ("b.nwb", [2, 0, 1])):
        file = session()
        plane = file.create_imaging_plane(
            name="plane",
            optical_channel=pynwb.ophys.OpticalChannel(
                name="green", description="green", emission_lambda=500.0
            ),
            description="plane",
            device=file.create_device(name="microscope"),
            excitation_lambda=900.0,
            indicator="GCaMP",
            location="V1",
        )
        module = file.create_processing_module("ophys", "ophys")
        module.add(segmentation := pynwb.ophys.ImageSegmentation())
        cells = segmentation.create_plane_segmentation(description="cells", imaging_plane=plane)
        for _ in rows:
            cells.add_roi(image_mask=np.ones((2, 2)))
        rois = cells.create_roi_table_region(region=rows, description="cells")
        traces = {"name": "dff", "data": LEVELS[:, rows], "unit": "a.u.", "rate": 10.0}
        module.add(pynwb.ophys.RoiResponseSeries(rois=rois, **traces))
        save(tmp_path / name, file)
    source = read(tmp_path / "a.nwb", test_data=tmp_path / "b.nwb", features="dff")
    assert_rows(source.test, [10, 11, 12])
    assert "ROIs, so they are matched by number alone" in caplog.text


@pytest.mark.parametrize(
    ("ids", "warns"), [([0, 1, 2], True), ([1, 2, 3], True), ([7, 31, 90], False)]
)
def test_units_that_are_only_numbered_draw_a_warning(tmp_path, caplog, ids, warns):
    first = with_units(tmp_path / "a.nwb", [1, 2, 3], ids)
    read(first, test_data=first)
    assert not caplog.text
    second = with_units(tmp_path / "b.nwb", [3, 2, 1], ids[::-1])
    assert_rows(read(first, test_data=second).test, [1, 2, 3])
    assert ("by number alone" in caplog.text) == warns


def test_repeated_ids_need_their_probes(tmp_path):
    def both(*probes):
        first = with_units(tmp_path / "a.nwb", [1, 2, 3], [0, 1, 0], probes[0])
        return read(
            first, test_data=with_units(tmp_path / "b.nwb", [3, 4, 1, 2], [0, 1, 0, 1], probes[1])
        )

    assert_rows(both("AAB", "BBAA").test, [1, 2, 3])
    with pytest.raises(InputError, match="the ids 0, 1 of the units are repeated"):
        both(None, None)


def test_units_of_measure_must_agree(tmp_path):
    def both(*units):
        for name, unit in zip("ab", units, strict=True):
            save(tmp_path / f"{name}.nwb", session(), series(LEVELS, unit=unit))
        return read(tmp_path / "a.nwb", test_data=tmp_path / "b.nwb", features="dff")

    assert_rows(both("meters", "m").test, [10, 11, 12])
    for first, second in (("meters", "cm"), ("mV", "MV")):
        with pytest.raises(InputError, match=f"'{second}', and the training data in '{first}'"):
            both(first, second)


def test_channel_conversion_belongs_to_the_channel_axis(tmp_path):
    file, data = session(), np.ones((420, 2, 2)) * [1, 3]
    save(tmp_path / "a.nwb", file, electrical(file, data, [0, 1], channel_conversion=[10.0, 100.0]))
    assert_rows(read(tmp_path / "a.nwb", features="dff").train, [10, 30, 100, 300])


@pytest.mark.filterwarnings("ignore:The linked table")
def test_series_go_by_their_paths(tmp_path, caplog):
    file = session()
    raw = electrical(file, LEVELS, [0, 1, 2])
    filtered = pynwb.ecephys.ElectricalSeries(
        name="dff",
        data=-LEVELS,
        rate=10.0,
        electrodes=file.create_electrode_table_region([0, 1, 2], "all"),
    )
    file.create_processing_module("ecephys", "ecephys").add(pynwb.ecephys.LFP(filtered))
    file.create_processing_module("cleaned", "cleaned").add(series(2 * LEVELS))
    path = save(tmp_path / "a.nwb", file, raw)
    for name, factor in {"LFP/dff": -1, "/processing/cleaned/dff": 2, "acquisition/dff": 1}.items():
        assert_rows(read(path, features=name).train, factor * LEVELS[0])
    assert not caplog.text
    assert_rows(read(path, features="dff").train, LEVELS[0])
    assert "several series 'dff'" in caplog.text
    with pytest.raises(InputError, match="no time series 'other/dff'"):
        read(path, features="other/dff")


def test_units_in_processing_modules(tmp_path):
    def with_modules(*names):
        file = session()
        for count, name in enumerate(names, 1):
            file.create_processing_module(name, name).add(units := pynwb.misc.Units(name="sorted"))
            units.add_unit(spike_times=spikes(count))
        return save(tmp_path / "a.nwb", file)

    assert_rows(read(with_modules("left")).train, [1])
    assert_rows(read(with_modules("left", "right"), features="right/sorted").train, [2])
    with pytest.raises(InputError, match=r"several 'units'.*left/sorted.*right/sorted"):
        read(tmp_path / "a.nwb")


def test_a_table_of_trials_is_chosen_by_name(tmp_path):
    file = session(table="gratings")
    add_table(file, "flashes", STARTS + 1)
    file.add_unit(spike_times=np.sort([*spikes(2), *spikes(5, STARTS + 1)]))
    path = save(tmp_path / "a.nwb", file)
    source = read(f"{path}:flashes", test_data=path)
    assert_rows(source.train, [5])
    assert_rows(source.test, [5])
    assert_rows(read(f"{path}:gratings", window="0,0.5").train, [1])
    with pytest.raises(InputError, match=r"several tables.*a\.nwb:intervals/flashes"):
        read(path)
    with pytest.raises(InputError, match="no table 'movies'"):
        read(f"{path}:movies")
