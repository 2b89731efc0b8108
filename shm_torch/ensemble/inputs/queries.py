"""Answer for one batch of x, for each batch of a loader, or for whole data a batch at a time."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate
from tqdm.auto import tqdm

from ...tracing import Function, differentiated, in_graph
from . import cutting, forms
from .batches import is_stream
from .forms import Form, Keys, count_rows, kind_of

Answer = Callable[[Any], tuple[Tensor, ...]]  # of a batch past `read_input`; each has its rows


@dataclass(frozen=True)
class Queries:
    """Reads new inputs as the fit read its own."""

    form: Form
    keys: Keys

    def answer(self, function: Answer, x: Any, verbose: bool = False) -> tuple[Tensor, ...]:
        """x is one batch, or a loader."""
        if not self._is_loader(x):
            return function(self._read(x))
        answers = [function(batch) for batch in self._batches(x, verbose)]
        if not answers:
            raise ValueError("The loader gave no batches. A generator can be used only once.")
        if len({answer[0].shape[1:] for answer in answers}) > 1:
            raise ValueError(
                "The batches differ in length or size, so their results do not make one tensor. Go "
                "through the loader yourself: [ensemble(batch) for batch in loader]."
            )
        return tuple(torch.cat(parts) for parts in zip(*answers, strict=True))

    def answer_in_batches(
        self, function: Answer, x: Any, batching: "Batching", learning: bool
    ) -> tuple[Tensor, ...]:
        """As `answer`, in memory that grows only by the results. So no batch's graph is kept,
        unless x takes gradients. If the ensemble is `learning`, a backward pass makes them anew."""

        def frugal(batch: Any) -> tuple[Tensor, ...]:
            tracked = differentiated(*forms.tensors(batch).values())
            with torch.set_grad_enabled(torch.is_grad_enabled() and tracked):
                return function(batch)

        if self._is_loader(x):
            return self.answer(frugal, x, batching.verbose)
        whole = self._read(x, lazy=True)
        rows, size = cutting.rows_to_cut(whole), batching.size_for(whole)
        if rows is None and batching.size is not None:
            raise ValueError(
                f"x is {forms.describe(whole)}, which cannot be cut into batches. Pass a loader, "
                "or leave out batch_size."
            )
        cuts = cutting.cuts(whole, rows, size) if rows else []
        if rows is None or len(cuts) < 2:
            (results,) = map(function, _progress([self._read(whole)], batching.verbose))
            return results

        def run(each: Answer, verbose: bool = False) -> tuple[Tensor, ...]:
            results: tuple[Tensor, ...] = ()
            for cut in _progress(cuts, verbose):
                batch = self._read(forms.take_rows(whole, cut))
                parts = each(batch)
                results = results or tuple(p.new_zeros(rows, *p.shape[1:]) for p in parts)
                pairs = zip(results, parts, strict=True)
                results = tuple(_place(*pair, cut, batching.pads_left) for pair in pairs)
            return results

        results = run(frugal, batching.verbose)
        if not (learning and torch.is_grad_enabled()) or differentiated(*results):
            return results
        anchor = results[0].new_empty(0, requires_grad=True)
        return _Recomputed.apply(anchor, lambda: results, lambda: run(function))

    def cut(self, x: Any, batching: "Batching") -> Iterator[tuple[cutting.Cut | None, Any]]:
        """Each batch of a loader or of whole data, and for the latter the rows that it has."""
        if self._is_loader(x):
            yield from ((None, batch) for batch in self._batches(x, batching.verbose))
            return
        whole = self._read(x, lazy=True)
        rows = cutting.rows_to_cut(whole)
        if not rows:
            yield None, self._read(whole)
            return
        for cut in _progress(cutting.cuts(whole, rows, batching.size_for(whole)), batching.verbose):
            yield cut, self._read(forms.take_rows(whole, cut))

    def _read(self, x: Any, lazy: bool = False) -> Any:
        if _is_one_row(x, self.form):
            raise ValueError(
                f"x is {forms.describe(x)}, which is one row without its batch dimension. Pass a "
                "batch of one row, such as x[None], frame.iloc[[0]], or a dict of such."
            )
        return forms.read_input(_as_in_fit(x, self.form), self.form, self.keys, lazy)

    def _is_loader(self, x: Any) -> bool:
        if isinstance(x, Dataset) and not is_stream(x):
            raise ValueError("x is a Dataset, which gives single rows. Wrap it in a DataLoader.")
        return is_stream(x) or (isinstance(x, list) and bool(x) and _is_batch(x[0], self.form))

    def _batches(self, loader: Iterable[Any], verbose: bool) -> Iterator[Any]:
        """The x of each batch, with or without labels."""
        collates = isinstance(loader, DataLoader) and loader.collate_fn is default_collate
        by_columns = True if collates else None
        for batch in _progress(loader, verbose):
            x = batch[0] if _wraps_input(batch, self.form) else batch
            if len(ways := _ways_to_read(x, self.form)) == 1:
                (by_columns,) = ways  # which also tells how to read a last batch of two pairs
            yield forms.read_input(_as_in_fit(x, self.form, by_columns), self.form, self.keys)


@dataclass(frozen=True)
class Batching:
    """How to go through whole data."""

    size: int | None  # the caller's
    size_for: Callable[[Any], int]  # the size that applies to an x
    verbose: bool
    pads_left: bool  # the side on which the results of shorter texts' tokens are padded


def find_form(x: Any, keys: Keys) -> tuple[Any, Form]:
    """The form of an x without labels, before a fit. Returns x too, as an iterator is advanced."""
    first = x
    is_list = isinstance(x, list) and bool(x) and isinstance(x[0], (tuple, list))
    if is_stream(x) or (
        is_list and any(hasattr(part, "shape") for part in forms.leaves(tuple(x[0])).values())
    ):
        batches = iter(x)
        first = next(batches, ())
        x = chain([first], batches)
        if isinstance(first, (tuple, list)) and first and count_rows(first[0]) is not None:
            first = first[0]  # of (x, labels)
    is_several = isinstance(first, tuple) or (isinstance(first, list) and x is not first)
    rows = count_rows(first[0]) if is_several and first else None
    return x, forms.read_first_input(first, rows or count_rows(first) or 0, keys)[1]


class _Recomputed(Function):
    """Results without a graph, which a backward pass computes again with one."""

    @staticmethod
    def forward(anchor: Tensor, results: Callable[[], Any], again: Callable[[], Any]) -> Any:
        return results()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.again = inputs[2]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, None]:
        with torch.enable_grad():
            torch.autograd.backward(ctx.again(), gradients)
        return None, None, None


def _progress(items: Iterable[Any], verbose: bool) -> Iterable[Any]:
    return tqdm(items, "Predicting", unit="batch") if verbose else items


def _place(result: Tensor, part: Tensor, cut: cutting.Cut, pads_left: bool) -> Tensor:
    """Put a batch's result among all. With a result for each token, zeros pad the shorter."""
    index = cut if isinstance(cut, slice) else torch.from_numpy(cut).to(result.device)
    if len(part) != len(result[index]) or part.shape[2:] != result.shape[2:]:
        raise ValueError(
            f"A batch of {len(result[index])} rows gave a result of shape {tuple(part.shape)}, "
            f"against {tuple(result.shape)} for all. If x must stay whole, call ensemble(x)."
        )
    if part.shape[1:] != result.shape[1:]:
        length = max(part.shape[1], result.shape[1])
        result, part = (at_length(each, length, pads_left) for each in (result, part))
    result[index] = part
    return result


def at_length(values: Tensor, length: int, left: bool) -> Tensor:
    """Results for tokens, with zeros added or positions cut on the side of the padding."""
    if values.shape[1] >= length:
        return values[:, -length:] if left else values[:, :length]
    zeros = values.new_zeros(len(values), length - values.shape[1], *values.shape[2:])
    return torch.cat([zeros, values] if left else [values, zeros], 1)


def _is_one_row(x: Any, form: Form) -> bool:
    """Whether each tensor of the fit has come without its first dimension."""
    shapes = {path: row for path, row in (form.row_shapes or {}).items() if row != [0]}
    if in_graph() or not shapes:
        return False
    if form.kind == "frame" and isinstance(x, Mapping):
        return all(count_rows(value) is None for value in x.values())
    given = forms.leaves(dict(x) if isinstance(x, Mapping) else x)

    def is_row(leaf: Any, row: list[int]) -> bool:
        if isinstance(leaf, Number) or hasattr(leaf, "shape"):
            shape = list(getattr(leaf, "shape", ()))
        elif isinstance(leaf, list) and leaf and isinstance(leaf[0], Number):
            shape = [len(leaf)]
        else:
            return False
        # A sequence may have any length, and (N,) may stand for (N, 1).
        return row != [1] and (shape == row or len(shape) == len(row) == 1)

    return all(is_row(given.get(path), row) for path, row in shapes.items())


def _ways_to_read(x: Any, form: Form) -> list[bool]:
    """Pairs of texts may come as a list of pairs, or by columns, as a DataLoader gives them. This
    lists what the shape of x allows: False for the first, True for the second."""
    if not form.texts or not isinstance(x, (tuple, list)) or forms.depth_of(x) != 2:
        return []
    lengths = set(map(len, x))
    return [False] * (lengths == {form.texts}) + [True] * (
        len(x) == form.texts and len(lengths) == 1
    )


def _as_in_fit(x: Any, form: Form, by_columns: bool | None = None) -> Any:
    """Pairs of texts, arranged as the fit had them. Any other x as it is."""
    ways = _ways_to_read(x, form)
    if len(ways) == 1:
        (by_columns,) = ways
    elif ways and by_columns is None:  # two pairs
        by_columns = form.kind == "tuple" or (isinstance(x, tuple) and isinstance(x[0], list))
        if form.kind == "tuple" and isinstance(x, list) and isinstance(x[0], tuple):
            warnings.warn(
                f"These {len(x)} tuples of texts are taken as {len(x)} inputs, as in the fit, and "
                "not as rows. To leave no doubt, pass a tuple of lists: (firsts, seconds).",
                stacklevel=2,
            )
    if not ways or by_columns == (form.kind == "tuple"):
        return x
    turned = list(zip(*x, strict=True))
    return turned if by_columns else tuple(map(list, turned))


def _wraps_input(batch: Any, form: Form) -> bool:
    """Whether a batch is (x, labels, ...), as against x alone."""
    if not isinstance(batch, (tuple, list)) or not batch:
        return False
    if form.kind == "list" and form.depth:
        return forms.depth_of(batch[0]) >= form.depth
    if form.kind != "tuple":
        return form.kind == "object" or count_rows(batch[0]) is not None
    return isinstance(batch[0], (tuple, list)) and count_rows(batch[0][0]) is not None


def _is_batch(item: Any, form: Form) -> bool:
    """Whether an item of a list is a batch, as against a row or one of several inputs."""
    if kind_of(item) in ("dict", "frame"):
        return kind_of(item) == form.kind
    if not _wraps_input(item, form):
        return False
    parts = [*item, *item[0]] if form.kind == "tuple" else item
    return any(hasattr(part, "shape") or isinstance(part, Mapping) for part in parts)
