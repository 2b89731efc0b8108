"""The torch front end. Its steps are `inputs`, `models`, `gate`, `rows`, `classes` and `heads`."""

from .adapted import AdaptedEnsemble
from .module import SHMEnsemble

__all__ = ["AdaptedEnsemble", "SHMEnsemble"]
