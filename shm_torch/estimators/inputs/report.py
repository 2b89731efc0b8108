"""What became of each column of X."""

from typing import Any

LEFT_OUT = "left out: "
MOST_LINES = 200  # printed; the rest is counted
MOST_NAMES = 12  # in a sentence


class GateReport(dict[Any, str]):
    """For each column its encoding, or "left out: " and the reason. It prints as a table."""

    @property
    def used(self) -> list[Any]:
        """The columns that gate the head."""
        return [name for name, fate in self.items() if not fate.startswith(LEFT_OUT)]

    def summary(self) -> str:
        used = self.used
        if not used:
            return "No column of X gates the models."
        if list(self) == ["X"]:
            return f"The gate reads X ({self['X']})."
        names = ", ".join(map(str, used[:MOST_NAMES]))
        more = f" and {len(used) - MOST_NAMES} more" if len(used) > MOST_NAMES else ""
        others = f" gate_report_ says why not the other {len(self) - len(used)}."
        return f"The gate reads the columns {names}{more}." + others * (len(used) < len(self))

    def __repr__(self) -> str:
        shown = list(self.items())[:MOST_LINES]
        width = max((len(str(name)) for name, _ in shown), default=0)
        lines = [f"{name!s:{width}}  {fate}" for name, fate in shown]
        if len(self) > len(shown):
            lines.append(f"... and {len(self) - len(shown)} more: look them up by name")
        if not self.used:
            lines.append("The gate can use nothing, so the head is ungated.")
        return "\n".join(lines)
