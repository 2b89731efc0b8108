"""What `SHMEnsemble.adapt` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..explanation import Explanation
from .heads import Combiner
from .inputs.queries import Queries


@dataclass(frozen=True, repr=False)
class AdaptedEnsemble:
    """An ensemble's models under a head that is adapted to some tasks. It shares both with the
    ensemble, and takes one batch or a loader. It can be pickled if the models can."""

    _queries: Queries
    _combiner: Combiner

    def __call__(self, x: Any) -> Tensor:
        return self._queries.answer(lambda batch: (self._combiner.forward(batch),), x)[0]

    def predict_proba(self, x: Any) -> Tensor:
        return self._queries.answer(lambda batch: (self._combiner.probabilities(batch),), x)[0]

    def explain(self, x: Any) -> Explanation:
        parts = self._queries.answer(self._combiner.explanation_parts, x)
        return Explanation(list(self._combiner.names), *parts)
