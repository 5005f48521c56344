"""Tables with categories, free text, gaps and indices: in files and in data frames."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings, load_model, train
from tests.support import SMALL, flags, run_cli

ROWS = np.arange(60)
CELLS = pd.DataFrame(
    {
        "name": [f"Cell {n}, slice {n % 7}" for n in ROWS],
        "layer": np.array(["L2/3", "L4", "L5"])[ROWS % 3],
        "width": 0.25 + ROWS % 3 + ROWS / 256,
        "ticket": [f"A/{n}" if n % 4 == 0 else str(1000 + n) for n in ROWS],
        "said": pd.Series(["the seal broke at once"] * 8).reindex(ROWS),
        "bursts": ROWS % 2 == 0,
        "label": np.array(["PV", "SST", "VIP"])[ROWS % 3],
    }
)
INPUTS = np.column_stack([np.eye(3)[ROWS % 3], CELLS.width, CELLS.bursts])
GAPS = CELLS.assign(
    width=CELLS.width.where(ROWS % 20 != 1),
    layer=CELLS.layer.where(ROWS != 5),
    label=CELLS.label.where(ROWS != 59),
)
SAVERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "na.csv": lambda frame, path: frame.to_csv(
        path, index=False, na_rep="NA", sep=";", decimal=","
    ),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.xlsx": lambda frame, path: frame.to_excel(path),
}


def read(path, **options):
    return read_source(DataOptions(dataset=path, **options))


@pytest.mark.parametrize("name", [*SAVERS, "frame"])
def test_every_kind_of_table_gives_the_same_numbers(tmp_path, name, caplog):
    caplog.set_level("INFO")
    if name == "frame":
        source = from_arrays(GAPS.drop(columns="label"), GAPS.label)
    else:
        SAVERS[name](GAPS, tmp_path / name)
        source = read(tmp_path / name)
    expected = INPUTS[:59].copy()
    expected[1::20, 3] = expected[5, :3] = np.nan
    np.testing.assert_array_equal(source.train.inputs, expected)
    assert source.train.targets[:, 0].tolist() == CELLS.label[:59].tolist()

    filled, dropped = (
        prepare(source, DataOptions(missing=m, scaling="none")) for m in ("fill", "drop")
    )
    assert [sum(len(split.inputs) for split in data[:3]) for data in (filled, dropped)] == [59, 55]
    widths = filled.train.inputs[:, 3]
    assert filled.encoding.fill[3] == pytest.approx(widths[np.isin(widths, INPUTS[:, 3])].mean())
    assert (
        np.isclose(
            np.concatenate([s.inputs[:, 3] for s in filled[:3]]), filled.encoding.fill[3]
        ).sum()
        == 3
    )
    for note in ("1 of 60 rows have no target", "1 in 'layer', 3 in 'width'", "'name', 'ticket'"):
        assert note in caplog.text
    with pytest.raises(InputError, match=r"row 6[01].*missing"):
        prepare(source, DataOptions(missing="refuse"))


def test_a_run_predicts_with_gaps_and_unseen_categories(tmp_path):
    GAPS.to_csv(tmp_path / "a.csv", index=False)
    run_cli("train", *flags(**SMALL, dataset=tmp_path / "a.csv", epochs=30, out=tmp_path / "run"))
    (tmp_path / "new.csv").write_text("bursts,width,layer\ntrue,2.4,L6\nfalse,,L4\n")
    result = run_cli("predict", tmp_path / "run", tmp_path / "new.csv")
    assert [line.split(",")[0] for line in result.stdout.splitlines()] == [
        "prediction",
        "VIP",
        "SST",
    ]
    assert "'L6'" in result.stderr
    model = load_model(tmp_path / "run")
    assert model.predict([["L5", None, True]]).tolist() == ["VIP"]
    assert model.predict(CELLS).tolist() == CELLS.label.tolist()


@pytest.mark.parametrize("names", [["a", "b", "c"], [0, 1, 2]])
def test_a_frame_s_columns_are_matched_by_name(names):
    frame = pd.DataFrame(INPUTS[:, :3] * 4 + INPUTS[:, 4:], columns=names)
    source = from_arrays(frame, CELLS.label, frame[names[::-1]], CELLS.label)
    np.testing.assert_array_equal(source.test.inputs, source.train.inputs)
    model = train(Settings(**SMALL, epochs=20), source)
    for x in (frame[names[::-1]], frame.to_numpy()):
        assert model.predict(x).tolist() == CELLS.label.tolist()
    with pytest.raises(InputError, match=f"no column '{names[1]}'"):
        model.predict(frame.drop(columns=names[1]))
    for one in (frame.to_numpy()[0], frame.iloc[0]):
        with pytest.raises(InputError, match="needs a batch"):
            model.predict(one)


def test_every_kind_of_frame_column():
    frame = pd.DataFrame(
        {
            "nullable": pd.array([1, None, 3, 4], "Int64"),
            "boolean": pd.array([True, False, None, True], "boolean"),
            "category": pd.Categorical([2, 5, 2, 5]),
            "object": np.array([1, "2.5", None, 4.0], object),
            "arrow": pd.array([0.5, 1.5, 2.5, None], "float32[pyarrow]"),
        }
    )
    nan = np.nan
    np.testing.assert_array_equal(
        from_arrays(frame, pd.Series([*"abab"], dtype="category")).train.inputs,
        [
            [1, 1, 1, 0, 1, 0.5],
            [nan, 0, 0, 1, 2.5, 1.5],
            [3, nan, 1, 0, nan, 2.5],
            [4, 1, 0, 1, 4, nan],
        ],
    )


@pytest.mark.parametrize("kind", [pa.string_view(), pa.binary(), pa.large_binary()])
def test_every_kind_of_arrow_label(tmp_path, kind):
    labels = pa.array(CELLS.label.tolist()).cast(kind)
    pq.write_table(pa.table({"width": CELLS.width, "label": labels}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").train.targets[:, 0].tolist() == CELLS.label.tolist()


@pytest.mark.parametrize("index", [["trial"], ["layer", "trial"]])
def test_a_pandas_index_is_no_input(tmp_path, index):
    frame = CELLS[["width", "label"]].assign(trial=ROWS**2, layer=CELLS.layer)
    frame[["width", "label", *index]].set_index(index).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").train.layout.features == ("width",)


@pytest.mark.parametrize(
    "names",
    [
        ("train", "test"),
        ("cells_Train", "cells_Test"),
        ("split=train/0", "split=test/0"),
        ("train/a", "valid/a"),
    ],
)
def test_a_parquet_folder_keeps_its_splits(tmp_path, names):
    for name, rows in zip(names, (slice(45), slice(45, 60)), strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        CELLS[["width", "label"]][rows].to_parquet(tmp_path / f"{name}.parquet")
    source = read(tmp_path)
    assert (source.train.inputs.shape, source.test.inputs.shape) == ((45, 1), (15, 1))


def test_a_parquet_folder_keeps_its_partition_columns(tmp_path):
    frame = CELLS[["width"]].assign(label=np.array(["car", "test", "train"])[ROWS % 3])
    frame.to_parquet(tmp_path, partition_cols=["label"])
    source = read(tmp_path)
    assert source.test is None
    assert source.train.targets[:, 0].tolist() == sorted(frame.label)


@pytest.mark.parametrize(
    ("name", "values", "warns"),
    [
        ("id", ROWS // 2, True),
        ("code", ROWS * 7919 % 1009, True),
        ("grid", ROWS % 9, False),
        ("z", ROWS / 7, False),
    ],
)
def test_a_column_that_identifies_rows_draws_a_warning(tmp_path, caplog, name, values, warns):
    CELLS[["width", "label"]].assign(**{name: values}).to_csv(tmp_path / "a.csv", index=False)
    read(tmp_path / "a.csv")
    assert (f"{name!r} seems to identify" in caplog.text) == ("--ignore" in caplog.text) == warns


def test_a_table_of_words_alone_and_a_class_named_na(tmp_path):
    (tmp_path / "a.csv").write_text("area,sex,transmitter\n" + "LC,f,NA\nVTA,m,DA\n" * 5)
    samples = read(tmp_path / "a.csv", target="3", missing_marks="").train
    assert samples.inputs.tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]] * 5
    assert samples.targets[:, 0].tolist() == ["NA", "DA"] * 5


def test_measurements_with_their_unit_are_not_taken_for_categories(tmp_path):
    frame = CELLS[["label"]].assign(width=[f"0.{n % 25} ms" for n in ROWS])
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=r"row 2, column 'width': '0.0 ms'.*unit"):
        read(tmp_path / "a.csv")


def test_a_frame_s_values_are_read_like_the_frame():
    values = CELLS.drop(columns="label").to_numpy()
    np.testing.assert_array_equal(from_arrays(values, CELLS.label).train.inputs, INPUTS)
