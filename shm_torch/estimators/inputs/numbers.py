"""Encode the columns that hold numbers or dates, all at once."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from ...gaps import fill_gaps, learn_fill
from .spellings import MISSING, PLACEHOLDERS, Parsed, read_dates, read_numbers
from .tables import Column

MIN_ROWS = 5  # a gap or a category that is rarer tells the gate nothing
FEW_VALUES = 16  # so few can have a column each
READABLE = 0.8  # the share of a text column that must be numbers, or dates, for it to be so
HUGE = 1e50  # the head refuses larger numbers, which in data only ever stand for a gap
FAR = 100  # times a column's range, beyond it: the head has long dropped its gates there
TRIAL_TEXTS = 50  # are read first, which spares reading all of a column of words


@dataclass(frozen=True)
class Spelling:
    """What a column held at the fit, and so how to read it if it arrives as text."""

    dates: bool = False
    style: str | None = None  # of `Parsed`, if it was text


@dataclass(frozen=True)
class Numbers:
    """One column, read."""

    values: np.ndarray
    spelling: Spelling
    unreadable: int = 0  # rows that hold something else, and count as missing
    ambiguous: str | None = None

    def describe(self) -> str:
        words = "dates" if self.spelling.dates else "numbers"
        if (style := self.spelling.style) is not None:
            words += " read from text" + (" with a decimal comma" if style == "," else "")
        if self.unreadable:
            words += f" ({self.unreadable} unreadable, taken as missing)"
        return words

    def warn_if_ambiguous(self, name: object) -> None:
        if self.ambiguous is None:
            return
        style = self.spelling.style
        taken = f"with the {style}" if self.spelling.dates else f"with {style!r} as decimal mark"
        warnings.warn(
            f"Column {name!r} is ambiguous: the gate reads {self.ambiguous!r} {taken}. Convert the "
            f"column to {'dates' if self.spelling.dates else 'numbers'}, or leave it out of "
            "gate_features.",
            stacklevel=2,
        )


def as_numbers(column: Column) -> Numbers | None:
    """The column as numbers or dates, unless it is better taken as categories."""
    if column.dtype in ("number", "date"):
        values = np.where(_known(column.values), column.values, np.nan)
        return Numbers(values, Spelling(dates=column.dtype == "date"))
    texts, rows = column.texts
    counts = np.bincount(rows)
    filled = np.array([text not in PLACEHOLDERS for text in texts])
    trial = [text for text in texts if text not in PLACEHOLDERS][:TRIAL_TEXTS]
    for dates, read in ((False, read_numbers), (True, read_dates)):
        if not trial or np.isnan(read(trial).values).mean() > 0.5:
            continue
        reading = read(texts)
        unread = filled & np.isnan(reading.values)
        if len(texts) <= FEW_VALUES:  # as in 1, 2, 3, "more"
            fits = counts[unread].max(initial=0) < MIN_ROWS
        else:  # one word, however common, stands for a gap
            fits = unread.sum() <= 1 or counts[unread].sum() <= (1 - READABLE) * counts @ filled
        if fits and (dates or not _are_codes(column, reading)):
            return _from_reading(column, reading, dates)
    return None


def read_again(column: Column, spelling: Spelling) -> Numbers:
    """A column that held numbers or dates at the fit, whatever its dtype is now."""
    if column.dtype in ("text", "category"):
        read = read_dates if spelling.dates else read_numbers
        return _from_reading(column, read(column.texts[0], spelling.style), spelling.dates)
    if spelling.dates == (column.dtype == "date"):
        return Numbers(column.values, spelling)
    gaps = np.full(len(column.values), np.nan)
    return Numbers(gaps, spelling, int(np.isfinite(column.values).sum()))


def _known(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < HUGE


def _from_reading(column: Column, reading: Parsed, dates: bool) -> Numbers:
    texts, rows = column.texts
    unreadable = np.isnan(reading.values) & np.array([text != MISSING for text in texts])
    spelling = Spelling(dates, reading.style)
    return Numbers(reading.values[rows], spelling, int(unreadable[rows].sum()), reading.ambiguous)


def _are_codes(column: Column, reading: Parsed) -> bool:
    """Whether digits name things, as in a postcode, and do not measure them."""
    texts = column.texts[0]
    if column.dtype == "category":
        return len(texts) <= FEW_VALUES or not (reading.values % 1 > 0).any()
    return any(len(text) > 2 and text.isdigit() and text[0] == "0" for text in texts)


@dataclass(frozen=True)
class Ranges:
    """Holds numbers within sight of the range that they had, and fills and flags their gaps."""

    low: np.ndarray
    high: np.ndarray
    fill: np.ndarray
    flagged: np.ndarray  # the columns that get a second one, which marks the gaps

    @classmethod
    def learn(cls, values: np.ndarray) -> Self:
        """From (N, m), in which each column has a finite value."""
        known = _known(values)
        low = values.min(0, where=known, initial=np.inf)
        high = values.max(0, where=known, initial=-np.inf)
        low, high = low - FAR * (high - low), high + FAR * (high - low)
        medians, flagged = learn_fill(torch.from_numpy(np.where(known, values, np.nan)))
        return cls(low, high, medians.numpy(), flagged.numpy())

    def apply(self, values: np.ndarray) -> np.ndarray:
        known = _known(values)
        within = np.where(known, values.clip(self.low, self.high), np.nan)
        parts = within, self.fill.copy(), self.flagged.copy()  # a saved array may be read-only
        return fill_gaps(*map(torch.from_numpy, parts)).numpy()


def why_useless(values: np.ndarray) -> dict[int, str]:
    """The columns of (N, m) that tell no rows apart."""
    known = _known(values)
    low = values.min(0, where=known, initial=np.inf)
    high = values.max(0, where=known, initial=-np.inf)
    constant = (low == high) & ((~known).sum(0) < MIN_ROWS)
    reasons = dict.fromkeys(np.flatnonzero(constant).tolist(), "it is constant")
    return reasons | dict.fromkeys(np.flatnonzero(low > high).tolist(), "it is empty")
