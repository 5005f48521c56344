"""The device, precision and compiler that JAX works with."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax

from .errors import InputError, RunError
from .files import cache_folder

# XLA otherwise keeps to 256-bit vectors on CPUs that have wider ones. Other devices ignore this.
COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


@contextmanager
def computing_on(device: str = "auto", dtype: str = "float32") -> Iterator[None]:
    """Work on `device` (auto, cpu or gpu) in `dtype`, and restore JAX's settings afterwards."""
    try:
        chosen = jax.devices(None if device == "auto" else device)[0]
    except RuntimeError as error:
        raise InputError(
            f"JAX finds no {device.upper()}. An NVIDIA GPU needs its driver and the 'cuda' extra "
            "(in the checkout: pip install '.[cuda]'). Or use --device auto."
        ) from error
    try:
        with jax.default_device(chosen), jax.enable_x64(dtype == "float64"):
            yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise RunError(
            "Out of memory. Use less data, or lower --hidden or --batch-size."
        ) from error


def use_compilation_cache() -> None:
    """Keep compiled programs on disk, unless the user has chosen a place or it is not writable."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):
            folder = cache_folder() / "compiled"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
