"""The settings that the search tries."""

from dataclasses import dataclass
from numbers import Real

GATES = ("auto", "linear", "rbf", "offset", "paper")

# (strength, C)
SETTINGS = {
    "none": [(0.0, 0.1)],
    "confidence": [(0.3, 0.3)],
    "linear": [(0.15, 0.3), (0.6, 1.0)],
    "rbf": [(0.15, 0.3), (0.6, 1.0)],
    "offset": [(1.0, 1.0), (1.0, 30.0)],
    "paper": [(1.0, 1.0), (1.0, 30.0), (1.0, 1000.0)],  # the paper's G shrinks like 1 / N
}


@dataclass(frozen=True)
class Candidate:
    gate: str
    gate_strength: float
    C: float

    @property
    def features(self) -> str:
        """The gate whose features it needs."""
        return self.gate if self.gate_strength else "none"


def check_options(C: object, gate: object, gate_strength: object) -> None:
    if not isinstance(gate, str) or gate not in GATES:
        raise ValueError(f"gate must be one of {GATES}, but is {gate!r}.")
    if not (float(C) > 0 if isinstance(C, Real) else _is_auto(C)):
        raise ValueError(f"C must be 'auto' or a number > 0, but is {C!r}.")
    strength = gate_strength
    if not (
        0 <= float(strength) < float("inf") if isinstance(strength, Real) else _is_auto(strength)
    ):
        raise ValueError(f"gate_strength must be 'auto' or a number >= 0, but is {strength!r}.")


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def grid(C: float | str, gate: str, strength: float | str, has_x: bool) -> list[Candidate]:
    """The candidates, with what the user has set in the place of each "auto"."""
    if gate == "paper" and not has_x:
        raise ValueError("gate='paper' needs raw inputs that vary. Pass x, or use another gate.")
    if gate == "auto":
        gates = ["confidence", "linear", "rbf", "offset"] if has_x else ["confidence"]
    else:
        gates = [gate] if has_x else []
    if gate != "paper" and (strength == 0 or not gates):
        gates = ["none"]
    elif gate != "paper" and strength == "auto":
        gates = ["none", *gates]

    found = []
    for name in gates:
        for usual_strength, usual_C in SETTINGS[name]:
            fixed = isinstance(strength, str) or name in ("none", "paper")
            shown = name if name != "none" else "linear" if gate == "auto" else gate
            cost = usual_C if isinstance(C, str) else C
            found.append(
                Candidate(shown, usual_strength if fixed else float(strength), float(cost))
            )
    return list(dict.fromkeys(found))
