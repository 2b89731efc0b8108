"""The columns of X that are meant for the head alone, and which base models may see them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from .inputs.selection import positions_of
from .inputs.tables import column_names, is_frame, kind_of, take_columns


@dataclass(frozen=True)
class KeyColumn:
    """The task's column or the time's. It never gates, and a model sees it only if it asks."""

    role: ClassVar[str]
    if_absent: ClassVar[str]  # ends the message

    position: int
    width: int  # of X
    name: Any  # None if X had no names

    @classmethod
    def find(cls, key: Any, X: Any) -> Self | None:
        """From a name or a position."""
        if key is None:
            return None
        try:
            if kind_of(X) != "table":
                raise ValueError("it is no frame or dense array")
            names = _names(X)
            (position,) = positions_of([key], names)
        except (ValueError, IndexError, TypeError) as error:
            raise ValueError(
                f"{cls.role}_column={key!r} does not fit X: {error}. Pass the name or the position "
                "of one column."
            ) from error
        return cls(position, len(names), names[position] if is_frame(X) else None)

    @property
    def label(self) -> Any:
        return self.position if self.name is None else self.name

    def place(self, X: Any) -> int:
        names = _names(X)
        by_name = self.name is not None and is_frame(X)
        if self.name not in names if by_name else len(names) != self.width:
            raise ValueError(
                f"X must have the {self.role} column {self.label!r}, as one of {self.width} "
                f"columns, as in the fit. {self.if_absent}"
            )
        return names.index(self.name) if by_name else self.position

    def alone(self, X: Any) -> Any:
        """X with only this column."""
        return take_columns(_as_table(X), [self.place(X)])

    def is_wanted_by(self, name: str, model: Any, X: Any, fitted: bool) -> bool:
        """Whether a model was fitted with it, or would pick other columns of X without it."""
        if not fitted:
            return any(self._shifts(name, picker, X) for picker in _column_transformers(model))
        if self.name is not None and hasattr(model, "feature_names_in_"):
            return self.name in list(model.feature_names_in_)
        return getattr(model, "n_features_in_", None) == self.width

    def is_missed_in(self, error: BaseException | None) -> bool:
        """Whether an error, or one of its causes, names the column."""
        while error is not None and self.name is not None:
            if re.search(rf"(?<!\w){re.escape(str(self.name))}(?!\w)", str(error)):
                return True
            error = error.__cause__
        return False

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
                f"{self.role} column. Add ({self.role!r}, 'drop', [{self.position}]) to its "
                "ColumnTransformer."
            )
        return shifts


def without(keys: Sequence[KeyColumn], X: Any) -> Any:
    if not keys:
        return X
    places = {key.place(X) for key in keys}
    return take_columns(_as_table(X), [p for p in range(len(_names(X))) if p not in places])


def as_keys(saved: Any) -> tuple[KeyColumn, ...]:
    """Format 3 saved the task column, or None."""
    return (saved,) if isinstance(saved, KeyColumn) else tuple(saved or ())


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
