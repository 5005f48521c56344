"""Training, and the runs that it leaves behind."""

from .loop import train
from .model import Model
from .run_folder import load_model
from .settings import Settings

__all__ = ["Model", "Settings", "load_model", "train"]
