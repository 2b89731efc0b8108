"""Outputs that name their classes: votes, and the lists of labels and scores that pipelines give.

They are held as an array with a dict from name to probability for each row, or None where the
model gave no answer.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor


def fold(name: Any) -> Any:
    """Names that differ only in their case, or in space around them, are one."""
    return name.strip().casefold() if isinstance(name, str) else name


def is_named(output: Any) -> bool:
    is_objects = isinstance(output, np.ndarray) and output.dtype.kind == "O"
    return is_objects and all(row is None or isinstance(row, dict) for row in output.flat)


def is_silent(output: Any) -> bool:
    """Whether it is None for every row, which does not tell what the model gives otherwise."""
    return is_named(output) and all(row is None for row in output)


def find_answers(output: Any) -> np.ndarray | None:
    """None if the output is of another kind."""
    if isinstance(output, str):  # one row, squeezed
        output = [output]
    elif hasattr(output, "__array__") and not isinstance(output, Tensor):
        array = np.atleast_1d(np.asarray(output))
        output = array.tolist() if array.dtype.kind in "OU" else None
    if not isinstance(output, (list, tuple)) or not output:
        return None
    try:
        return np.array([None if _is_gap(row) else _answer(row) for row in output], object)
    except TypeError:
        return None


def as_lists(answers: np.ndarray) -> list[Any]:
    """As a pipeline gives them."""
    return [
        None if row is None else [{"label": name, "score": score} for name, score in row.items()]
        for row in answers
    ]


def as_values(answers: np.ndarray) -> np.ndarray:
    """The scores (N, labels) of a regression pipeline, by the order of their labels."""
    labels = sorted({label for row in answers for label in row or ()}, key=_in_turn) or [None]
    return np.array([[(row or {}).get(label, np.nan) for label in labels] for row in answers])


def as_table(
    model: str, answers: np.ndarray, classes: list[Any], rivals: bool, allow_missing: bool
) -> np.ndarray:
    """Probabilities (N, classes). Rival classes that a row does not list share what it leaves of
    1, and a label that is no class is dropped."""
    place = {f"label_{index}": index for index in range(len(classes))}  # as `transformers` has it
    place |= {fold(str(name)): index for index, name in enumerate(classes)}
    exact = {name: index for index, name in enumerate(classes)}
    table, strange = np.full((len(answers), len(classes)), np.nan), dict[Any, float]()
    for row, answer in zip(table, answers, strict=True):
        if answer is None:
            continue
        if any(not 0 <= score <= 1 for score in answer.values()):
            raise ValueError(
                f"Base model {model!r} gave scores outside [0, 1] beside its labels. Give "
                "probabilities there, or return a tensor with a column for each class."
            )
        found = {name: exact.get(name, place.get(fold(str(name)))) for name in answer}
        listed = {index: answer[name] for name, index in found.items() if index is not None}
        if answer and not listed:
            strange |= answer
        elif listed or not rivals:
            rest = max(1 - sum(answer.values()), 0) / max(len(classes) - len(listed), 1)
            row[:] = [listed.get(index, rest * rivals) for index in range(len(classes))]
    if strange:
        problem = (
            f"Base model {model!r} answered {list(strange)[:5]}, but the classes are "
            f"{classes[:10]}. Say which answers stand for each class, with "
            f"class_columns={{{model!r}: {{label: answers}}}}."
        )
        if not allow_missing:
            raise ValueError(f"{problem} With allow_missing=True, others count as no answer.")
        warnings.warn(f"{problem} These count as no answer.", stacklevel=2)
    if not rivals:
        return table
    table[table.sum(1) == 0] = 1
    return table / table.sum(1, keepdims=True)


def _is_gap(row: Any) -> bool:
    return row is None or (isinstance(row, float) and row != row)


def _answer(row: Any) -> dict[Any, float]:
    if isinstance(row, str):
        return {str(row): 1.0}
    if isinstance(row, Mapping) and "labels" in row and "scores" in row:  # zero-shot
        return dict(zip(row["labels"], map(float, row["scores"]), strict=True))
    if isinstance(row, Mapping) and "label" in row:
        return {row["label"]: float(row.get("score", 1))}
    if not isinstance(row, (list, tuple, set)):
        raise TypeError("It names no class.")
    joined: dict[Any, float] = {}
    for part in row:
        for name, score in _answer(part).items():
            joined[name] = joined.get(name, 0) + score
    return joined


def _in_turn(label: Any) -> tuple[int, str]:
    return len(str(label)), str(label)  # LABEL_2 before LABEL_10
