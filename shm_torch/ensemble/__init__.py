"""The torch front end: batches, base models and the gate's features."""

from .module import SHMEnsemble

__all__ = ["SHMEnsemble"]
