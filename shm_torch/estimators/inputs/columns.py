"""Encode a table: decide each column's fate at the fit, and hold new rows to it."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .categories import Categories, CategoryCode, learn_categories
from .leaks import Suspects, find_leaks
from .numbers import Numbers, Ranges, Spelling, as_numbers, read_again, why_useless
from .report import LEFT_OUT
from .supervision import EncoderSupervision
from .tables import Table


@dataclass(frozen=True)
class ReadTable:
    """Some columns of a table, each read as numbers or as categories."""

    found: dict[int, Numbers | Categories]  # by position
    rows: int

    @classmethod
    def of(cls, table: Table, positions: list[int]) -> Self:
        columns = {position: table.column(position) for position in positions}
        return cls({p: as_numbers(c) or Categories.of(c) for p, c in columns.items()}, table.rows)

    def numbers(self) -> dict[int, Numbers]:
        return {p: each for p, each in self.found.items() if isinstance(each, Numbers)}

    def categories(self) -> dict[int, Categories]:
        return {p: each for p, each in self.found.items() if isinstance(each, Categories)}

    def matrix(self) -> np.ndarray:
        """(N, columns), with each category as its number."""
        parts = [v.values if isinstance(v, Numbers) else v.rows for v in self.found.values()]
        return np.array(parts, dtype=float).reshape(len(parts), self.rows).T

    def only(self, positions: Any) -> "ReadTable":
        return ReadTable({p: each for p, each in self.found.items() if p in positions}, self.rows)


@dataclass(frozen=True)
class TableCode:
    """Gives the numbers, then the flags of their gaps, then the categories."""

    names: list[Any]  # of all the table's columns
    has_names: bool
    numbers: dict[int, Spelling]  # by position
    ranges: Ranges
    categories: dict[int, CategoryCode]

    def apply(self, table: Table) -> np.ndarray:
        places = self._locate(table)
        if places is None and table.floats is not None and self._plain:
            whole = len(self.numbers) == len(self.names)
            return self.ranges.apply(table.floats if whole else table.floats[:, list(self.numbers)])
        if places is None:
            places = {position: position for position in (*self.numbers, *self.categories)}

        values = np.full((table.rows, len(self.numbers)), np.nan)
        for index, (position, spelling) in enumerate(self.numbers.items()):
            if position in places:
                values[:, index] = _read_numbers(table, places[position], spelling)
        blocks = [self.ranges.apply(values)]
        for position, code in self.categories.items():
            if position in places:
                blocks.append(code.apply(table.column(places[position])))
            else:
                blocks.append(np.zeros((table.rows, code.table.shape[1])))
        return np.hstack(blocks)

    @property
    def _plain(self) -> bool:
        return not self.categories and not any(each.dates for each in self.numbers.values())

    def _locate(self, table: Table) -> dict[int, int] | None:
        """Where each column in use now stands, or None if they all stand where they stood."""
        by_name = self.has_names and table.has_names
        if table.names == self.names or (not by_name and len(table.names) == len(self.names)):
            return None
        now = {name: place for place, name in enumerate(table.names)} if by_name else {}
        used = sorted((*self.numbers, *self.categories))
        if absent := [self.names[position] for position in used if self.names[position] not in now]:
            warnings.warn(
                f"The gate cannot find the columns {absent[:10]} in X, and takes them as missing. "
                "Pass the columns of the fit, or fit with gate_features that leave these out.",
                stacklevel=2,
            )
        return {p: now[self.names[p]] for p in used if self.names[p] in now}


def learn_table(
    table: Table, positions: list[int], chosen: bool, supervision: EncoderSupervision
) -> tuple[TableCode, np.ndarray, dict[int, str]]:
    """The code, the encoded rows, and the fate of each column that was considered.

    If the user has `chosen` the positions, their columns are not suspected of leaking.
    """
    read = ReadTable.of(table, sorted(positions))
    reasons = _useless(read, supervision)
    read = read.only(read.found.keys() - reasons.keys())
    if not chosen:
        positions = list(read.found)
        categorical = np.isin(positions, list(read.categories()))
        names = [table.names[position] for position in positions]
        reasons |= find_leaks(Suspects(names, positions, read.matrix(), categorical), supervision)
        read = read.only(read.found.keys() - reasons.keys())
    fates = {position: LEFT_OUT + reason for position, reason in reasons.items()}

    numbers = read.numbers()
    values = read.only(numbers).matrix()
    ranges = Ranges.learn(values)
    for index, (position, found) in enumerate(numbers.items()):
        found.warn_if_ambiguous(table.names[position])
        fates[position] = found.describe() + (", gaps flagged" if index in ranges.flagged else "")
    blocks, codes = [ranges.apply(values)], {}
    for position, categories in read.categories().items():
        codes[position], block = learn_categories(categories, supervision)
        fates[position] = codes[position].description
        blocks.append(block)
    spellings = {position: found.spelling for position, found in numbers.items()}
    code = TableCode(table.names, table.has_names, spellings, ranges, codes)
    return code, np.hstack(blocks), fates


def plain_code(x: np.ndarray) -> TableCode:
    """For a matrix that is encoded already: keeps every column, in the range that it has."""
    positions = list(range(x.shape[1]))
    return TableCode(positions, False, dict.fromkeys(positions, Spelling()), Ranges.learn(x), {})


def _useless(read: ReadTable, supervision: EncoderSupervision) -> dict[int, str]:
    numbers = list(read.numbers())
    reasons = {numbers[j]: why for j, why in why_useless(read.only({*numbers}).matrix()).items()}
    for position, categories in read.categories().items():
        if why := categories.why_useless(supervision.folds):
            reasons[position] = why
    return reasons


def _read_numbers(table: Table, place: int, spelling: Spelling) -> np.ndarray:
    found, name = read_again(table.column(place), spelling), table.names[place]
    found.warn_if_ambiguous(name)
    if found.unreadable > table.rows / 2:
        held = "dates" if spelling.dates else "numbers"
        warnings.warn(
            f"Column {name!r} held {held} at the fit, but most of its rows do not now, so the gate "
            "takes them as missing. Convert the column, or leave it out of gate_features.",
            stacklevel=2,
        )
    return found.values
