from .sources import from_arrays

__all__ = ["from_arrays"]
