"""The torch front end. A fit goes through `inputs`, `models`, `gate`, `rows`, `classes` and
`heads`, in that order."""

from .module import SHMEnsemble

__all__ = ["SHMEnsemble"]
