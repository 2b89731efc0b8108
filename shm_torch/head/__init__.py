"""The heads, which tune themselves.

`base.py` takes a fit through its steps: `rows/` arranges the rows, `gates/` reads x, and for
classes `search/` blends candidates into what `formula/` evaluates. `regression/` does those two
steps for numbers, and `tasks/` adds a correction for each task to either.
"""

from .arguments import Source
from .base import Head
from .formula.scale import KINDS, infer_kind
from .module import ColumnHead, SHMHead, reading_of
from .regression import SHMRegressionHead
from .rows.copies import find_copies

__all__ = [
    "KINDS",
    "ColumnHead",
    "Head",
    "SHMHead",
    "SHMRegressionHead",
    "Source",
    "find_copies",
    "infer_kind",
    "reading_of",
]
