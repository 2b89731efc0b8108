"""Encode a column of categories: one-hot if they are few, else by what happens in each."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import TargetEncoder

from .numbers import FEW_VALUES, MIN_ROWS
from .spellings import MISSING, category_key
from .supervision import EncoderSupervision
from .tables import Column

ONE_HOT_COVER = 0.9  # the share of rows that a few categories must hold to stand for them all
MIN_RECURRING = 0.25  # the share of rows whose category must also occur in another fold
MOST_RATES = 8  # with more classes, their rates would crowd the other columns out of the gate


@dataclass(frozen=True)
class Categories:
    """One column, read."""

    keys: list[str]
    rows: np.ndarray  # each row's index in `keys`

    @classmethod
    def of(cls, column: Column) -> "Categories":
        texts, rows = column.texts
        index: dict[str, int] = {}
        merged = [index.setdefault(category_key(text), len(index)) for text in texts]
        return cls(list(index), np.array(merged, dtype=int)[rows])

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.rows)

    def common(self) -> list[int]:
        """The few most common categories, in an order that the rows' order does not change."""
        counts = self.counts
        frequent = np.flatnonzero(counts >= MIN_ROWS).tolist()
        return sorted(frequent, key=lambda i: (-counts[i], self.keys[i]))[:FEW_VALUES]

    def suits_averages(self, folds: np.ndarray) -> bool:
        """Whether there are too many for one-hot, and other folds can tell about a row's."""
        counts = self.counts
        if len(counts) <= FEW_VALUES or counts[self.common()].sum() >= ONE_HOT_COVER * counts.sum():
            return False
        cells = self.rows * (folds.max() + 1) + folds
        return bool(np.mean(np.bincount(cells)[cells] < counts[self.rows]) >= MIN_RECURRING)

    def why_useless(self, folds: np.ndarray) -> str | None:
        if len(self.keys) == 1:
            return "it is empty" if self.keys == [MISSING] else "it is constant"
        if self.suits_averages(folds):
            return None
        if not self.common():
            return f"none of its values occurs {MIN_ROWS} times, as in IDs and free text"
        counts = self.counts
        others = np.delete(counts, self.common())
        if others[others >= MIN_ROWS].sum() > (1 - ONE_HOT_COVER) * counts.sum():
            return (
                "each of its many values stays within one fold, as a subject's ID does (if such "
                "rows do not belong together, let cv shuffle them)"
            )
        return None


@dataclass(frozen=True)
class CategoryCode:
    index: dict[str, int]  # the row of `table` for each category of the fit
    table: np.ndarray  # its last row is zeros, for a category that is unknown or rare
    description: str

    def apply(self, column: Column) -> np.ndarray:
        found = Categories.of(column)
        entries = np.array([self.index.get(key, -1) for key in found.keys], dtype=int)
        unmatched = (entries < 0)[found.rows]
        lone_gaps = found.keys == [MISSING] and len(found.rows) < MIN_ROWS
        if unmatched.mean() > 0.5 and not lone_gaps:
            warnings.warn(
                f"Most rows of column {column.name!r} match no category of the fit, so the gate "
                f"cannot use them: it has {found.keys[entries.argmin()]!r}, and the fit had "
                f"{list(self.index)[:3]}. Spell them alike, or leave it out of gate_features.",
                stacklevel=2,
            )
        return self.table[entries[found.rows]]


def learn_categories(
    found: Categories, supervision: EncoderSupervision
) -> tuple[CategoryCode, np.ndarray]:
    """The code for new rows, and the encoding of the rows of the fit."""
    count = len(found.keys)
    if found.suits_averages(supervision.folds):
        outcomes = _outcomes(supervision)
        # No row may see its own label, nor those of the rows that belong with it.
        encoded = np.zeros_like(outcomes)
        for fold in np.unique(supervision.folds):
            held = supervision.folds == fold
            encoded[held] = _averages(found.rows[~held], outcomes[~held], count)[found.rows[held]]
        table = np.vstack([_averages(found.rows, outcomes, count), np.zeros(outcomes.shape[1])])
        index = {key: row for row, key in enumerate(found.keys)}
        description = f"{count} categories, by each one's labels and the models' record in it"
        return CategoryCode(index, table, description), encoded

    common = found.common()
    entries = np.full(count, len(common))
    entries[common] = np.arange(len(common))
    table = np.eye(len(common) + 1, len(common))
    description = f"{count} categories, one-hot"
    if len(common) < count:
        description += f" for the {len(common)} most common"
    index = dict(zip(found.keys, entries.tolist(), strict=True))
    return CategoryCode(index, table, description), table[entries[found.rows]]


def _outcomes(supervision: EncoderSupervision) -> np.ndarray:
    """For each row: its target, how each model did beside the others, and what they all missed."""
    targets, hits = supervision.targets(np.arange(len(supervision.labels))), supervision.hits()
    commonest = np.sort(np.argsort(-targets.sum(0), kind="stable")[:MOST_RATES])
    if hits.shape[1] > 1:
        hits = hits - hits.mean(1, keepdims=True)
    return np.hstack([targets[:, commonest], hits, supervision.residuals()[:, :MOST_RATES]])


def _averages(rows: np.ndarray, outcomes: np.ndarray, count: int) -> np.ndarray:
    """Each category's mean outcomes (count, outcomes) less the overall mean, shrunk if rare."""
    averages = []
    for outcome in outcomes.T:
        # A fixed prior: "auto" does not shrink a category whose few rows happen to agree.
        encoder = TargetEncoder([np.arange(count)], "continuous", smooth=float(MIN_ROWS))
        encoder.set_output(transform="default").fit(rows[:, None], outcome)
        averages.append(encoder.encodings_[0] - encoder.target_mean_)
    return np.column_stack(averages)
