"""The device and precision that JAX works with."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from .errors import InputError, RunError, install_command
from .user_code import blaming_user_code


@contextmanager
def computing_on(device: str = "auto", dtype: str = "float32") -> Iterator[None]:
    """Work on `device` (auto, cpu or gpu) in `dtype`, and restore JAX's settings afterwards."""
    try:
        chosen = jax.devices(None if device == "auto" else device)[0]
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {device.upper()}. An NVIDIA GPU needs its driver and the 'cuda' extra "
            f"({install_command('cuda')}). Or use --device auto."
        ) from error
    try:
        with jax.default_device(chosen), jax.enable_x64(dtype == "float64"), blaming_user_code():
            yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise RunError(
            "Out of memory. Use less data, or lower --hidden or --batch-size."
        ) from error
