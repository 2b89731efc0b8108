"""What a fit learns about the data, beside the head's weights. It is saved as JSON."""

from dataclasses import dataclass, field, fields
from typing import Any

from .early_exit.plan import Plan
from .gate.plan import GatePlan, Part
from .inputs.forms import Form
from .layout import Layout


@dataclass(frozen=True)
class Schema:
    """The defaults are those of a lone tensor x under the plain layer, as in format 1."""

    classes: list[Any] = field(default_factory=list)  # empty before a fit, and for regression
    kinds: list[Any] = field(default_factory=list)  # of each model's output; empty before a fit
    names: list[str] = field(default_factory=list)  # of the fit's models; empty before format 4
    unused: list[str] = field(default_factory=list)  # those that are dropped, or failed in the fit
    form: Form = field(default_factory=Form)
    gate: GatePlan = field(default_factory=GatePlan)
    layout: Layout = field(default_factory=Layout)
    columns: int = 0  # of each model's output, as a self-tuning head gets it
    # For each model whose columns are not simply the classes: the columns of each class.
    orders: dict[str, list[list[int]]] = field(default_factory=dict)
    matches: dict[str, str] = field(default_factory=dict)  # how each model's were found
    notes: list[str] = field(default_factory=list)  # on that, for the report
    asked: dict[str, list[str]] = field(default_factory=dict)  # of zero-shot models
    batch_size: int | None = None  # if the fit was given one
    largest_batch: int = 0  # that the models have taken in the fit
    exits: Plan | None = None  # under early_exit
    # What fills a gap in each of the gate's features, and which features have a flag for it.
    medians: list[float] = field(default_factory=list)
    flagged: list[int] = field(default_factory=list)
    allows_missing: bool = False  # the head has learnt what stands in for a model
    # A fit of formats 1 to 3 has 0 for a gap in x, reads integer outputs as float32, and overrides
    # a pipeline's truncation and activation.
    legacy: bool = True

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Schema":
        gate = saved.get("gate", {"parts": []})
        records = {
            "form": Form(**saved.get("form", {})),
            "gate": GatePlan(**gate | {"parts": [Part(**part) for part in gate["parts"]]}),
            "layout": Layout(**saved.get("layout", {})),
            "exits": Plan.from_json(saved.get("exits")),
        }
        return Schema(**_current(saved | records))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Schema(**_current(state))))


def _current(saved: dict[str, Any]) -> dict[str, Any]:
    """The fields among a header's entries. Format 2 has one column for each class."""
    orders = {
        name: [each if isinstance(each, list) else [each] for each in order]
        for name, order in saved.get("orders", {}).items()
    }
    names = [each.name for each in fields(Schema) if each.name in saved]
    return {name: saved[name] for name in names} | {"orders": orders}
