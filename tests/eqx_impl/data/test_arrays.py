"""Named arrays, and a scaling that depends on the values alone."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from eqx_impl import InputError
from eqx_impl.data import from_arrays
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_more, read_source

COUNTS = np.random.default_rng(0).poisson(2, (30, 4, 5)).astype(float)
LABELS = np.arange(30) % 3
NAMES = np.array(["PV", "SST", "VIP"])[LABELS]


def read(path, **options):
    return read_source(DataOptions(dataset=path, **options))


def assert_is_the_counts(samples, labels=LABELS):
    assert samples.image_shape == (4, 5)
    np.testing.assert_array_equal(samples.inputs, COUNTS.reshape(30, -1))
    np.testing.assert_array_equal(samples.targets[:, 0], labels)


def scaled(x):
    return prepare(from_arrays(x, LABELS), DataOptions()).train.inputs


@given(st.sampled_from([1, 6, 16, 255, 2000]), st.sampled_from([8, 64]), st.integers(0, 99))
def test_neither_shape_nor_dtype_changes_the_result(top, width, seed):
    x = np.random.default_rng(seed).integers(0, top + 1, (30, width))
    dtypes = ["i2", ">u4", "f2", "f4", *["u1"] * (top < 256), *["bool"] * (top == 1)]
    for other in (
        *(x.astype(dtype) for dtype in dtypes),
        x.reshape(30, 2, -1),
        x.reshape(30, 2, 2, -1),
    ):
        np.testing.assert_array_equal(scaled(other), scaled(x))


@pytest.mark.parametrize(
    ("top", "divisor"), [(1, 1), (1.0000001, 1), (255, 255), (6, None), (4095, None)]
)
def test_only_values_like_pixels_are_scaled_as_pixels(top, divisor, caplog):
    caplog.set_level("INFO")
    x = np.random.default_rng(0).uniform(size=(30, 8, 8)) * top
    x[:, 0, 0] = top
    data = prepare(from_arrays(x, LABELS), DataOptions())
    assert data.encoding.image_shape == (8, 8)
    if divisor:
        assert data.encoding.input_scaling.scale == (divisor,)
    else:
        assert data.train.inputs[:, 1:].std(axis=0) == pytest.approx(np.ones(63), abs=1e-5)
    assert caplog.text.count("as pixels" if divisor else "standardised") == 1


@pytest.mark.parametrize(
    "names",
    [
        ("x", "y", "x_test", "y_test"),
        ("X_train", "Y_train", "X_test", "Y_test"),
        ("XTrain", "YTrain", "xtest", "ytest"),
        ("trainX", "trainY", "x_val", "y_val"),
        ("train_images", "train_labels", "test_images", "test_labels"),
    ],
)
def test_the_training_arrays_are_trained_on(tmp_path, names):
    np.savez(
        tmp_path / "a.npz",
        **dict(zip(names, (COUNTS, LABELS, COUNTS[:9], LABELS[:9]), strict=True)),
    )
    source = read(tmp_path / "a.npz")
    assert_is_the_counts(source.train)
    assert len(source.test.inputs) == 9


def test_medmnist_s_validation_split_is_used(tmp_path):
    sizes = {"train": 30, "val": 6, "test": 9}
    arrays = {f"{part}_images": COUNTS[:n] for part, n in sizes.items()}
    np.savez(
        tmp_path / "a.npz", **arrays, **{f"{p}_labels": LABELS[:n, None] for p, n in sizes.items()}
    )
    data = prepare(read(tmp_path / "a.npz"), DataOptions())
    assert [len(split.inputs) for split in data[:3]] == [30, 6, 9]


@pytest.mark.parametrize(
    "labels", [LABELS[:, None] * 1.0, LABELS[None], NAMES, NAMES.astype(object)]
)
def test_a_mat_file(tmp_path, labels):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"session": {"spikes": COUNTS, "stim": labels}, "fs": 1000.0})
    assert_is_the_counts(read(path, features="spikes", target="session.stim").train, labels.ravel())
    with pytest.raises(InputError, match=r"'session\.spikes'.*--features"):
        read(path)


def test_trials_along_the_last_axis_and_a_sparse_matrix(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"x": np.moveaxis(COUNTS, 0, -1), "y": LABELS})
    samples = read(path).train
    assert_is_the_counts(samples)
    unlabelled = read_more(str(path), DataOptions(), samples.layout, labelled=False)
    np.testing.assert_array_equal(unlabelled.inputs, samples.inputs)
    scipy.io.savemat(path, {"x": scipy.sparse.csc_matrix(samples.inputs), "y": LABELS})
    np.testing.assert_array_equal(read(path).train.inputs, samples.inputs)


def test_a_mat_file_of_version_7_3_has_its_axes_reversed(tmp_path):
    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def write(name, array, kind):
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        write("x", COUNTS, "double")
        write("y", LABELS[:, None] * 1.0, "double")
        texts = [np.array([list(map(ord, name))], "u2") for name in NAMES]
        cells = [write(f"#refs#/{i}", text, "char") for i, text in enumerate(texts)]
        for reference in cells:
            file[reference].attrs["MATLAB_int_decode"] = 2
        write("kind", np.array([cells], h5py.ref_dtype).T, "cell")
        write("words", np.ones((30, 1), "u4"), "string")
        file["words"].attrs["MATLAB_object_decode"] = 3
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_is_the_counts(read(path).train)
    assert_is_the_counts(read(path, target="kind").train, NAMES)
    with pytest.raises(InputError, match="variable 'words'"):
        read(path, target="words")


def test_hdf5_with_groups_and_text(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for part, n in (("train", 30), ("test", 6)):
            file[f"{part}/rates"], file[f"{part}/cell"] = COUNTS[:n], NAMES[:n].tolist()
        file.create_dataset("huge", (2**20, 2**20), "f4", chunks=(8, 8))
    source = read(tmp_path / "a.h5", features="rates", target="train/cell")
    assert_is_the_counts(source.train, NAMES)
    assert len(source.test.inputs) == 6
    with pytest.raises(InputError, match="the limit is"):
        read(tmp_path / "a.h5", features="huge", target="cell")


@pytest.mark.parametrize("name", ["a.mat", "a.h5"])
@pytest.mark.parametrize("content", [b"", b"x,y\n1,2\n" * 40])
def test_another_kind_of_file_under_that_name_is_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / name)


def test_the_fault_files(faults_folder):
    npz, mat = (
        prepare(read(faults_folder / f"spike_counts.{s}"), DataOptions()) for s in ("npz", "mat")
    )
    np.testing.assert_array_equal(mat.train.inputs, npz.train.inputs)
    np.testing.assert_array_equal(mat.train.targets, npz.train.targets)
    assert npz.train.inputs.std() == pytest.approx(1, abs=0.01)
    assert (
        prepare(read(faults_folder / "just_over_one.npz"), DataOptions()).train.inputs.max() > 0.9
    )
    source = read(faults_folder / "x_and_x_test.npz")
    assert (len(source.train.inputs), len(source.test.inputs)) == (120, 40)
    assert read(faults_folder / "named_index.parquet").train.layout.features == ("a", "b")
