"""The column of X that names each row's task."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimator_outputs import is_gap
from ..head.tasks import as_task_ids
from .inputs.tables import cells
from .key_columns import KeyColumn

EXACT_FLOATS = 2**53


@dataclass(frozen=True)
class TaskColumn(KeyColumn):
    role = "task"
    if_absent = "For a row of no task, put None there."

    def ids(self, X: Any, allow_none: bool = True) -> Any:
        """Checked, and as the head takes them."""
        ids = cells(self.alone(X), 0)
        if not isinstance(ids, np.ndarray) or ids.dtype.kind in "fO":
            narrow = isinstance(ids, np.ndarray) and ids.dtype.kind == "f"
            limit = 2 ** np.finfo(ids.dtype).nmant if narrow else EXACT_FLOATS
            ids = [_as_id(each, limit) for each in ids]
        return as_task_ids(ids, f"Task column {self.label!r}", allow_none=allow_none)


def _as_id(value: Any, limit: int) -> Any:
    """Integers turn into floats beside a gap, and in an array beside a column of floats."""
    if isinstance(value, float | np.floating) and -limit < value < limit and value % 1 == 0:
        return int(value)
    return None if is_gap(value) else value
