"""The column of X that names each row's task, and which base models may see it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from ..head.tasks import as_task_ids
from .inputs.selection import positions_of
from .inputs.tables import cells, column_names, is_frame, kind_of, take_columns


@dataclass(frozen=True)
class TaskColumn:
    position: int
    width: int  # of X
    name: Any  # None if X had no names

    @classmethod
    def find(cls, key: Any, X: Any) -> Self | None:
        """From `task_column`, which is a name or a position."""
        if key is None:
            return None
        try:
            if kind_of(X) != "table":
                raise ValueError("it is no frame or dense array")
            names = _names(X)
            (position,) = positions_of([key], names)
        except (ValueError, IndexError, TypeError) as error:
            raise ValueError(
                f"task_column={key!r} does not fit X: {error}. Pass the name or the position of "
                "one column."
            ) from error
        return cls(position, len(names), names[position] if is_frame(X) else None)

    def ids(self, X: Any, fitting: bool = False) -> Any:
        """Checked, and as the head takes them."""
        ids = cells(_as_table(X), self._place(X))
        if isinstance(ids, np.ndarray) and ids.dtype.kind == "f":
            # An array has one dtype, so its integers are floats if any column's values are.
            whole = (np.abs(ids) < 2 ** np.finfo(ids.dtype).nmant) & (ids == ids.round())
            ids = ids.astype(np.int64) if whole.all() else ids
        return as_task_ids(ids, f"Task column {self._label!r}", allow_none=not fitting)

    def drop(self, X: Any) -> Any:
        place = self._place(X)
        return take_columns(_as_table(X), [p for p in range(len(_names(X))) if p != place])

    def is_wanted_by(self, name: str, model: Any, X: Any, fitted: bool) -> bool:
        """Whether a model was fitted with it, or would pick other columns of X without it."""
        if fitted:
            return getattr(model, "n_features_in_", None) == self.width
        return any(self._shifts(name, picker, X) for picker in _column_transformers(model))

    def is_missed_in(self, error: BaseException | None) -> bool:
        """Whether an error, or one of its causes, names the column."""
        while error is not None and self.name is not None:
            if re.search(rf"(?<!\w){re.escape(str(self.name))}(?!\w)", str(error)):
                return True
            error = error.__cause__
        return False

    @property
    def _label(self) -> Any:
        return self.position if self.name is None else self.name

    def _place(self, X: Any) -> int:
        names = _names(X)
        by_name = self.name is not None and is_frame(X)
        if self.name not in names if by_name else len(names) != self.width:
            raise ValueError(
                f"X must have the task column {self._label!r}, as one of {self.width} columns, as "
                "in the fit. To get the shared planes, fill it with an id that the fit did not see."
            )
        return names.index(self.name) if by_name else self.position

    def _shifts(self, name: str, picker: ColumnTransformer, X: Any) -> bool:
        names = _names(X)
        own, others = names[self.position], names[: self.position] + names[self.position + 1 :]
        # A selector by pattern asks for names. One by dtype asks for no column in particular.
        keys = [key(X) if getattr(key, "pattern", None) else key for *_, key in picker.transformers]
        keys = [key for key in keys if not callable(key)]
        if any(own in _picked(key, names) for key in keys):
            return True
        shifts = any(_picked(key, names) != _picked(key, others) for key in keys)
        if shifts and picker.remainder != "drop":
            raise ValueError(
                f"Estimator {name!r} picks columns by position, and its remainder would take the "
                f"task's id. Add ('task', 'drop', [{self.position}]) to its ColumnTransformer."
            )
        return shifts


def without(task: TaskColumn | None, X: Any) -> Any:
    return X if task is None else task.drop(X)


def _as_table(X: Any) -> Any:
    """A list of rows keeps each cell's type."""
    return X if hasattr(X, "shape") or is_frame(X) else np.array(X, dtype=object)


def _names(X: Any) -> list[Any]:
    return column_names(X) or list(range(np.shape(_as_table(X))[1]))


def _picked(key: Any, names: list[Any]) -> list[Any]:
    try:
        return [names[position] for position in positions_of(key, names)]
    except (ValueError, IndexError, TypeError):
        return []


def _column_transformers(model: Any) -> Iterator[ColumnTransformer]:
    """Those within a model that get X as the model does."""
    if isinstance(model, ColumnTransformer):
        yield model
    elif isinstance(model, Pipeline):
        yield from _column_transformers(model.steps[0][1])
    elif isinstance(model, list | tuple):
        for part in model:
            yield from _column_transformers(part)
    elif hasattr(model, "get_params") and not isinstance(model, type):
        yield from _column_transformers(list(model.get_params(deep=False).values()))
