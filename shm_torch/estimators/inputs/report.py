"""What became of each column of X."""

from typing import Any

LEFT_OUT = "left out: "
MOST_LINES = 200  # printed; the rest is counted


class GateReport(dict[Any, str]):
    """For each column its encoding, or "left out: " and the reason. It prints as a table."""

    @property
    def used(self) -> list[Any]:
        """The columns that gate the head."""
        return [name for name, fate in self.items() if not fate.startswith(LEFT_OUT)]

    def __repr__(self) -> str:
        shown = list(self.items())[:MOST_LINES]
        width = max((len(str(name)) for name, _ in shown), default=0)
        lines = [f"{name!s:{width}}  {fate}" for name, fate in shown]
        if len(self) > len(shown):
            lines.append(f"... and {len(self) - len(shown)} more: look them up by name")
        if not self.used:
            lines.append("The gate can use nothing, so the head is ungated.")
        return "\n".join(lines)
