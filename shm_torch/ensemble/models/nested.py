"""An `SHMEnsemble` among the base models."""

from typing import Any

from ..inputs import forms
from ..inputs.frames import NumericFrame
from .adapter import Adapter, restore_entries


class Nested(Adapter):
    """It reads x by its own rules, and gives each of its models their device and dtype."""

    def run(self, x: Any) -> Any:
        return self.model(
            forms.map_leaves(lambda p: p.frame if isinstance(p, NumericFrame) else p, x)
        )

    @property
    def most_rows(self) -> int:
        return self.model._pool({}).most_rows()

    def reads(self, x: dict[str, Any]) -> list[str]:
        unread = self.model._pool({}).unread_keys(x)
        return [key for key in x if key not in unread]

    def with_entries(self, x: Any, aside: dict[str, Any], whole: Any) -> Any:
        return restore_entries(whole, aside, [self.model.task_key], x)

    def class_names(self) -> list[Any]:
        return self.model.classes
