"""Images: in a folder for each class, or in a column of a table."""

import dataclasses
import io
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from .._support.errors import InputError
from .samples import Samples, check_size, samples_from_arrays
from .splits import Unlabelled
from .table import Table, tidy

log = logging.getLogger(__name__)

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")


def visible(folder: Path) -> list[Path]:
    """A folder's entries in order, without those that operating systems add."""
    entries = sorted(folder.iterdir(), key=lambda path: tidy(path.name))
    return [p for p in entries if p.name[0] != "." and p.name.lower() not in _SYSTEM_FILES]


def read_images(path: Path, labelled: bool = True) -> Samples:
    """One image, or all below a folder. The name of an image's top subfolder is its class."""
    root, files = (path, _files_below(path)) if path.is_dir() else (path.parent, [path])
    images = [file for file in files if file.suffix.lower() in IMAGE_SUFFIXES]
    if not images:
        raise InputError(f"{path} holds no IDX, NumPy or Parquet files, saved data set or images.")
    if others := sorted(set(files) - set(images)):
        log.warning("%d files are not images and are left out, such as %s.", len(others), others[0])
    names = [file.relative_to(root) for file in images]
    labels = None
    if labelled:
        if loose := [name for name in names if len(name.parts) < 2]:
            raise (Unlabelled if len(loose) == len(names) else InputError)(
                f"{root / loose[0]} has no class: put it in a subfolder named for one."
            )
        used = {name.parts[0] for name in names}
        if empty := [p for p in visible(root) if p.is_dir() and p.name not in used]:
            raise InputError(f"The class folder {empty[0]} holds no images.")
        labels = np.array([tidy(name.parts[0]) for name in names])
    pixels = _stack(((f"{file}: the image", file) for file in images), len(images))
    samples = samples_from_arrays(str(path), pixels, labels)
    return dataclasses.replace(samples, names=tuple(name.as_posix() for name in names))


def image_column(table: Table, name: str) -> np.ndarray:
    """The pixels of a column of images as Hugging Face stores them: as bytes, or by path."""
    cells = table.columns[name]

    def files() -> Iterable[tuple[str, Path | IO[bytes]]]:
        for row, cell in enumerate(cells):
            image = cell.as_py() or {}
            if not (image.get("bytes") or image.get("path")):
                raise table.problem(row, name, "the image is missing.")
            file = io.BytesIO(image["bytes"]) if image["bytes"] else table.folder / image["path"]
            yield str(table.problem(row, name, "the image")), file

    return _stack(files(), len(cells))


def _files_below(folder: Path) -> list[Path]:
    return [f for p in visible(folder) for f in (_files_below(p) if p.is_dir() else [p])]


def _stack(files: Iterable[tuple[str, Path | IO[bytes]]], count: int) -> np.ndarray:
    """Images of one size and depth. If any is in colour, all are."""
    images: list[np.ndarray] = []
    for where, file in files:
        pixels = _decode(where, file, count)
        first = images[0] if images else pixels
        if (pixels.shape[:2], pixels.dtype) != (first.shape[:2], first.dtype):
            found, needed = (f"{a.shape[1]}×{a.shape[0]} {a.dtype}" for a in (pixels, first))
            raise InputError(f"{where} is {found}, but the first is {needed}.")
        images.append(pixels)
    if any(image.ndim == 3 for image in images):
        images = [image if image.ndim == 3 else np.dstack([image] * 3) for image in images]
    return np.stack(images)


def _decode(where: str, file: Path | IO[bytes], count: int) -> np.ndarray:
    try:
        with Image.open(file, formats=_FORMATS) as stored:
            grey = Image.getmodebase(stored.mode) == "L" and stored.mode != "P"
            check_size(where, (count, stored.height, stored.width, 1 if grey else 3))
            if stored.format != "MPO" and getattr(stored, "n_frames", 1) > 1:
                raise InputError(f"{where} holds several frames. Save each as a file of its own.")
            image = ImageOps.exif_transpose(stored)
            if image.mode[0] in "IF":
                pixels = np.asarray(image)
                return pixels.astype(pixels.dtype.newbyteorder("="))
            if image.has_transparency_data:
                image = Image.alpha_composite(
                    Image.new("RGBA", image.size, "white"), image.convert("RGBA")
                )
            return np.asarray(image.convert("L" if grey else "RGB"))
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{where} cannot be read: {error}") from error
