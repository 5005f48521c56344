"""Circuits that learn by dis-inhibitory control. Every public name is here.

Each is imported on first use, as JAX takes seconds. `__init__.pyi` lists them for type checkers.
"""

import eqx_impl
import eqx_impl.data
import eqx_impl.training
import eqx_impl.verification

__version__ = "0.1.0"

_HOMES = {
    name: package
    for package in (eqx_impl, eqx_impl.data, eqx_impl.training, eqx_impl.verification)
    for name in package.__all__
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'disinhibit' has no attribute {name!r}")
    return getattr(_HOMES[name], name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
