from .loading import load_model
from .loop import Settings, train
from .model import Model

__all__ = ["Model", "Settings", "load_model", "train"]
