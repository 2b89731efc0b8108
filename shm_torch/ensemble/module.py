"""Frozen base models under a supporting hyperplane head."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..errors import NotFittedError
from ..explanation import Explanation
from ..layer import SupportingHyperplaneLayer
from ..layer.inputs import as_tensor, embed
from ..saving import check_shapes, read_header, write_header
from ..shards import Shards
from . import base_models as bases
from .batches import class_targets, join_rows, split_rows


class SHMEnsemble(nn.Module):
    """Stack torch modules, fitted scikit-learn models and functions.

    Each base model's output enters the head as 2p - 1. With more than two classes the head has
    one task for each, which sees that class's column of every model.

    Fit on rows that the base models did not train on. Otherwise the head learns to trust the
    model that has memorised most.

    Args:
        base_models: A list, or a dict of names. Modules are frozen in place: eval mode, and no
            parameter gradients. Each gives one logit or probability for each class in sorted
            order, or only the second's for two classes. scikit-learn models get x flattened.
        head: A `SupportingHyperplaneLayer`, by default a new one.
        gate_features: What gates the head in place of x: a module or function of x, or the path
            of a layer inside a base model, such as "cnn.pool".
        output_kinds: "logit" or "probability" under a model's name. By default, outputs are taken
            as probabilities if they look like them on all rows of the fit.

    Shape:
        x (N, *), labels (N,). Margins (N,) for two classes, positive for the second; else (N, K).

    Example:
        >>> x = torch.randn(100, 3)
        >>> ensemble = SHMEnsemble([nn.Linear(3, 1), lambda x: x[:, 0]]).fit(x, x[:, 0] > 0)
        >>> ensemble(x).shape
        torch.Size([100])
    """

    def __init__(
        self,
        base_models: Sequence[Any] | Mapping[str, Any],
        head: SupportingHyperplaneLayer | None = None,
        *,
        gate_features: str | Callable[[Tensor], Tensor] | None = None,
        output_kinds: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(base_models, Mapping | nn.ModuleDict):
            models = dict(base_models.items())
        else:
            models = {f"model{index}": model for index, model in enumerate(base_models)}
        if not models:
            raise ValueError("base_models is empty. Pass at least one model.")
        for name, model in models.items():
            if (
                not isinstance(name, str)
                or "." in name
                or not (callable(model) or bases.is_estimator(model))
            ):
                raise ValueError(
                    f"Base model {name!r} must be a module, a fitted scikit-learn model or a "
                    "function, under a name without dots."
                )
        self.names = list(models)
        self.base_models = nn.ModuleDict(
            {n: m for n, m in models.items() if isinstance(m, nn.Module)}
        )
        self._other_models = {n: m for n, m in models.items() if n not in self.base_models}
        self.head = SupportingHyperplaneLayer() if head is None else head
        self.gate_features, self.output_kinds = gate_features, dict(output_kinds or {})
        for name, kind in self.output_kinds.items():
            if name not in models or kind not in bases.KINDS:
                raise ValueError(
                    f"output_kinds must map names among {self.names} to one of {bases.KINDS}, but "
                    f"has {name!r}: {kind!r}."
                )
        self._tap()  # a wrong path fails now

        self.classes: list[Any] = []
        self._kinds: list[str] = []
        self._unfrozen: set[str] = set()
        self.base_models.requires_grad_(False)
        self.train()
        self.register_load_state_dict_pre_hook(_load_header)

    def unfreeze(self, *names: str | int) -> Self:
        """Let these base modules, by name or position, train along with the rest."""
        for key in names:
            name = self.names[key] if isinstance(key, int) else key
            if name not in self.base_models:
                raise ValueError(
                    f"{name!r} is not among the torch modules {list(self.base_models)}."
                )
            self.base_models[name].requires_grad_(True).train(self.training)
            self._unfrozen.add(name)
        return self

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._keep_frozen()
        return self

    def fit(
        self,
        x: Tensor | Iterable[Sequence[Tensor]],
        labels: Any = None,
        sample_weight: Tensor | None = None,
        *,
        batch_size: int = 1024,
        verbose: bool = False,
    ) -> Self:
        """Fit the head on tensors, or on a loader's batches of (x, labels) or (x, labels, weights).

        The models run in eval mode, a batch at a time. Only their outputs and the gate's features
        are kept. `verbose` shows a progress bar.
        """
        if isinstance(x, Tensor | np.ndarray):
            batches: Iterable[Any] = split_rows(x, labels, sample_weight, batch_size)
        elif labels is None and sample_weight is None:
            batches = x
        else:
            raise ValueError("With a loader, labels and weights come from its batches.")
        with torch.no_grad(), self._evaluating():
            bar = tqdm(batches, "Base models", unit="batch") if verbose else batches
            features, raw, labels, weight = self._collect(bar)
            classes, targets = class_targets(labels, features)
            y, kinds = self._scale(raw, classes, features, None)
            options = self.head._options()
            if isinstance(options.gate, nn.Module):  # `_collect` has run it already
                options = replace(options, gate="linear")
            self.head._fit(options, features, y, targets, weight, Shards())
        self.classes, self._kinds = classes, kinds
        return self

    def solve(
        self, x: Tensor, labels: Any, sample_weight: Tensor | None = None
    ) -> Callable[[Tensor], Tensor]:
        """Solve on a support set and keep no state. Returns the function from queries to margins,
        which is differentiable through the solve."""
        features, raw = self._run(x)
        classes, targets = class_targets(labels, features)
        y, kinds = self._scale(raw, classes, features, self._kinds or None)
        solution = self.head.solve(_per_class(features, y), y, targets, sample_weight)
        return lambda query: solution(*self._head_inputs(query, classes, kinds)).movedim(0, -1)

    def forward(self, x: Tensor) -> Tensor:
        """The margins under the stored fit."""
        return self.head(*self._fitted_inputs(x)).movedim(0, -1)

    def predict(self, x: Tensor) -> Any:
        """The labels of largest margin: a tensor, or an array if they are text."""
        with torch.no_grad():
            margins = self(x)
        index = (margins > 0).long() if margins.ndim == 1 else margins.argmax(1)
        if isinstance(self.classes[0], str):
            return np.array(self.classes)[index.cpu().numpy()]
        return torch.tensor(self.classes, device=index.device)[index]

    def explain(self, x: Tensor) -> Explanation:
        """Each model's weight and contribution, of shape (N, models) or (N, K, models)."""
        features, y = self._fitted_inputs(x)
        found = self.head.explain(features, y, self.names)
        if y.ndim == 2:
            return found
        parts = found.weights, found.contributions, found.offset
        return Explanation(self.names, *(part.transpose(0, 1) for part in parts))

    def primal_loss(self, x: Tensor, labels: Any, sample_weight: Tensor | None = None) -> Tensor:
        """The head's `primal_loss`, summed over the classes."""
        features, y = self._fitted_inputs(x)
        _, targets = class_targets(labels, y, self.classes)
        return self.head.primal_loss(features, y, targets, sample_weight).sum()

    def get_extra_state(self) -> Tensor:
        return write_header(self._saved_options(), classes=self.classes, kinds=self._kinds)

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: `_load_header` reads the header."""

    def _saved_options(self) -> dict[str, Any]:
        features = self.gate_features
        return {
            "names": self.names,
            "gate_features": "<callable>" if callable(features) else features,
        }

    def _model(self, name: str) -> Any:
        return self.base_models[name] if name in self.base_models else self._other_models[name]

    def _keep_frozen(self) -> None:
        for name, module in self.base_models.items():
            if name not in self._unfrozen and any(part.training for part in module.modules()):
                module.eval()

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for module, mode in modes.items():
                module.training = mode

    def _tap(self) -> nn.Module | None:
        if not isinstance(self.gate_features, str):
            return None
        try:
            return self.base_models.get_submodule(self.gate_features)
        except AttributeError:
            paths = [path for path, _ in self.base_models.named_modules() if path]
            raise ValueError(
                f"gate_features={self.gate_features!r} is no layer of a base model. Some that "
                f"are: {paths[:20]}."
            ) from None

    def _run(self, x: Any) -> tuple[Tensor, list[Any]]:
        """The head's x, and each model's raw output."""
        x = as_tensor("x", x)
        self._keep_frozen()  # a user or a shared submodule may have switched one on
        with bases.tapped(self._tap()) as seen:
            raw = [bases.run(name, self._model(name), x) for name in self.names]
        if callable(self.gate_features):
            x = self.gate_features(x)
        elif self.gate_features is not None:
            if not seen:
                raise ValueError(
                    f"gate_features={self.gate_features!r} names a layer that never ran."
                )
            x = seen[-1]
        return x[..., None].flatten(1) if isinstance(self.head.gate, str) else x, raw

    def _collect(self, batches: Iterable[Any]) -> tuple[Tensor, list[Any], Any, Any]:
        """Embedded features, raw outputs, labels and weights, each joined over the batches."""
        held = next(chain(self.base_models.parameters(), self.parameters()), None)
        rows = []
        for batch in batches:
            if not isinstance(batch, list | tuple) or len(batch) not in (2, 3):
                raise ValueError("Each batch must be (x, labels) or (x, labels, weights).")
            x = as_tensor("x", batch[0])
            features, raw = self._run(x if held is None else x.to(held.device))
            rows.append([embed(self.head.gate, features, 0), *raw, *batch[1:]])
        if not rows:
            raise ValueError("There are no rows to fit on.")
        device = rows[0][0].device
        features, *rest = (join_rows(part, device) for part in zip(*rows, strict=True))
        labels, weight = [*rest[len(self.names) :], None][:2]
        return features, rest[: len(self.names)], labels, weight

    def _scale(
        self, raw: list[Any], classes: list[Any], like: Tensor, kinds: list[str] | None
    ) -> tuple[Tensor, list[str]]:
        """y, of shape (N, models) or (K, N, models), and the kind of each model's output."""
        columns, used = [], []
        for index, (name, output) in enumerate(zip(self.names, raw, strict=True)):
            model = self._model(name)
            scores = bases.as_scores(name, model, output, classes, like)
            kind = kinds[index] if kinds else self.output_kinds.get(name)
            used.append(kind or bases.infer_kind(name, model, scores))
            columns.append(bases.common_scale(name, scores, used[-1]).T)
        return torch.stack(columns, -1).squeeze(0), used

    def _head_inputs(
        self, x: Tensor, classes: list[Any], kinds: list[str]
    ) -> tuple[Tensor, Tensor]:
        features, raw = self._run(x)
        y, _ = self._scale(raw, classes, features, kinds)
        return _per_class(features, y), y

    def _fitted_inputs(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self.classes:
            raise NotFittedError(
                "This ensemble is not fitted. Call fit() or load_state_dict() first."
            )
        return self._head_inputs(x, self.classes, self._kinds)


def _per_class(features: Tensor, y: Tensor) -> Tensor:
    return features[None] if y.ndim == 3 else features


def _load_header(ensemble: SHMEnsemble, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Check all headers before anything is loaded, so that a refused state changes nothing."""
    if not any(key.startswith(prefix + "head.") for key in saved):
        return  # a partial load, such as of base weights alone
    header = read_header(saved.get(prefix + "_extra_state"), ensemble._saved_options())
    ensemble.head._check_saved(saved, prefix + "head.")
    check_shapes(ensemble.base_models.state_dict(prefix=prefix + "base_models."), saved)
    ensemble.classes, ensemble._kinds = header["classes"], header["kinds"]
