from .cases import load_case
from .convert import from_reference, to_reference
from .solve import solve_case

__all__ = ["from_reference", "load_case", "solve_case", "to_reference"]
