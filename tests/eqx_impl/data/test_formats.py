import gzip
import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from eqx_impl import InputError
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from eqx_impl.data.sources import read_source
from tests.support import run_cli

IMAGES = np.random.default_rng(0).integers(0, 256, (30, 4, 5), np.uint8)
LABELS = (np.arange(30) % 3).astype(np.uint8)


def read(path, **options):
    return read_source(DataOptions(dataset=path, **options))


def assert_is_the_sample_data(source):
    for samples, rows in ((source.train, slice(21)), (source.test, slice(21, 30))):
        assert samples.image_shape == (4, 5)
        np.testing.assert_array_equal(samples.inputs, IMAGES[rows].reshape(-1, 20))
        np.testing.assert_array_equal(samples.targets[:, 0], LABELS[rows])


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


@pytest.fixture
def idx_folder(tmp_path):
    for part, rows in (("train", slice(21)), ("t10k", slice(21, 30))):
        (tmp_path / f"{part}-images-idx3-ubyte").write_bytes(idx(IMAGES[rows]))
        (tmp_path / f"{part}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(idx(LABELS[rows])))
    return tmp_path


def test_idx_files_gzipped_or_not(idx_folder):
    assert_is_the_sample_data(read(idx_folder))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (idx(IMAGES[:21])[:-1], "truncated"),
        (idx(IMAGES[:21])[:6], "truncated"),
        (gzip.compress(idx(IMAGES[:21]))[:-20], "truncated"),
        (idx(IMAGES[:21]) + b"x", "holds more"),
        (idx(IMAGES[:20]), "20 inputs but 21 targets"),
        (struct.pack(">HBB3I", 0, 8, 3, 2**31, 2**31, 28), "the limit is"),
        (struct.pack(">HBB3I", 0, 8, 3, 5_000_000, 28, 28), "promises 3,920,000,000 bytes"),
        (b"<html>", "not an IDX file"),
    ],
    ids=range(8),
)
def test_a_broken_idx_file_is_named(idx_folder, content, message):
    (idx_folder / "train-images-idx3-ubyte").write_bytes(content)
    with pytest.raises(InputError, match=f"train-images.*{message}"):
        read(idx_folder)


def test_real_mnist_holds_out_its_first_tenth(mnist_folder):
    source = read(mnist_folder)
    data = prepare(source, DataOptions())
    assert [len(split.inputs) for split in data[:3]] == [54_000, 6_000, 10_000]
    assert data.validation.targets[:5].tolist() == [5, 0, 4, 1, 9]
    assert (data.train.inputs.min(), data.train.inputs.max()) == (0, 1)


def test_npz_with_keras_s_keys(tmp_path):
    arrays = {
        "X_train": IMAGES[:21],
        "y_train": LABELS[:21],
        "x_test": IMAGES[21:],
        "y_test": LABELS[21:],
    }
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    assert_is_the_sample_data(read(tmp_path / "a.npz"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": IMAGES, "y": LABELS.astype(object)}, "pickled"),
        ({"x": IMAGES, "kinds": LABELS}, "no array 'y'"),
        ({"x": np.array([[1, 2], [3, np.nan]]), "y": [0, 1]}, "row 2, column 2"),
    ],
)
def test_a_wrong_npz_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npz")


def test_an_npz_header_that_lies_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", y=LABELS)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**3)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="promises 4,000,000,000 bytes"):
        read(tmp_path / "a.npz")


def test_images_by_class(tmp_path):
    for index, (image, label) in enumerate(zip(IMAGES, LABELS, strict=True)):
        folder = tmp_path / ("train" if index < 21 else "test") / ["2", "10", "7"][label]
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{index:02}.PNG")
    (tmp_path / "train" / ".DS_Store").touch()
    source = read(tmp_path)
    assert source.train.targets[:, 0].tolist() == ["10"] * 7 + ["2"] * 7 + ["7"] * 7
    np.testing.assert_array_equal(source.train.inputs[:7], IMAGES[1:21:3].reshape(7, -1))
    assert prepare(source, DataOptions()).encoding.classes == ("2", "7", "10")

    Image.new("L", (9, 9)).save(tmp_path / "train" / "7" / "large.png")
    with pytest.raises(InputError, match=r"large\.png: the image is 9×9"):
        read(tmp_path)
    (tmp_path / "train" / "7" / "large.png").write_text("not an image")
    with pytest.raises(InputError, match=r"large\.png: the image cannot be read"):
        read(tmp_path)


def test_a_parquet_table(tmp_path):
    columns = {
        "a": [1, 2],
        "b": [[0.5, 1.5], [2.5, 3.5]],
        "Class": pa.array(["x", "y"]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    samples = read(tmp_path / "t.parquet").train
    assert samples.inputs.tolist() == [[1, 0.5, 1.5], [2, 2.5, 3.5]]
    assert samples.targets.tolist() == [["x"], ["y"]]
    pq.write_table(pa.table(columns | {"a": [1, None]}), tmp_path / "t.parquet")
    with pytest.raises(InputError, match="row 2, column 'a': the value is missing"):
        prepare(read(tmp_path / "t.parquet"), DataOptions(missing="refuse"))


@pytest.fixture
def splits():
    """The Hub's schema for both MNISTs."""
    import datasets

    def encoded(image):
        Image.fromarray(image).save(file := io.BytesIO(), "PNG")
        return {"bytes": file.getvalue(), "path": None}

    features = datasets.Features(
        image=datasets.Image(), label=datasets.ClassLabel(names=["c", "b", "a"])
    )
    whole = datasets.Dataset.from_dict(
        {"image": list(map(encoded, IMAGES)), "label": LABELS}, features
    )
    return datasets.DatasetDict(train=whole.select(range(21)), test=whole.select(range(21, 30)))


def test_a_saved_data_set_with_its_own_column_names(tmp_path, splits):
    splits.rename_columns({"image": "img", "label": "fine"}).save_to_disk(str(tmp_path))
    source = read(tmp_path, target="fine", features="img")
    np.testing.assert_array_equal(source.test.inputs, IMAGES[21:].reshape(9, -1))
    assert source.test.targets[:3, 0].tolist() == ["c", "b", "a"]


def test_an_unreachable_hub_is_reported_with_the_way_around_it(tmp_path):
    result = run_cli("train", "--dataset=fashion-mnist", "--out", tmp_path / "run", status=2)
    assert "cannot be reached" in result.stderr
    assert "IDX files" in result.stderr
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fashion_mnist", "Did you mean 'fashion-mnist'"),
        ("data/gone.mat", "not a file"),
        ("kmnist", r"cifar10\)\.$"),
    ],
)
def test_a_wrong_name_is_not_sent_to_the_hub(name, message):
    with pytest.raises(InputError, match=message):
        read(name)


def test_tiffs_of_either_byte_order(tmp_path):
    deep = IMAGES.astype("u2") * 16
    for index, image in enumerate(deep[:6]):
        (tmp_path / str(index // 3)).mkdir(exist_ok=True)
        ordered = image.astype("<>"[index % 2] + "u2")
        Image.fromarray(ordered).save(tmp_path / str(index // 3) / f"{index}.tif")
    np.testing.assert_array_equal(read(tmp_path).train.inputs, deep[:6].reshape(6, -1))


def test_the_layouts_of_mnist_s_relatives(tmp_path):
    def write(folder, prefix, save):
        folder.mkdir(parents=True, exist_ok=True)
        for part, rows in (("train", slice(21)), ("test", slice(21, 30))):
            save(f"{folder}/{prefix}{part}", IMAGES[rows], LABELS[rows])
        return folder

    def plain(stem, images, labels):
        Path(f"{stem}-images-idx3-ubyte").write_bytes(idx(images))
        Path(f"{stem}-labels-idx1-ubyte").write_bytes(idx(labels))

    def kmnist(stem, images, labels):
        np.savez(f"{stem}-imgs.npz", images)
        np.savez(f"{stem}-labels.npz", labels)

    def qmnist(stem, images, labels):
        matrix = np.column_stack([labels, np.ones((len(labels), 7))]).astype(">i4")
        Path(f"{stem}-images-idx3-ubyte").write_bytes(idx(images))
        header = struct.pack(">HBB2I", 0, 12, 2, *matrix.shape)
        Path(f"{stem}-labels-idx2-int.gz").write_bytes(gzip.compress(header + matrix.tobytes()))

    assert_is_the_sample_data(read(write(tmp_path / "k", "kmnist-", kmnist)))
    assert_is_the_sample_data(read(write(tmp_path / "q", "qmnist-", qmnist)))
    raw = write(tmp_path / "torch" / "MNIST" / "raw", "", plain)
    for folder in (raw, raw.parent, raw.parent.parent):
        assert_is_the_sample_data(read(folder))
    write(tmp_path / "e", "emnist-digits-", lambda s, x, y: plain(s, x[::-1], y))
    folder = write(tmp_path / "e", "emnist-letters-", plain)
    with pytest.raises(InputError, match=r"'digits', 'letters'. Choose one, as in .*e:letters"):
        read(folder)
    assert_is_the_sample_data(read(f"{folder}:letters"))
