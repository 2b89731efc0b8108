"""Forecasters that learn as outcomes arrive, and the loop that keeps the future from them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from published_data import Rows
from published_peers import mean
from scipy.optimize import nnls


class Schedule(NamedTuple):
    start: int  # the first time that is forecast
    step: int  # between updates
    window: int = 0  # of rolling least squares
    half_life: float = 0  # of a group's recent bias


def periods(rows: Rows, schedule: Schedule) -> Iterator[tuple[Rows, Rows]]:
    """For each period, the rows whose outcomes have just become known, and the rows to forecast."""
    learnt = -np.inf
    for now in range(schedule.start, rows.time.max() + 1, schedule.step):
        due = (now <= rows.time) & (rows.time < now + schedule.step)
        if due.any():
            yield rows[(learnt < rows.known) & (rows.known <= now)], rows[due]
            learnt = now


def from_history(
    forecast: Callable[[Rows, Rows, Schedule], np.ndarray], rows: Rows, schedule: Schedule
) -> np.ndarray:
    """The forecasts of a method that starts afresh from all known outcomes in each period."""
    dues = (due for _, due in periods(rows, schedule))
    return np.concatenate(
        [forecast(rows[rows.known <= due.time.min()], due, schedule) for due in dues]
    )


def rolling_nnls(past: Rows, due: Rows, schedule: Schedule) -> np.ndarray:
    recent = past[past.known > past.known.max() - schedule.window]
    return due.scores @ nnls(recent.scores, recent.target, maxiter=1000)[0]


def mean_plus_bias(past: Rows, due: Rows, schedule: Schedule) -> np.ndarray:
    """The mean, plus its recent error in the row's group, shrunk by one row without error."""
    weight = 0.5 ** ((past.known.max() - past.known) / schedule.half_life)
    size = max(past.group.max(), due.group.max()) + 1
    errors = np.bincount(past.group, weight * (past.target - mean(past)), size)
    return mean(due) + (errors / (np.bincount(past.group, weight, size) + 1))[due.group]


def mlpol(rows: Rows, schedule: Schedule) -> np.ndarray:
    """The polynomially weighted average with a rate for each model, on the gradient of the absolute
    loss (Gaillard, Stoltz and van Erven, 2014). It learns after every time step."""
    regret, squares = np.zeros((2, rows.scores.shape[1]))
    forecasts = np.empty(len(rows))
    for now in np.arange(rows.time.max() + 1):
        arrived = rows.known == now
        if arrived.any():
            slope = np.sign(forecasts[arrived] - rows.target[arrived])
            latest = slope @ (forecasts[arrived, None] - rows.scores[arrived])
            regret, squares = regret + latest, squares + latest**2
        weights = regret.clip(0) / (1 + squares) if (regret > 0).any() else np.ones_like(regret)
        forecasts[rows.time == now] = rows.scores[rows.time == now] @ weights / weights.sum()
    return forecasts[rows.time >= schedule.start]
