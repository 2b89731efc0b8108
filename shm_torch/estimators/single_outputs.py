"""Read a model that gives one number for several classes: its predicted label, or an estimate."""

from dataclasses import dataclass
from typing import Self
from warnings import catch_warnings

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from ..estimator_outputs import votes

MOSTLY = 0.95  # the share of a column that must be labels: a model may know a class that y lacks
CURVE_C = 100.0  # of the logistic fit to a standardised estimate: almost unpenalised
ONE_ORDER = 0.9  # the share of the differences between classes that one direction must hold


@dataclass(frozen=True)
class Votes:
    """A predicted label is a vote for its class. A value between two labels splits its vote."""

    labels: np.ndarray  # the number that stands for each class

    def apply(self, column: np.ndarray) -> np.ndarray:
        order = np.argsort(self.labels)
        places = np.interp(column, self.labels[order], np.arange(len(order)))
        return votes(places[:, None], len(order))[:, order.argsort()]

    def likelihood(self, column: np.ndarray, y: np.ndarray) -> float:
        """The log-likelihood of y, if a wrong vote says nothing of the right class."""
        voted, prior = self.apply(column).argmax(1), np.bincount(y, minlength=len(self.labels))
        right = voted == y
        of_wrong = (1 - right.mean()) * prior[y] / (len(y) - prior[voted])
        return np.log(np.where(right, right.mean(), of_wrong)).sum()


@dataclass(frozen=True)
class Curves:
    """Each class's probability as a logistic function of an estimate, whatever its scale."""

    slopes: np.ndarray
    intercepts: np.ndarray

    @classmethod
    def learn(cls, column: np.ndarray, y: np.ndarray, count: int) -> Self:
        centre, unit = column.mean(), column.std() or 1.0
        # One more row of each class, at the centre, so that none is ever ruled out.
        z, y = np.r_[(column - centre) / unit, np.zeros(count)], np.r_[y, np.arange(count)]
        weight = np.r_[np.ones(len(column)), np.full(count, 1 / count)]
        model = LogisticRegression(C=CURVE_C, max_iter=1000)
        with catch_warnings(action="ignore", category=ConvergenceWarning):  # any curves will do
            model.fit(z[:, None], y, weight)
        slopes = model.coef_[:, 0] / unit
        return cls(slopes, model.intercept_ - slopes * centre)

    def apply(self, column: np.ndarray) -> np.ndarray:
        return softmax(column[:, None] * self.slopes + self.intercepts, 1)

    def likelihood(self, column: np.ndarray, y: np.ndarray) -> float:
        """The log-likelihood of y, less what as many free slopes would gain by chance."""
        logs = log_softmax(column[:, None] * self.slopes + self.intercepts, 1)
        return logs[np.arange(len(y)), y].sum() - len(self.slopes)


Reader = Votes | Curves


def learn_reader(column: np.ndarray, y: np.ndarray, classes: np.ndarray) -> Reader:
    """Labels are votes, unless the classes prove to have an order: then near misses tell too."""
    column, y = _answered(column, y)
    if not len(y):
        return Votes(_spellings(classes)[0])
    curves, found = Curves.learn(column, y, len(classes)), find_votes(column, y, classes)
    if found is None or curves.likelihood(column, y) > found.likelihood(column, y):
        return curves
    return found


def find_votes(column: np.ndarray, y: np.ndarray, classes: np.ndarray) -> Votes | None:
    """If the column holds the labels or their indices, and they agree with y beyond chance."""
    column, y = _answered(column, y)
    if not len(y):
        return None

    def agreement(labels: np.ndarray) -> float:
        by_chance = np.bincount(y, minlength=len(labels)) @ (column == labels[:, None]).mean(1)
        return np.sum(column == labels[y]) - by_chance

    held = [labels for labels in _spellings(classes) if np.isin(column, labels).mean() >= MOSTLY]
    best = max(held, key=agreement, default=None)
    return None if best is None or agreement(best) <= 0 else Votes(best)


def are_estimates(columns: np.ndarray, y: np.ndarray, classes: np.ndarray) -> bool:
    """Whether the columns (N, m) all line the classes up alike, as estimates of one quantity do.

    One column does so in any case. It must predict the labels better than their mean does.
    """
    if columns.shape[1] == 1:
        column, y = _answered(columns[:, 0], y)
        scales = (labels[y] for labels in _spellings(classes) if len(y))
        return any(np.square(column - truth).mean() < truth.var() for truth in scales)
    known = np.ma.masked_invalid(columns)
    z = ((known - known.mean(0)) / known.std(0)).filled(0)
    sums = np.column_stack([np.bincount(y, column) for column in z.T])
    energy = np.square(np.linalg.svd(sums / np.sqrt(np.bincount(y).clip(1))[:, None])[1])
    return bool(energy[0] > ONE_ORDER * energy.sum())


def _answered(column: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return column[~np.isnan(column)], y[~np.isnan(column)]


def _spellings(classes: np.ndarray) -> list[np.ndarray]:
    """The numbers that may stand for the classes: their labels, or their indices."""
    indices = np.arange(len(classes), dtype=float)
    try:
        return [classes.astype(float), indices]
    except (TypeError, ValueError):
        return [indices]
