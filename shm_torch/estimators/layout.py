"""Which of `SHMClassifier`'s output columns belong to which class."""

import warnings
from dataclasses import dataclass

import numpy as np

from .single_outputs import Reader, are_estimates, find_votes, learn_reader

LAYOUTS = ("auto", "per_class", "shared")
SUM_SLACK = 0.01  # probabilities that were rounded in a file still add up to 1 within this
AGREEMENT = 0.95  # labels are column numbers if these get this share of the best match's votes


@dataclass(frozen=True)
class OutputLayout:
    block: int = 1  # columns for each model; 1 where each column is an output of its own
    columns: np.ndarray | None = None  # of a block, those of our classes, if it has others too
    readers: list[Reader | None] | None = None  # of the models that give one column, not a block

    def starts(self, width: int) -> list[int]:
        """Each model's first column."""
        if self.readers is None:
            return list(range(0, width, self.block))
        widths = [1 if reader else self.block for reader in self.readers]
        return np.cumsum([0, *widths[:-1]]).tolist()

    def arrange(self, outputs: np.ndarray) -> np.ndarray:
        """As the head takes them: (N, Z) or (N, Z, K)."""
        if self.block == 1:
            return outputs
        if self.readers is not None:
            blocks = np.split(outputs, self.starts(outputs.shape[1])[1:], 1)
            pairs = zip(self.readers, blocks, strict=True)
            return np.stack([r.apply(block[:, 0]) if r else block for r, block in pairs], 1)
        scores = outputs.reshape(len(outputs), -1, self.block)
        if self.columns is None:
            return scores
        scores = scores[..., self.columns] + np.finfo(float).eps
        return scores / scores.sum(2, keepdims=True)


def find_layout(
    layout: str, outputs: np.ndarray, labels: np.ndarray, classes: np.ndarray
) -> tuple[OutputLayout, np.ndarray]:
    """The layout, and the classes: those given, unless the outputs show that some have no rows."""
    tasks = labels.shape[1] if labels.ndim == 2 else len(classes) if len(classes) > 2 else 1
    width = outputs.shape[1]
    divisible = width % tasks == 0
    if layout in ("auto", "per_class") and labels.ndim == 1 and tasks > 1:
        if divisible and _add_up(outputs, tasks):
            return OutputLayout(tasks), classes
        blocks = (block for block in range(tasks + 1, width + 1) if width % block == 0)
        if block := next((block for block in blocks if _add_up(outputs, block)), None):
            return _with_absent_classes(block, outputs, labels, classes)
        if layout == "auto" and (readers := _find_readers(outputs, labels, classes)):
            return OutputLayout(tasks, readers=readers), classes
    if layout not in LAYOUTS or (layout == "per_class" and not divisible):
        raise ValueError(
            f"layout must be 'auto', 'shared', or 'per_class' with a multiple of {tasks} "
            f"outputs, but is {layout!r} with {width}."
        )
    per_class = layout == "per_class" or (
        layout == "auto" and divisible and _add_up(outputs, tasks)
    )
    return OutputLayout(tasks if per_class else 1), classes


def _add_up(outputs: np.ndarray, block: int) -> bool:
    """Whether every block does so to 1, or else is a gap from end to end."""
    blocks = outputs.reshape(len(outputs), -1, block)
    return np.allclose(blocks.sum(2)[~np.isnan(blocks).all(2)], 1, atol=SUM_SLACK)


def _find_readers(
    outputs: np.ndarray, labels: np.ndarray, classes: np.ndarray
) -> list[Reader | None] | None:
    """A reader for each lone column and None for each block, if the labels bear out that lone
    columns are predicted labels or estimates of an ordered class."""
    count, start = len(classes), 0
    lone: list[np.ndarray | None] = []
    while start < outputs.shape[1]:
        is_block = _scores_each_class(outputs[:, start : start + count], labels, count)
        lone.append(None if is_block else outputs[:, start])
        start += count if is_block else 1
    columns = [column for column in lone if column is not None]
    voting = any(find_votes(column, labels, classes) for column in columns)
    if not (voting or (columns and are_estimates(np.column_stack(columns), labels, classes))):
        return None
    return [None if column is None else learn_reader(column, labels, classes) for column in lone]


def _scores_each_class(block: np.ndarray, labels: np.ndarray, count: int) -> bool:
    """Whether it has a column for each class, which is high on that class's rows."""
    if block.shape[1] < count:
        return False
    gaps = np.isnan(block)
    if _add_up(block, count) or (gaps != gaps[:, :1]).any():
        return _add_up(block, count)
    block, labels = block[~gaps[:, 0]], labels[~gaps[:, 0]]
    own = np.bincount(labels, (block - block.mean(0))[np.arange(len(labels)), labels], count)
    return bool((own[np.unique(labels)] > 0).all())


def _with_absent_classes(
    block: int, outputs: np.ndarray, labels: np.ndarray, classes: np.ndarray
) -> tuple[OutputLayout, np.ndarray]:
    """Each model scores `block` classes, which is more than y has."""
    mean = np.nan_to_num(outputs).reshape(len(outputs), -1, block).mean(1)
    votes = np.zeros((len(classes), block))
    np.add.at(votes, labels, mean)
    columns, each = _match_in_order(votes), np.arange(len(classes))
    spare = np.setdiff1d(np.arange(block), columns)
    found = f"Each model's outputs score {block} classes, but y has rows of only {len(classes)}."
    way_out = "If the outputs are for other classes than y's, pass layout='shared'."

    # The models would seldom vote for a class that has no rows.
    if np.isin(mean.argmax(1), spare).mean() > max(0.1, 0.75 * len(spare) / block):
        warnings.warn(
            f"{found} They seem to be other classes, so every class sees all outputs. Pass "
            "layout='shared' to confirm that.",
            stacklevel=2,
        )
        return OutputLayout(), classes
    numbered = classes.dtype.kind in "iuf" and np.isin(classes, np.arange(block)).all()
    best = votes[each, columns].sum()
    if numbered and votes[each, classes.astype(int)].sum() >= AGREEMENT * best:
        everything = np.arange(block, dtype=classes.dtype)
        warnings.warn(
            f"{found} The labels are taken as column numbers, so classes_ also has "
            f"{np.setdiff1d(everything, classes).tolist()[:10]}. {way_out}",
            stacklevel=2,
        )
        return OutputLayout(block), everything
    warnings.warn(
        f"{found} Each model's columns {spare.tolist()[:10]} fit none of them and are left out. "
        f"To keep those classes, give the labels as column numbers. {way_out}",
        stacklevel=2,
    )
    return OutputLayout(block, columns), classes


def _match_in_order(votes: np.ndarray) -> np.ndarray:
    """A rising column for each row of `votes`, of the largest sum: both sides are sorted."""
    best = votes.copy()  # the largest sum of the rows so far, if this one takes this column
    for row in range(1, len(votes)):
        best[row] += np.r_[-np.inf, np.maximum.accumulate(best[row - 1])[:-1]]
    columns = [votes.shape[1]]
    for sums in best[::-1]:
        columns.append(int(sums[: columns[-1]].argmax()))
    return np.array(columns[:0:-1])
