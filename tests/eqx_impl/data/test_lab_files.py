"""Files as labs save them."""

import json
import warnings
from pathlib import Path

import h5py
import imagecodecs
import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

from eqx_impl import InputError
from eqx_impl._compat.readings import Uncorrected
from eqx_impl._support.errors import require_extra
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source
from eqx_impl.training import Settings, train
from tests.eqx_impl.data.test_formats import read
from tests.eqx_impl.data.test_hub import parquet, repository

X, Y = np.random.default_rng(0).normal(size=(30, 3)), np.arange(30) % 3
WORDS = np.array(["süß", "sauer", "bitter"])[Y]


def assert_holds(samples, x=X, y=Y):
    np.testing.assert_array_equal(samples.inputs, x)
    np.testing.assert_array_equal(samples.targets, y.reshape(len(y), -1))


@pytest.mark.parametrize("other", ["spike_train", "Spike", "spikeTrain", "train/spike"])
def test_an_array_of_exactly_that_name_wins(tmp_path, other):
    np.savez(tmp_path / "a.npz", spike=X, y=Y, **{other: -X})
    assert_holds(read(tmp_path / "a.npz", features="spike").train)
    assert_holds(read(tmp_path / "a.npz", features=other).train, -X)


def test_all_the_data_is_not_tested_on_its_own_part(tmp_path):
    parts = {"x_train": X[:20], "y_train": Y[:20], "x_test": X[20:], "y_test": Y[20:]}
    np.savez(tmp_path / "a.npz", x=X, y=Y, **parts)
    source = read(tmp_path / "a.npz", features="x")
    assert_holds(source.train)
    assert source.test is None


@pytest.mark.parametrize(
    ("column", "is_constant"),
    [
        (0.3 + 1e-15 * X[:, 0], True),
        (1e-16 * X[:, 0], True),
        (np.float32(0.3 + 3e-8 * X[:, 0]), True),
        (1e-12 * X[:, 0], False),
        (1e9 + X[:, 0], False),
        (1e9 + Y, False),
    ],
)
def test_round_off_is_not_standardised(column, is_constant):
    data = prepare(from_arrays(np.column_stack([X, column]), Y), DataOptions())
    assert data.train.inputs[:, -1].std() == pytest.approx(1 - is_constant, abs=1e-3)


def test_a_test_input_that_swamps_the_others_is_named(caplog):
    prepare(from_arrays(X, Y, X * [1, 1000, 1], Y), DataOptions())
    assert "In the test split, input 2 is" in caplog.text


def test_packed_and_linked_hdf5(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["x"] = np.int16([[2, -99], [4, 6], [8, 10]])
        file["x"].attrs.update(scale_factor=[0.5], add_offset=[1.0], missing_value=-99)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["loop"] = h5py.ExternalLink("raw.h5", "x"), h5py.SoftLink("/")
        file["codes"], file["y"] = np.int8([1, 2, -1]), h5py.SoftLink("/codes")
        file["codes"].attrs["_FillValue"] = -1
        file["words"], file["gone"] = np.char.encode(WORDS[:3]), h5py.SoftLink("/nowhere")
    assert_holds(read(tmp_path / "a.h5").train, [[2, np.nan], [3, 4]], np.array([1, 2]))
    assert read(tmp_path / "a.h5", target="words").train.targets[:, 0].tolist() == [*WORDS[:3]]
    assert read_source(Uncorrected(dataset=tmp_path / "a.h5")).train.inputs[0].tolist() == [2, -99]


def test_a_workbook_as_its_owner_sees_it(tmp_path):
    book = openpyxl.Workbook()
    old, sheet = book.active, book.create_sheet("data")
    for row in range(9):
        old.append([row, row, row] if row else ["a", "b", "label"])
        label = "xy"[row // 5] if row % 4 == 1 else None
        sheet.append([f"{row},5", row + 0.001, label] if row else ["a", "b", "label"])
    old.sheet_state, book.active = "hidden", 1
    sheet.merge_cells("C2:C5")
    sheet.merge_cells("C6:C9")
    book.save(tmp_path / "a.xlsx")
    expected = np.arange(1, 9)[:, None] + [0.5, 0.001]
    assert_holds(read(tmp_path / "a.xlsx").train, expected, np.repeat(["x", "y"], 4))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_s_objects_are_read_or_passed_over(tmp_path, version):
    table = pd.DataFrame({"rate": X[:, 0], "kind": pd.Categorical(WORDS)})
    one, cells = np.empty((1, 1), object), np.empty((30, 1), [("rates", object)])
    one[0, 0] = X
    for n in range(30):
        cells["rates"][n, 0] = X[n : n + 1]
    variables = {
        "x": X,
        "y": scipy.sparse.csc_array(np.eye(3)[Y]),
        "words": WORDS.astype(np.dtypes.StringDType())[:, None],
        "when": np.array([["2020-01-01"]], "datetime64[ms]"),
        "info": table,
        "one": one,
        "trials": cells,
    }
    matio.save_to_mat(path := tmp_path / "a.mat", variables, version=version)
    assert_holds(read(path).train, X, np.eye(3)[Y])
    assert_holds(read(path, features="one", target="words").train, X, WORDS)
    assert_holds(read(path, features="info.rate", target="kind").train, X[:, :1], WORDS)
    assert_holds(read(path, features="rates", target="words").train, X, WORDS)
    with pytest.raises(InputError, match="'when' holds neither"):
        read(path, features="when")


def test_every_variable_in_scipy_s_mat_files_is_read_or_explained():
    from eqx_impl.data.matlab import mat_arrays

    outcomes = []
    for path in (Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("*.mat"):
        readers = [lambda path=path: readers.extend(mat_arrays(path, DataOptions()).values())]  # noqa: B023
        for reader in readers:
            try:
                with warnings.catch_warnings(action="error"):
                    outcomes.append(reader() is not None)
            except InputError as error:
                assert path.name in str(error)
    if not outcomes:
        pytest.skip("this SciPy ships without its test files")
    assert sum(outcomes) > 80


@pytest.mark.parametrize("y", [np.eye(3)[Y], X + 1])
def test_as_many_features_as_targets_along_the_last_axis(tmp_path, y):
    scipy.io.savemat(tmp_path / "a.mat", {"x": X.T, "y": y.T})
    assert_holds(read(tmp_path / "a.mat").train, X, y)


def test_a_folder_with_a_file_for_each_array(tmp_path):
    for name, array in {"X": X, "y": Y, "X_test": X[:6], "y_test": Y[:6], "stim": -Y}.items():
        np.save(tmp_path / name, array)
    assert_holds(read(tmp_path).train)
    assert_holds(read(tmp_path).test, X[:6], Y[:6])


def save_images(folder, images, suffix="png"):
    for n, image in enumerate(images):
        (folder / str(n % 2)).mkdir(parents=True, exist_ok=True)
        imagecodecs.imwrite(folder / str(n % 2) / f"{n}.{suffix}", np.ascontiguousarray(image))


@pytest.mark.parametrize(("suffix", "channels"), [("png", 3), ("tif", 3), ("png", 4), ("png", 2)])
def test_all_16_bits_of_colour(tmp_path, suffix, channels):
    images = np.random.default_rng(0).integers(0, 2**16, (2, 5, 6, channels), np.uint16)
    opaque = channels % 2 == 0
    images[..., channels - opaque :] = 65535
    save_images(tmp_path, images, suffix)
    expected = images[..., : channels - opaque].reshape(2, -1)
    np.testing.assert_array_equal(read(tmp_path).train.inputs, expected)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("channels", "factor"), [(3, 1), (1, 257), (3, 257)])
def test_test_images_are_read_like_the_training_images(tmp_path, channels, factor, order):
    grey = np.random.default_rng(0).integers(0, 256, (2, 5, 6), np.uint8)
    other = np.squeeze(np.stack([grey] * channels, -1)).astype("u2" if factor > 1 else "u1")
    for part, images in zip(("train", "test")[::order], (grey, other * factor), strict=True):
        save_images(tmp_path / part, images)
    for source in (read(tmp_path), read(tmp_path / "train", test_data=tmp_path / "test")):
        np.testing.assert_array_equal(source.test.inputs, source.train.inputs)


def test_a_bilevel_image_is_not_taken_for_a_deep_one(tmp_path):
    for name in ("a/0.ppm", "b/0.tif"):
        (tmp_path / name).parent.mkdir()
        Image.new("1", (2, 2), 1).save(tmp_path / name)
    assert read(tmp_path).train.inputs.tolist() == [[255] * 4] * 2


@pytest.mark.parametrize("with_card", [False, True])
def test_classes_are_matched_by_name_across_files(tmp_path, with_card):
    files = repository(train=parquet([0, 1], "ab", [0, 1]), test=parquet([2], "ab", [0]))
    files["data/train-1.parquet"] = parquet([3, 4], "ba", [0, 1])
    files["README.md"] = files["README.md"].replace(b"train-0", b"train-*") * with_card
    (tmp_path / "data").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert read(tmp_path).train.targets[:, 0].tolist() == list("abba")


def test_a_folder_saved_with_the_torch_format(tmp_path):
    import datasets

    datasets.Dataset.from_dict({"x": X, "y": Y}).save_to_disk(str(tmp_path))
    state = json.loads((tmp_path / "state.json").read_text())
    (tmp_path / "state.json").write_text(json.dumps(state | {"_format_type": "torch"}))
    assert_holds(read(tmp_path).train)


def test_the_hint_for_an_extra_needs_no_checkout():
    with pytest.raises(InputError, match=r'Run: pip install "pynwb>=\d+"$'):
        require_extra("not_installed", "nwb", "This")


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("rare_class_first.npz", {}, (325, 6)),
        ("dead_channel.npz", {}, (240, 7)),
        ("hidden_sheet.xlsx", {}, (150, 3)),
        ("merged_labels.xlsx", {}, (150, 3)),
        ("deep_colour", {}, (40, 48)),
        ("two_label_orders", {}, None),
        ("linked.h5", {}, (120, 5)),
        ("sparse_v73.mat", {}, (60, 5)),
        ("square_columns.mat", {}, (150, 3)),
        ("x_and_y", {}, (120, 5)),
        ("units_and_trials.nwb", {"target": "stimulus"}, (150, 9)),
    ],
)
def test_a_fault_file_learns(faults_folder, name, options, shape):
    settings = Settings(rule="backprop", hidden=32, epochs=40, learning_rate=0.01, **options)
    settings = settings.replace(dataset=faults_folder / "eed315f" / name)
    assert shape in (None, read_source(settings).train.inputs.shape)
    assert train(settings).history[-1]["test_accuracy"] >= 90


def test_the_fault_files_with_numbers_as_targets(faults_folder):
    packed = read(faults_folder / "eed315f" / "packed.h5", task="regression").train.targets
    assert len(packed) == 195
    assert np.abs(packed).max() <= 10
    typed = read(faults_folder / "eed315f" / "typed_numbers.xlsx").train.targets
    assert (typed.min(), typed.max()) == (1.001, 60.001)


def test_the_fault_file_with_two_names(faults_folder):
    with np.load(path := faults_folder / "eed315f" / "two_names.npz") as arrays:
        assert_holds(read(path, features="spike").train, arrays["spike"], arrays["y"])
