"""Reading files that may be larger or smaller than they claim."""

from io import BufferedIOBase

from .._support.errors import InputError
from .samples import check_bytes

_CHUNK = 2**24


def read_exactly(origin: object, file: BufferedIOBase, size: int) -> bytearray:
    """The rest of a file, which must be `size` bytes. Memory grows only with what is there."""
    check_bytes(origin, size)
    content = bytearray()
    while chunk := file.read(min(_CHUNK, size + 1 - len(content))):
        content += chunk
    if len(content) < size:
        raise InputError(
            f"{origin} is truncated: its header promises {size:,} bytes, "
            f"and {len(content):,} follow."
        )
    if len(content) > size:
        raise InputError(f"{origin} holds more than the {size:,} bytes that its header promises.")
    return content


def read_limited(origin: object, file: BufferedIOBase, size_on_disk: int) -> bytearray:
    """A whole file, unless it is or unpacks to more than the limit."""
    check_bytes(origin, size_on_disk)
    content = bytearray()
    while chunk := file.read(_CHUNK):
        check_bytes(origin, len(content) + len(chunk))
        content += chunk
    return content
