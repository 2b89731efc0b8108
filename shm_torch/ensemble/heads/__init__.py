"""What the ensemble asks of a head. Each kind of head has a file that answers it."""

from typing import Any, ClassVar, Protocol, Self

from torch import Tensor

from ...explanation import Explanation
from ...report import Report
from ..inputs.batches import Batches, LabelledBatch
from ..models.pool import Pool
from ..rows import Reader, Request
from ..schema import Schema

AUTO = 'SHMEnsemble(models, "auto")'


class Combiner(Reader, Protocol):
    """A head over a pool of models, built for one call. Each x is a batch past `read_input`."""

    NAME: ClassVar[str | None]  # the `head` argument that asks for it
    KINDS: ClassVar[tuple[str, ...]]  # of output that it takes
    OPTIONS: ClassVar[tuple[str, ...]] = ()  # of the head, which the ensemble takes too
    head: Any

    def __init__(self, head: Any, pool: Pool, schema: Schema) -> None:
        self.head, self.pool, self.schema = head, pool, schema

    @property
    def names(self) -> list[str]:
        """Of the head's columns. The pool may lack the models that the fit does not use."""
        return self.schema.names or list(self.pool.models)

    def explanation_parts(self, x: Any) -> tuple[Tensor, ...]:
        found = self.explain(x)
        return found.weights, found.contributions, found.offset

    def fit(self, batches: Batches, request: Request) -> Schema: ...
    def solve(self, batches: Batches, request: Request) -> Self: ...  # fitted on a copy of the head
    def adapt(self, batches: Batches, request: Request) -> Self: ...  # with an adapted head
    def update(self, batches: Batches, request: Request) -> None: ...
    def forward(self, x: Any) -> Tensor: ...
    def explain(self, x: Any) -> Explanation: ...
    def probabilities(self, x: Any) -> Tensor: ...
    def interval(self, x: Any, coverage: float) -> tuple[Tensor, ...]: ...
    def label_set(self, x: Any, coverage: float) -> Tensor: ...
    def choose(self, scores: Tensor) -> Tensor: ...  # from the result of `forward`
    def labels(self, chosen: Tensor) -> Any: ...  # what `predict` returns
    def report(self) -> Report: ...
    def primal_loss(self, batch: LabelledBatch) -> Tensor: ...
