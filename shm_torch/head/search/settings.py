"""The settings that the search tries."""

import math
from dataclasses import dataclass
from numbers import Real

GATES = ("auto", "linear", "rbf", "offset", "paper", "monotone")

# Pairs of strength and C. Each gate starts with these.
SETTINGS = {
    "none": [(0.0, 0.1)],
    "confidence": [(0.3, 0.3)],
    "linear": [(0.3, 0.5)],
    "rbf": [(0.3, 0.5)],
    "offset": [(1.0, 1.0), (1.0, 300.0)],
    "paper": [(1.0, 1.0), (1.0, 30.0), (1.0, 1000.0)],  # the paper's G shrinks like 1 / N
}
BOLD = (0.8, 1.5)  # for the gate that did best with those


@dataclass(frozen=True)
class Setting:
    gate: str
    gate_strength: float
    C: float

    @property
    def features(self) -> str:
        """The gate whose features it needs."""
        return self.gate if self.gate_strength else "none"

    @property
    def ridge(self) -> float:
        """The L2 penalty that stands for it under a squared loss."""
        return 1 / (self.C * self.gate_strength**2)


@dataclass(frozen=True)
class Grid:
    """The user's options. What is set there takes the place of what the search would try."""

    C: float | str
    gate: str
    strength: float | str

    def check(self) -> None:
        if not isinstance(self.gate, str) or self.gate not in GATES:
            raise ValueError(f"gate must be one of {GATES}, but is {self.gate!r}.")
        if not (float(self.C) > 0 if isinstance(self.C, Real) else _is_auto(self.C)):
            raise ValueError(f"C must be 'auto' or a number > 0, but is {self.C!r}.")
        value = self.strength
        if not (0 <= float(value) < math.inf if isinstance(value, Real) else _is_auto(value)):
            raise ValueError(f"gate_strength must be 'auto' or a number >= 0, but is {value!r}.")

    def first(self, has_x: bool, few_classes: bool) -> list[Setting]:
        found = [
            self._setting(gate, *pair)
            for gate in self._gates(has_x, few_classes)
            for pair in SETTINGS[gate]
        ]
        return list(dict.fromkeys(found))

    def bolder(self, setting: Setting) -> Setting:
        return self._setting(setting.features, *BOLD)

    def _gates(self, has_x: bool, few_classes: bool) -> list[str]:
        if self.gate == "paper":
            if not has_x:
                raise ValueError("gate='paper' needs raw inputs that vary. Use another gate.")
            return ["paper"]
        if self.gate == "monotone":
            return ["none"]
        if self.gate != "auto":
            gates = [self.gate] if has_x else []
        elif has_x:  # an offset has coefficients for each class, which many classes cannot afford
            gates = ["confidence", "linear", "rbf", *(["offset"] if few_classes else [])]
        else:
            gates = ["confidence"]
        if self.strength == 0 or not gates:
            return ["none"]
        return ["none", *gates] if _is_auto(self.strength) else gates

    def _setting(self, gate: str, strength: float, C: float) -> Setting:
        C = C if _is_auto(self.C) else float(self.C)
        if gate == "none":  # any gate at strength 0
            return Setting("linear" if self.gate == "auto" else self.gate, 0.0, C)
        searched = gate == "paper" or _is_auto(self.strength)
        return Setting(gate, strength if searched else float(self.strength), C)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
