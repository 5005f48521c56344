"""The checkpoint: a plain `.npz` with one named array for each leaf of the training state."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from .._compat.checkpoint_keys import from_format_1
from .._support.errors import InputError
from .._support.files import atomic_write, check_format

FORMAT = 2

Metrics = dict[str, float | None]
Tree = TypeVar("Tree")


def write_checkpoint(path: Path, state: object, history: list[Metrics]) -> None:
    """Save atomically. The metrics go with the state, so the two can never disagree."""
    arrays = {
        _name(keys): _storable(np.asarray(_plain(leaf)))
        for keys, leaf in jax.tree.leaves_with_path(state)
    }
    arrays |= {"format": np.array(FORMAT), "epoch": np.array(len(history))}
    arrays["history"] = np.frombuffer(json.dumps(history).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_checkpoint(path: Path, like: Tree) -> tuple[Tree, list[Metrics]]:
    """The stored values of the leaves that `like` has, as NumPy arrays, and the metrics."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            check_format(path, version := stored["format"].item(), FORMAT)

            def restore(keys: jax.tree_util.KeyPath, leaf: jax.Array) -> np.ndarray | jax.Array:
                name, plain = _name(keys), _plain(leaf)
                array = (
                    stored.get(name) if version > 1 else from_format_1(stored, name, plain.shape)
                )
                if array is not None and array.dtype == np.dtype((np.void, plain.dtype.itemsize)):
                    array = array.view(plain.dtype)
                if array is None or (array.shape, array.dtype) != (plain.shape, plain.dtype):
                    raise InputError(f"{path} does not fit this run's settings at {name!r}.")
                return (
                    array
                    if plain is leaf
                    else jax.random.wrap_key_data(
                        jax.numpy.asarray(array), impl=jax.random.key_impl(leaf)
                    )
                )

            return jax.tree.map_with_path(restore, like), json.loads(stored["history"].tobytes())
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} is missing: the run has saved nothing yet.") from error
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged and cannot be read.") from error


def _name(keys: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(keys, simple=True, separator=".")


def _storable(array: np.ndarray) -> np.ndarray:
    """NumPy's files cannot name dtypes such as bfloat16, so those are stored as raw bytes."""
    is_numpy_s_own = array.dtype.type.__module__ == "numpy"
    return array if is_numpy_s_own else array.view((np.void, array.dtype.itemsize))


def _plain(leaf: jax.Array) -> jax.Array:
    """A noisy optimiser keeps a random key, which is stored as its integers."""
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf
