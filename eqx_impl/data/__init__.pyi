from .in_memory import from_arrays

__all__ = ["from_arrays"]
