from .loading import load_model
from .loop import train
from .model import Model
from .settings import Settings

__all__ = ["Model", "Settings", "load_model", "train"]
