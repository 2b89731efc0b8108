"""Decide X's kind once, at the fit, and encode it accordingly ever after."""

import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.feature_extraction.text import HashingVectorizer

from ..key_columns import KeyColumn, as_keys, without
from .columns import TableCode, learn_table, plain_code
from .projection import Projection
from .report import LEFT_OUT, GateReport
from .selection import misfit, select
from .supervision import EncoderSupervision
from .tables import Kind, Table, column_names, count_rows, documents, kind_of

WIDEST = 2048  # dense columns that the head gets as they are
HASHED_WORDS = 2**16
UNUSABLE = {
    "kernel": "it is a precomputed kernel, whose columns are the training rows",
    "other": "it is no table, matrix or list of documents (gate_features can take a transformer)",
}


class InputEncoder:
    """Applies `gate_features`, and encodes what it can use of the result. That may be nothing."""

    def __init__(self, gate_features: Any = None, seed: int = 0, pairwise: bool = False) -> None:
        self.gate_features, self.seed = gate_features, seed
        self.kind: Kind | None = "kernel" if pairwise else None
        self.keys: tuple[KeyColumn, ...] = ()  # which it never reads
        self.transformer: Any = None
        self.chosen: list[int] | None = None
        self.code: TableCode | None = None
        self.projection: Projection | None = None
        self.report = GateReport()

    @classmethod
    def of_encoded(cls, x: np.ndarray) -> Self:
        """An encoder for a matrix that is encoded already, and needs no second look."""
        encoder = cls()
        encoder.kind, encoder.code = "table", plain_code(x)
        encoder.report = GateReport(dict.fromkeys(range(x.shape[1]), "numbers"))
        return encoder

    def __getstate__(self) -> dict[str, Any]:
        # skops takes only simple keys, and a column's name may be any.
        return vars(self) | {"report": list(self.report.items())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        keys = as_keys(state.pop("task", state.get("keys")))
        vars(self).update(state, report=GateReport(state["report"]), keys=keys)

    def choose(self, X: Any, keys: tuple[KeyColumn, ...] = ()) -> Self:
        """Settle what X is and what `gate_features` means, before anything costly is fitted."""
        self.keys = keys
        if hasattr(self.gate_features, "transform"):
            self.transformer = clone(self.gate_features)
            return self
        self.kind = self.kind or kind_of(X)
        if self.gate_features is None:
            return self
        if self.kind == "table":
            self.chosen = select(self.gate_features, column_names(X) or Table(X).names)
            for key in keys:
                if key.position in self.chosen:
                    reason = f"it has the {key.role} column, which never gates"
                    raise misfit(self.gate_features, reason)
        elif self.kind == "sparse":
            self.chosen = select(self.gate_features, list(range(X.shape[1])))
        elif np.size(self.gate_features) == 0:
            self.chosen = []
        else:
            raise misfit(self.gate_features, "it has no columns to choose from")
        return self

    def fit_transform(self, X: Any, supervision: EncoderSupervision) -> np.ndarray:
        """Follows `choose`. The result differs from `transform`'s where labels went into it."""
        if self.transformer is not None:
            X = self.transformer.fit_transform(without(self.keys, X), supervision.labels)
            self.kind = kind_of(X)
        if self.kind == "table":
            x = self._fit_table(Table(X), supervision)
        else:
            x = self._fit_whole(X, len(supervision.labels))
        if self.transformer is not None and not self.report.used:
            warnings.warn(
                f"The gate can use nothing that gate_features gives:\n{self.report}", stacklevel=2
            )
        return x

    def transform(self, X: Any) -> np.ndarray:
        if self.code is None and self.projection is None:
            return np.empty((count_rows(X), 0))
        if self.transformer is not None:
            X = self.transformer.transform(without(self.keys, X))
        matrix = self._as_sparse(X) if self.code is None else self.code.apply(Table(X))
        return matrix if self.projection is None else self.projection.apply(matrix)

    def _fit_table(self, table: Table, supervision: EncoderSupervision) -> np.ndarray:
        keys = self.keys if self.transformer is None else ()
        hidden = {key.position: f"{LEFT_OUT}it names the {key.role}" for key in keys}
        positions = [position for position in range(len(table.names)) if position not in hidden]
        positions = positions if self.chosen is None else self.chosen
        code, x, fates = learn_table(table, positions, self.gate_features is not None, supervision)
        fates |= hidden
        for position in self.chosen or ():
            if fates[position].startswith(LEFT_OUT):
                warnings.warn(
                    f"Column {table.names[position]!r} is in gate_features, but is "
                    f"{fates[position]}. Drop it there, or pass a transformer that encodes it.",
                    stacklevel=2,
                )
        if x.shape[1] > WIDEST:
            self.projection = Projection.learn(x, self.seed)
            x = self.projection.apply(x)
        for position, name in enumerate(table.names):
            fate = fates.get(position, LEFT_OUT + "it is not in gate_features")
            if self.projection is not None and not fate.startswith(LEFT_OUT):
                fate += f"; the gate sees {self.projection.describe()}"
            self.report[(name, position) if name in self.report else name] = fate
        self.code = code if x.shape[1] else None
        return x

    def _fit_whole(self, X: Any, rows: int) -> np.ndarray:
        """For the kinds of X that are not judged column by column."""
        if self.chosen == []:
            self.report["X"] = LEFT_OUT + "gate_features is empty"
        elif self.kind in UNUSABLE:
            self.report["X"] = LEFT_OUT + UNUSABLE[self.kind]
        else:
            matrix = self._as_sparse(X)
            projection = Projection.learn(matrix, self.seed)
            for index in set(range(len(self.chosen or ()))).difference(projection.columns):
                warnings.warn(
                    f"Column {(self.chosen or [])[index]} is in gate_features, but is left out: it "
                    "has too few entries.",
                    stacklevel=2,
                )
            if len(projection.columns):
                source = "hashed words" if self.kind == "documents" else "a sparse matrix"
                self.projection, self.report["X"] = projection, f"{source}: {projection.describe()}"
                return projection.apply(matrix)
            self.report["X"] = LEFT_OUT + "it is empty"
        return np.empty((rows, 0))

    def _as_sparse(self, X: Any) -> sparse.csr_array:
        if self.kind == "documents":
            vectorizer = HashingVectorizer(n_features=HASHED_WORDS, decode_error="ignore")
            return sparse.csr_array(vectorizer.transform(documents(X)))
        source = X if sparse.issparse(X) else np.asarray(X, dtype=float)
        matrix = sparse.csr_array(source, dtype=float, copy=True)
        matrix.data[~np.isfinite(matrix.data)] = 0
        return matrix if self.chosen is None else matrix[:, self.chosen]
