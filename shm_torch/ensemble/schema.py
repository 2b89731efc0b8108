"""What a fit learns about the data, beside the head's weights. It is saved as JSON."""

from dataclasses import dataclass, field
from typing import Any

from .gate import GatePlan, Part
from .inputs import Form
from .layout import Layout


@dataclass(frozen=True)
class Schema:
    """The defaults are those of a lone tensor x under the plain layer, as in format 1."""

    classes: list[Any] = field(default_factory=list)  # empty before a fit
    kinds: list[Any] = field(default_factory=list)  # of each model's output
    form: Form = field(default_factory=Form)
    gate: GatePlan = field(default_factory=GatePlan)
    layout: Layout = field(default_factory=Layout)
    columns: int = 0  # of each model's output, as the "auto" head gets it
    orders: dict[str, list[int]] = field(default_factory=dict)  # where a model's classes differ

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Schema":
        gate = saved.get("gate", {"parts": []})
        return Schema(
            saved["classes"],
            saved["kinds"],
            Form(**saved.get("form", {})),
            GatePlan(**gate | {"parts": [Part(**part) for part in gate["parts"]]}),
            Layout(**saved.get("layout", {})),
            saved.get("columns", 0),
            saved.get("orders", {}),
        )
