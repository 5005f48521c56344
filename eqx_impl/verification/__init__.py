"""Cases, and the comparison of the two implementations."""

import lazy_loader

from .._support.shadowing import our_own

# `__init__.pyi` lists the public names. Each is imported on first use, as JAX takes seconds.
_import, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with our_own("reference"):
        return _import(name)
