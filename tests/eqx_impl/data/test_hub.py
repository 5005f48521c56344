"""The Hub's path, through `datasets`, against a server on loopback."""

import io
import json
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from eqx_impl import InputError
from eqx_impl.data.dataset import prepare
from eqx_impl.data.options import DataOptions
from tests.eqx_impl.data.hub_server import REVISION, Hub
from tests.eqx_impl.data.test_formats import IMAGES, LABELS, assert_is_the_sample_data, read
from tests.support import SMALL, flags, run_cli


@pytest.fixture
def hub(tmp_path, monkeypatch):
    import datasets.config
    from huggingface_hub import HfFileSystem, constants

    with Hub() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        # Both libraries read HF_ENDPOINT once, when they are imported.
        endpoint = f"http://127.0.0.1:{server.server_port}"
        for module in (constants, datasets.config):
            for name, value in vars(module).copy().items():
                if isinstance(value, str) and value.startswith("http://127.0.0.1:9"):
                    monkeypatch.setattr(module, name, value.replace("http://127.0.0.1:9", endpoint))
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "downloads"))
        monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 5)
        monkeypatch.setenv("DISINHIBIT_CACHE", str(tmp_path / "cache"))
        HfFileSystem.clear_instance_cache()
        yield server
        server.shutdown()


def png(image):
    Image.fromarray(image).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def parquet(rows, names=("c", "b", "a"), labels=None, by_path=False):
    import datasets

    images = [{"bytes": None if by_path else png(IMAGES[n]), "path": f"img/{n}.png"} for n in rows]
    features = datasets.Features(image=datasets.Image(), label=datasets.ClassLabel(names=[*names]))
    columns = {"image": images, "label": LABELS[rows] if labels is None else labels}
    pq.write_table(pa.table(columns, schema=features.arrow_schema), file := io.BytesIO())
    return file.getvalue()


def repository(**splits):
    entries = "".join(f"  - {{split: {name}, path: data/{name}-0.parquet}}\n" for name in splits)
    card = f"---\nconfigs:\n- config_name: default\n  data_files:\n{entries}---\n"
    return {"README.md": card.encode()} | {f"data/{n}-0.parquet": c for n, c in splits.items()}


TRAIN, TEST = range(21), range(21, 30)


def test_a_named_set_equals_its_idx_files_and_unused_splits_stay_on_the_hub(hub):
    hub.repositories["ylecun/mnist"] = repository(
        train=parquet(TRAIN), test=parquet(TEST), extra=parquet(TEST)
    )
    assert_is_the_sample_data(read("mnist"))
    assert not [path for verb, path in hub.requests if verb == "GET" and "extra-0" in path]


def test_a_run_records_the_revision_and_then_needs_no_network(hub, tmp_path):
    hub.repositories["lab/cells"] = repository(train=parquet(TRAIN), test=parquet(TEST))
    run_cli("train", *flags(**SMALL, dataset="lab/cells", epochs=1, out=tmp_path / "run"))
    assert json.loads((tmp_path / "run" / "config.json").read_text())["data_revision"] == REVISION
    hub.requests.clear()
    assert len(run_cli("predict", tmp_path / "run", "lab/cells").stdout.splitlines()) == 1 + 9
    assert read("lab/cells", task="classification", target="label").train.targets[0, 0] == "c"
    assert not hub.requests
    assert read(f"lab/cells:default@{REVISION}").revision == REVISION


def test_an_unlabelled_test_split_gives_way_to_the_one_named_valid(hub):
    splits = {"test": parquet(TEST, labels=[-1] * 9), "valid": parquet(range(21, 27))}
    hub.repositories["lab/hidden"] = repository(train=parquet(TRAIN), **splits)
    assert len(read("lab/hidden").test.inputs) == 6


def test_class_labels_are_classes_whatever_their_names(hub):
    hub.repositories["lab/doses"] = repository(train=parquet(range(30), ("0.1", "0.5", "2.5")))
    assert prepare(read("lab/doses"), DataOptions()).encoding.classes == ("0.1", "0.5", "2.5")


def test_images_that_are_paths_without_bytes(hub):
    files = {f"img/{n}.png": png(IMAGES[n]) for n in range(6)}
    hub.repositories["lab/paths"] = repository(train=parquet(range(6), by_path=True)) | files
    hub.repositories["lab/folders"] = {f"{'ab'[n // 3]}/{n}.png": png(IMAGES[n]) for n in range(6)}
    for name in hub.repositories:
        np.testing.assert_array_equal(read(name).train.inputs, IMAGES[:6].reshape(6, -1))


def test_a_passing_failure_is_retried(hub):
    hub.repositories["lab/busy"], hub.troubles = repository(train=parquet(TRAIN)), [503, 429]
    assert len(read("lab/busy").train.inputs) == 21


@pytest.mark.parametrize(
    ("trouble", "advice"),
    [
        (401, "hf auth login"),
        (403, "Ask for access"),
        (429, "Wait"),
        (503, "unavailable"),
        ("slow", "slowly"),
    ],
)
def test_each_failure_gets_its_own_advice(hub, monkeypatch, trouble, advice):
    if trouble == "slow":
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_ETAG_TIMEOUT", 0.1)
    hub.troubles = [trouble] * 9
    with pytest.raises(InputError, match=advice):
        read("lab/cells")


def test_a_gated_set_shows_its_card_and_refuses_its_files(hub):
    hub.repositories["lab/gated"], hub.troubles = repository(train=parquet(TRAIN)), [0, *[403] * 9]
    with pytest.raises(InputError, match="Ask for access"):
        read("lab/gated")


def test_images_are_decoded_once_and_a_damaged_copy_is_replaced(hub, tmp_path, monkeypatch):
    hub.repositories["ylecun/mnist"] = repository(train=parquet(TRAIN), test=parquet(TEST))
    read("mnist")
    kept, _ = (tmp_path / "cache").rglob("pixels-*")
    kept.write_bytes(kept.read_bytes()[:200])
    assert_is_the_sample_data(read("mnist"))
    monkeypatch.delattr(Image, "open")
    assert_is_the_sample_data(read("mnist"))
