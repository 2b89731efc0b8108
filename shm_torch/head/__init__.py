"""The heads, which tune themselves.

`base.py` has their methods, and `fitting.py` the steps of a fit. `docs/architecture.md` has a map.
"""

from .arguments import Source
from .base import Head
from .classes.scale import KINDS, infer_kind
from .module import ColumnHead, SHMHead, review, translator_of
from .queries import quietly
from .regression.module import SHMRegressionHead
from .rows.copies import find_copies
from .tasks.adapting import Adapted

__all__ = [
    "KINDS",
    "Adapted",
    "ColumnHead",
    "Head",
    "SHMHead",
    "SHMRegressionHead",
    "Source",
    "find_copies",
    "infer_kind",
    "quietly",
    "review",
    "translator_of",
]
