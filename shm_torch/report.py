"""A fit's results on held-out rows, as a table that prints."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

WIDTH = 100
NAME = "name"  # the first column: the models, then "mean" and "stack"
MEDIAN, MEAN, STACK = "median", "mean", "stack"
TASKS_EARN, ANSWERED = "tasks earn", "answered"
SHARES = (
    "accuracy",
    "share",
    "cost",
    "rows",
    TASKS_EARN,
    ANSWERED,
)  # columns that print in percent


class Report(dict[str, list[Any]]):
    """Columns of equal length, so that `pandas.DataFrame(report)` takes it, and `notes` on them.
    None marks a cell that does not apply."""

    def __init__(self, columns: Mapping[str, list[Any]] | None = None, notes: Iterable[str] = ()):
        super().__init__({title: list(cells) for title, cells in (columns or {}).items()})
        self.notes = list(notes)

    def with_column(self, title: str, cells: Mapping[str, Any]) -> "Report":
        """A copy with one more column, whose cells are given under the rows' names."""
        return Report({**self, title: [cells.get(name) for name in self[NAME]]}, self.notes)

    def with_notes(self, *notes: str) -> "Report":
        return Report(self, [*self.notes, *notes])

    def to_json(self) -> list[Any]:
        """Pairs, as a header sorts the keys of a dict."""
        return [list(self.items()), self.notes]

    @classmethod
    def from_json(cls, saved: list[Any]) -> "Report":
        columns, notes = saved
        return cls(dict(columns), notes)

    def __repr__(self) -> str:
        columns = [_aligned(title, cells) for title, cells in self.items()]
        table = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return "\n".join([*table, "", *(textwrap.fill(note, WIDTH) for note in self.notes)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """A notebook would show a dict."""
        printer.text(repr(self))


def _aligned(title: str, cells: list[Any]) -> list[str]:
    """Words to the left, and numbers to the right."""
    texts = ["" if title == NAME else title, *(_text(title, cell) for cell in cells)]
    width = max(map(len, texts))
    words = any(isinstance(cell, str) for cell in cells)
    return [text.ljust(width) if words else text.rjust(width) for text in texts]


def _text(title: str, cell: Any) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    if title in SHARES or title.startswith("coverage"):
        return f"{cell:.1%}"
    return f"{cell:.4f}" if cell == 0 or 0.01 <= abs(cell) < 100 else f"{cell:.5g}"
