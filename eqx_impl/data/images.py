"""Images: in a folder for each class, or in a column of a table."""

import dataclasses
import hashlib
import io
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, ImageOps
from PIL import TiffImagePlugin as Tiff

from .._support.errors import InputError, RunError, reading, require_extra
from .._support.files import atomic_write
from .npz import read_npy
from .options import DataOptions
from .samples import Layout, Samples, check_size, samples_from_arrays
from .splits import Unlabelled
from .table import Table, tidy

log = logging.getLogger(__name__)

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm")

_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")
_WHITE = {"uint8": 255, "uint16": 65535, "int32": 65535}  # Pillow widens some 16-bit files.
_LUMINANCE = np.array([0.299, 0.587, 0.114], np.float32)
_FLIPPED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}  # By orientation.

Pixels = tuple[np.ndarray, tuple[int, str] | None]


def visible(folder: Path) -> list[Path]:
    """A folder's entries in order, without those that operating systems add."""
    entries = sorted(folder.iterdir(), key=lambda path: tidy(path.name))
    return [p for p in entries if p.name[0] != "." and p.name.lower() not in _SYSTEM_FILES]


def read_images(path: Path, options: DataOptions, like: Layout | None, labelled: bool) -> Samples:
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
    found = _stack(((f"{file}: the image", file) for file in images), len(images), options)
    pixels, kind = _alike(str(path), found, options, like)
    samples, paths = (
        samples_from_arrays(str(path), pixels, labels),
        tuple(map(Path.as_posix, names)),
    )
    return dataclasses.replace(samples, names=paths, layout=Layout(pixels=kind))


def image_column(table: Table, name: str, options: DataOptions, like: Layout | None) -> Pixels:
    """The pixels of a column of images as Hugging Face stores them: as bytes, or by path."""

    def files() -> Iterable[tuple[str, Path | IO[bytes]]]:
        for row, cell in enumerate(table.columns[name]):
            image = cell.as_py() or {}
            if not (image.get("bytes") or image.get("path")):
                raise table.problem(row, name, "the image is missing.")
            file = io.BytesIO(image["bytes"]) if image["bytes"] else table.folder / image["path"]
            yield str(table.problem(row, name, "the image")), file

    reading_kind = f"{name} {options.raw_units} {options.before_format_4}"
    which = reading_kind.encode() + np.asarray(table.lines, float).tobytes()
    kept = table.cache and table.cache / f"pixels-1-{hashlib.sha256(which).hexdigest()[:16]}.npz"
    with suppress(InputError):  # Missing or damaged: the archive has a checksum.
        if kept:
            return _alike(table.origin, read_npy(kept), options, like)
    pixels = _stack(files(), len(table), options)
    if kept:
        with suppress(RunError), atomic_write(kept) as file:  # A cache may be read-only.
            np.savez(file, pixels)
    return _alike(table.origin, pixels, options, like)


def _files_below(folder: Path) -> list[Path]:
    return [f for p in visible(folder) for f in (_files_below(p) if p.is_dir() else [p])]


def _alike(origin: str, images: np.ndarray, options: DataOptions, like: Layout | None) -> Pixels:
    """Images with the training images' channels and depth, and what those are."""
    own = 3 if images.ndim == 4 else 1, images.dtype.name
    channels, dtype = kind = like.pixels if like and like.pixels else own
    if kind != own:
        log.info(
            "%s: images of %d channel(s) of %s are read as %d of %s, like the training images.",
            origin,
            *own,
            *kind,
        )
        values = images * np.float32(_WHITE.get(dtype, 1) / _WHITE.get(own[1], 1))
        if channels != own[0]:
            values = np.stack([values] * 3, -1) if channels == 3 else values @ _LUMINANCE
        images = (values.round().clip(0, _WHITE[dtype]) if dtype in _WHITE else values).astype(
            dtype
        )
    return images, None if options.raw_units else kind


def _stack(
    files: Iterable[tuple[str, Path | IO[bytes]]], count: int, options: DataOptions
) -> np.ndarray:
    """Images of one size and depth. If any is in colour, all are."""
    images: list[np.ndarray] = []
    for where, file in files:
        with reading(where, "cannot be read"), Image.open(file, formats=_FORMATS) as stored:
            if not images and stored.format == "TIFF" and 0 in _extra_samples(stored):
                log.warning("%s has more channels than its colours, and they are left out.", where)
            images.append(_decode(where, stored, count, options))
        if len({(a.shape[:2], a.dtype) for a in (images[0], images[-1])}) > 1:
            found, needed = (
                f"{a.shape[1]}×{a.shape[0]} {a.dtype}" for a in (images[-1], images[0])
            )
            raise InputError(f"{where} is {found}, but the first is {needed}.")
    if any(image.ndim == 3 for image in images):
        images = [image if image.ndim == 3 else np.dstack([image] * 3) for image in images]
    return np.stack(images)


def _decode(where: str, stored: Any, count: int, options: DataOptions) -> np.ndarray:
    grey = Image.getmodebase(stored.mode) == "L" and stored.mode != "P"
    check_size(where, (count, stored.height, stored.width, 1 if grey else 3))
    if stored.format != "MPO" and getattr(stored, "n_frames", 1) > 1:
        raise InputError(f"{where} holds several frames. Save each as a file of its own.")
    if stored.mode[0] not in "IF" and not options.raw_units and _is_deep(stored):
        return _deep_colour(where, stored, options)
    image = ImageOps.exif_transpose(stored)
    if image.mode[0] in "IF":
        pixels = np.asarray(image)
        is_negative = getattr(stored, "tag_v2", {}).get(Tiff.PHOTOMETRIC_INTERPRETATION) == 0
        if is_negative and pixels.dtype.kind == "u" and not options.before_format_4:
            pixels = 65535 - pixels
        return pixels.astype(pixels.dtype.newbyteorder("="))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return np.asarray(image.convert("L" if grey else "RGB"))


def _is_deep(stored: Any) -> bool:
    if stored.format == "TIFF":
        return bool(np.max(stored.tag_v2.get(Tiff.BITSPERSAMPLE, 1)) > 8)
    if stored.format == "PPM":
        return bool(
            stored.tile[0].codec_name != "raw"
            and stored.mode != "1"
            and stored.tile[0].args[-1] > 255
        )
    return bool(stored.format == "PNG" and ";16" in stored.tile[0].args)


def _extra_samples(stored: Any) -> tuple[int, ...]:
    """What follows a TIFF's colours: 0 is unspecified, 1 premultiplied alpha and 2 plain alpha."""
    return tuple(getattr(stored, "tag_v2", {}).get(Tiff.EXTRASAMPLES, ()))


def _deep_colour(where: str, stored: Any, options: DataOptions) -> np.ndarray:
    """Pillow keeps only 8 bits of each colour, but it knows what the channels mean."""
    if stored.format == "PPM" or stored.mode == "CMYK":
        what = "a PPM" if stored.format == "PPM" else "CMYK"
        raise InputError(f"{where} is {what} of more than 8 bits. Save it as an RGB PNG or TIFF.")
    require_extra("imagecodecs", "images", f"{where} has 16 bits for each colour, and")
    import imagecodecs

    stored.fp.seek(0)
    pixels = getattr(imagecodecs, f"{stored.format.lower()}_decode")(stored.fp.read())
    if stored.format == "TIFF" and stored.tag_v2.get(Tiff.PLANAR_CONFIGURATION) == 2:
        pixels = np.moveaxis(pixels, 0, -1)
    if options.before_format_4:
        return _over_white(pixels, False)
    pixels = pixels[..., : 3 + stored.has_transparency_data]
    pixels = _over_white(pixels, _extra_samples(stored)[:1] == (1,))
    orientation = stored.getexif().get(ExifTags.Base.Orientation)
    pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
    return np.flip(pixels, _FLIPPED_AXES.get(orientation, ()))


def _over_white(pixels: np.ndarray, premultiplied: bool) -> np.ndarray:
    """Grey or colour in 16 bits. A second or fourth channel is alpha."""
    if pixels.shape[-1] in (2, 4):
        colours, alpha = pixels[..., :-1], pixels[..., -1:] / 65535
        if premultiplied:
            pixels = np.minimum(colours + 65535 * (1 - alpha), 65535).round()
        else:
            pixels = (65535 - (65535 - colours) * alpha).round()
    return np.asarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels, np.uint16)
