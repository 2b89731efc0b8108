"""Frozen base models under a supporting hyperplane head."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import chain
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..errors import NotFittedError, StateError
from ..explanation import Explanation
from ..fitted import check_state, device_of
from ..saving import HEADER, check_shapes, read_header, write_header
from . import options
from .heads import Combiner
from .inputs import queries
from .inputs.batches import labelled_batches, require_fixed_order
from .inputs.forms import LABELS_KEY
from .models import adapt
from .models.pool import Pool
from .rows import MAX_POSITIONS, Request
from .schema import Schema

IGNORE_INDEX = -100  # as in `CrossEntropyLoss`


class SHMEnsemble(nn.Module):
    """Stack torch modules, fitted scikit-learn models and functions.

    Fit on rows that the base models did not train on. Otherwise the head learns to trust the
    model that has memorised most.

    x may be a tensor, a dict (modules get keyword arguments), a tuple of inputs, a list of strings
    or other objects, or a frame. Wherever x goes, a loader of batches may go too.

    Args:
        base_models: A list, or a dict of names. Modules are frozen in place: eval mode, and no
            parameter gradients. Each gives one logit or probability for each class, or only the
            second's for two classes.
        head: "auto" or an `SHMHead`, which tunes itself and gives calibrated logits. None or a
            `SupportingHyperplaneLayer` is the plain layer: one untuned task for each class, on
            outputs as 2p - 1, which gives margins and can be trained through.
        gate_features: What gates the head in place of x: a module or function of x, or the path
            of a layer inside a base model, such as "cnn.pool".
        output_kinds: "logit" or "probability" under a model's name; for "auto" also
            "log_probability" or "score". By default, inferred from the rows of the fit.
        preprocess: Under a model's name, a tokenizer, module or function that makes that model's
            input from x.
        label_key: Where dicts and frames hold the labels. No model or gate sees that entry.
        ignore_index: Under "auto", the label of a row, pixel or token that is to be left out.

    Shape:
        Under "auto", the logits have the shape of a base model's output, and the labels the shape
        that `CrossEntropyLoss` or `BCEWithLogitsLoss` takes with it. Under the plain layer, labels
        are (N,), and margins (N,) for two classes, positive for the second, or else (N, K).

    Example:
        >>> x = torch.randn(100, 3)
        >>> ensemble = SHMEnsemble([nn.Linear(3, 3), lambda x: x], "auto").fit(x, x.argmax(1))
        >>> ensemble.predict_proba(x).shape
        torch.Size([100, 3])
    """

    head: options.Head

    def __init__(
        self,
        base_models: Sequence[Any] | Mapping[str, Any],
        head: Literal["auto"] | options.Head | None = None,
        *,
        gate_features: str | Callable[..., Any] | None = None,
        output_kinds: Mapping[str, str] | None = None,
        preprocess: Mapping[str, Callable[..., Any]] | None = None,
        label_key: str = LABELS_KEY,
        ignore_index: int | None = IGNORE_INDEX,
    ) -> None:
        super().__init__()
        models = options.name_models(base_models)
        self.names = list(models)
        self.base_models, self._other_models = options.split_modules(models)
        self.head = options.make_head(head)
        self.gate_features, self.output_kinds = gate_features, dict(output_kinds or {})
        self.label_key, self.ignore_index = label_key, ignore_index
        options.check_kinds(self.output_kinds, self.names, self.head)
        options.check_preprocess(preprocess or {}, self.names)
        options.find_tap(self.base_models, gate_features)  # a wrong path fails now
        self.preprocess, self._other_preprocess = options.split_modules(preprocess or {})

        self._schema = Schema()
        self._unfrozen: set[str] = set()
        self.base_models.requires_grad_(False)
        self.preprocess.requires_grad_(False)
        self.train()
        self.register_load_state_dict_pre_hook(_load_header)

    @property
    def classes(self) -> list[Any]:
        """The class of each column; empty before a fit."""
        return self._schema.classes

    @classes.setter
    def classes(self, classes: Sequence[Any]) -> None:
        self._schema = replace(self._schema, classes=list(classes))

    @property
    def is_fitted(self) -> bool:
        """Whether the ensemble holds a fit, from `fit` or from `load_state_dict`."""
        return bool(self.classes) and self.head.is_fitted

    def fit(
        self,
        x: Any,
        labels: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        splits: Iterable[Any] | None = None,
        classes: Sequence[Any] | None = None,
        max_positions: int = MAX_POSITIONS,
        batch_size: int = 1024,
        verbose: bool = False,
    ) -> Self:
        """Fit the head on whole data, or on a loader. If that fails, the earlier fit stays.

        A loader's batches are (x, labels), (x, labels, weights), or dicts with the labels under
        `label_key` and perhaps "sample_weight" and "groups". The models run in eval mode, a batch
        at a time, and only their outputs and the gate's features are kept.

        Args:
            groups: For "auto": rows of one group stay in one fold of the head's search.
            splits: For "auto": those folds, as (train, test) pairs of row indices.
            classes: For "auto": the class of each column of the models' outputs. By default,
                integer labels are column numbers, and other labels are in sorted order.
            max_positions: With a label for each pixel or token, how many are sampled.
            batch_size: For whole data.
            verbose: Show progress bars.
        """
        if groups is not None or splits is not None:
            require_fixed_order(x)
        if max_positions < 1:
            raise ValueError(f"max_positions must be at least 1, but is {max_positions}.")
        batches = labelled_batches(x, labels, sample_weight, self.label_key, batch_size)
        if verbose:
            batches = replace(batches, items=tqdm(batches.items, "Base models", batches.count))
        request = Request(self.ignore_index, groups, splits, classes, max_positions, verbose)
        with torch.no_grad(), self._evaluating():
            self._schema = self._combiner().fit(batches, request)
        return self

    def forward(self, x: Any = None, **entries: Any) -> Tensor:
        """Calibrated logits under "auto", and margins under the plain layer. A dict may also be
        spread, as `ensemble(**batch)`."""
        if entries:
            x = entries if x is None else {"x": x, **entries}
        return self._answer(self._fitted().forward, x)

    def predict_proba(self, x: Any) -> Tensor:
        """Probabilities, in the shape of the logits. Needs the "auto" head."""
        return self._answer(self._fitted().probabilities, x)

    def predict(self, x: Any) -> Any:
        """The likeliest labels: a tensor, or an array if they are text. 0 or 1 for multilabel."""
        with torch.no_grad():
            return self._fitted().labels(self(x))

    def explain(self, x: Any) -> Explanation:
        """Each model's weight and contribution, in the shape of `forward` with a last dimension
        for the models."""
        return self._answer(self._fitted().explain, x)

    def solve(
        self, x: Any, labels: Any = None, sample_weight: Any = None
    ) -> Callable[[Any], Tensor]:
        """Fit on a support set and keep no state. Returns the function that `forward` would be.

        Under the plain layer that is differentiable through the solve. The "auto" head's search is
        not, so it refuses a support set that needs gradients.
        """
        batches = labelled_batches(x, labels, sample_weight, self.label_key, size=None)
        solved = self._combiner().solve(batches, Request(self.ignore_index))
        return lambda x: queries.answer(solved.forward, x, solved.schema.form, self.label_key)

    def primal_loss(self, x: Any, labels: Any = None, sample_weight: Any = None) -> Tensor:
        """The plain layer's `primal_loss`, summed over the classes."""
        combiner, form = self._fitted(), self._schema.form
        batches = labelled_batches(x, labels, sample_weight, self.label_key, None, form)
        return torch.stack([combiner.primal_loss(batch) for batch in batches.items]).sum()

    def unfreeze(self, *names: str | int) -> Self:
        """Let these base modules, by name or position, train along with the rest."""
        for key in names:
            name = self.names[key] if isinstance(key, int) else key
            if name not in self.base_models:
                raise ValueError(
                    f"{name!r} is not among the torch modules {list(self.base_models)}."
                )
            for modules in (self.base_models, self.preprocess):
                if name in modules:
                    modules[name].requires_grad_(True).train(self.training)
            self._unfrozen.add(name)
        return self

    # What `nn.Module` lets a subclass override.

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._keep_frozen()
        return self

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.head.requires_grad_(requires_grad)  # it remembers this for a later fit
        return super().requires_grad_(requires_grad)

    def get_extra_state(self) -> Tensor:
        return write_header(self._saved_options(), **asdict(self._schema))

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: `_load_header` reads the header."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schema" in state:
            super().__setstate__(state)
            return
        schema = Schema(state.pop("classes"), state.pop("_kinds"))  # format 1
        super().__setstate__(state)
        self._schema, self.label_key, self.ignore_index = schema, LABELS_KEY, IGNORE_INDEX
        self.preprocess, self._other_preprocess = options.split_modules({})

    # The parts, put together for one call.

    def _answer(self, function: Callable[[Any], Any], x: Any) -> Any:
        return queries.answer(function, x, self._schema.form, self.label_key)

    def _fitted(self) -> Combiner:
        if not self.classes:
            raise NotFittedError(
                "This ensemble is not fitted. Call fit() or load_state_dict() first."
            )
        return self._combiner()

    def _combiner(self) -> Combiner:
        return options.combiner_for(self.head)(self.head, self._pool(), self._schema)

    def _saved_options(self) -> dict[str, Any]:
        features = self.gate_features
        return {
            "names": self.names,
            "head": options.combiner_for(self.head).NAME,
            "gate_features": "<callable>" if callable(features) else features,
            "preprocess": sorted([*self.preprocess, *self._other_preprocess]),
        }

    def _pool(self) -> Pool:
        self._keep_frozen()  # a user or a shared submodule may have switched one on
        models = {**dict(self.base_models.items()), **self._other_models}
        steps = {**dict(self.preprocess.items()), **self._other_preprocess}
        gate = self.gate_features
        return Pool(
            {name: adapt(name, models[name]) for name in self.names},
            {name: adapt(name, step) for name, step in steps.items()},
            adapt("gate_features", gate) if callable(gate) else gate,
            options.find_tap(self.base_models, self.gate_features),
            options.known_kinds(self.output_kinds, self.names, self.head),
            self.label_key,
            self._device(),
        )

    def _device(self) -> torch.device | None:
        """Where the base modules are, or where `.to()` or a fit has put the rest. None if nothing
        has left the CPU and there are no such modules: the data then decide."""
        if torch.compiler.is_compiling():
            return None
        for parameter in self.base_models.parameters():
            if not parameter.is_meta:
                return parameter.device
        devices = chain([device_of(self.head)], (held.device for held in self.parameters()))
        return next((device for device in devices if device.type not in ("cpu", "meta")), None)

    def _keep_frozen(self) -> None:
        for name, module in chain(self.base_models.items(), self.preprocess.items()):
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


def _load_header(ensemble: SHMEnsemble, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Check all headers before anything is loaded, so that a refused state changes nothing."""
    header = None
    if prefix + "head." + HEADER in saved and prefix + HEADER in saved:
        header = read_header(saved[prefix + HEADER], ensemble._saved_options())
        if "head" not in header["options"] and ensemble._saved_options()["head"]:  # format 1
            raise StateError("The state was saved with the plain layer. Build with head=None.")
    replaces_fit = check_state(ensemble.head, saved, prefix + "head.")
    for name, module in ensemble.named_children():
        if module is not ensemble.head:
            check_shapes(module.state_dict(prefix=f"{prefix}{name}."), saved)
    if replaces_fit:  # and not, say, a load of base weights alone
        ensemble._schema = Schema.from_json(header or read_header(None, {}))
