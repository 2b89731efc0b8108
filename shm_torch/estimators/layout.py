"""Which of `SHMClassifier`'s output columns belong to which class."""

import warnings
from dataclasses import dataclass

import numpy as np

LAYOUTS = ("auto", "per_class", "shared")
SUM_SLACK = 0.01  # probabilities that were rounded in a file still add up to 1 within this
AGREEMENT = 0.95  # labels are column numbers if these get this share of the best match's votes


@dataclass(frozen=True)
class Layout:
    block: int = 1  # columns for each model; 1 where each column is an output of its own
    columns: np.ndarray | None = None  # of a block, those of our classes, if it has others too

    def arrange(self, outputs: np.ndarray) -> np.ndarray:
        """As the head takes them: (N, Z) or (N, Z, K)."""
        if self.block == 1:
            return outputs
        scores = outputs.reshape(len(outputs), -1, self.block)
        if self.columns is None:
            return scores
        scores = scores[..., self.columns] + np.finfo(float).eps
        return scores / scores.sum(2, keepdims=True)


def find_layout(
    layout: str, outputs: np.ndarray, labels: np.ndarray, classes: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """The layout, and the classes: those given, unless the outputs show that some have no rows."""
    tasks = labels.shape[1] if labels.ndim == 2 else len(classes) if len(classes) > 2 else 1
    width = outputs.shape[1]
    divisible = width % tasks == 0
    if layout in ("auto", "per_class") and labels.ndim == 1 and tasks > 1:
        if divisible and _add_up(outputs, tasks):
            return Layout(tasks), classes
        blocks = (block for block in range(tasks + 1, width + 1) if width % block == 0)
        if block := next((block for block in blocks if _add_up(outputs, block)), None):
            return _with_absent_classes(block, outputs, labels, classes)
    if layout not in LAYOUTS or (layout == "per_class" and not divisible):
        raise ValueError(
            f"layout must be 'auto', 'shared', or 'per_class' with a multiple of {tasks} "
            f"outputs, but is {layout!r} with {width}."
        )
    per_class = layout == "per_class" or (
        layout == "auto" and divisible and _add_up(outputs, tasks)
    )
    return Layout(tasks if per_class else 1), classes


def _add_up(outputs: np.ndarray, block: int) -> bool:
    return np.allclose(outputs.reshape(len(outputs), -1, block).sum(2), 1, atol=SUM_SLACK)


def _with_absent_classes(
    block: int, outputs: np.ndarray, labels: np.ndarray, classes: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """Each model scores `block` classes, which is more than y has."""
    mean = outputs.reshape(len(outputs), -1, block).mean(1)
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
        return Layout(), classes
    numbered = classes.dtype.kind in "iuf" and np.isin(classes, np.arange(block)).all()
    best = votes[each, columns].sum()
    if numbered and votes[each, classes.astype(int)].sum() >= AGREEMENT * best:
        everything = np.arange(block, dtype=classes.dtype)
        warnings.warn(
            f"{found} The labels are taken as column numbers, so classes_ also has "
            f"{np.setdiff1d(everything, classes).tolist()[:10]}. {way_out}",
            stacklevel=2,
        )
        return Layout(block), everything
    warnings.warn(
        f"{found} Each model's columns {spare.tolist()[:10]} fit none of them and are left out. "
        f"To keep those classes, give the labels as column numbers. {way_out}",
        stacklevel=2,
    )
    return Layout(block, columns), classes


def _match_in_order(votes: np.ndarray) -> np.ndarray:
    """A rising column for each row of `votes`, of the largest sum: both sides are sorted."""
    best = votes.copy()  # the largest sum of the rows so far, if this one takes this column
    for row in range(1, len(votes)):
        best[row] += np.r_[-np.inf, np.maximum.accumulate(best[row - 1])[:-1]]
    columns = [votes.shape[1]]
    for sums in best[::-1]:
        columns.append(int(sums[: columns[-1]].argmax()))
    return np.array(columns[:0:-1])
