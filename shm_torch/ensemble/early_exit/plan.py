"""What the fit decides about early exit. It is saved as JSON.

A *step* is the number of a model, or `GATE` for the gate's features.
"""

from dataclasses import dataclass, field, replace
from typing import Any

GATE = -1


@dataclass(frozen=True)
class Correction:
    """See `correction.py`."""

    directions: list[list[float]]  # (D, K * seen)
    weights: list[list[float]]  # (D + 1, K)


@dataclass(frozen=True)
class Estimate:
    """How to tell the full ensemble's logits from some of the models. See `stages.py`."""

    seen: list[int]  # the models that have run
    mixture: list[list[float]]  # (seen + 1, Z): what stands in for each model's probabilities
    shares: list[float]  # of the head's logits, then of two transforms of each seen model
    shift: list[float]  # (K): what the gate adds on average, if it has not run; else empty
    correction: Correction | None = None


@dataclass(frozen=True)
class Stage:
    steps: list[int]  # what runs on the rows that reach it
    estimate: Estimate | None  # None once every step has run
    bar: float  # a row stops if its likeliest class leads by this, in logits
    reach: float  # the share of all held-out rows that came this far


@dataclass(frozen=True)
class Plan:
    promise: float  # the value of early_exit
    routes: list[list[Stage]]  # empty if every model has to run
    notes: list[str] = field(default_factory=list)  # why that is, or what the plan cannot promise
    router: list[list[float]] = field(default_factory=list)  # (Z + 1, routes), if there are several
    centre: list[float] = field(default_factory=list)  # stands in for the gate's features
    costs: list[float] = field(default_factory=list)  # of each model, and last of the gate
    changed: float = 0.0  # the share of labels that it is expected to change
    ignorant: list[int] = field(default_factory=list)  # the models that seem to know nothing
    double: bool = False  # whether the outputs of all models together were float64

    def reach(self, step: int) -> float:
        """The share of rows that a step runs on."""
        if not self.routes or (self.router and step == GATE):
            return 1.0
        return sum((s.reach for route in self.routes for s in route if step in s.steps), 0.0)

    def work(self, with_gate: bool = True) -> float:
        """The expected cost, as a share of the full ensemble's."""
        steps = range(GATE if with_gate else 0, len(self.costs) - 1)
        full = sum(self.costs[step] for step in steps)
        return sum(self.costs[step] * self.reach(step) for step in steps) / full

    @staticmethod
    def from_json(saved: dict[str, Any] | None) -> "Plan | None":
        def stage(entry: dict[str, Any]) -> Stage:
            if estimate := entry["estimate"]:
                correction = Correction(**estimate["correction"])
                estimate = Estimate(**estimate | {"correction": correction})
            return Stage(**entry | {"estimate": estimate})

        if saved is None:
            return None
        return replace(Plan(**saved), routes=[[*map(stage, route)] for route in saved["routes"]])
