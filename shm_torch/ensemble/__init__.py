"""The torch front end. Its steps are `inputs`, `models`, `gate`, `rows`, `classes` and `heads`."""

from .module import SHMEnsemble

__all__ = ["SHMEnsemble"]
