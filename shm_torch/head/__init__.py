"""SHMHead: one scale for outputs, candidates, folds, search and blend."""

from .copies import find_copies
from .module import ColumnHead, SHMHead, fit_head
from .scale import KINDS, infer_kind

__all__ = ["KINDS", "ColumnHead", "SHMHead", "find_copies", "fit_head", "infer_kind"]
