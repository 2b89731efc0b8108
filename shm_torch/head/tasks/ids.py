"""Task ids: check them, number them in a fit, and find them again afterwards."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...tracing import readable
from ..arguments import expand

NO_TASK = -(2**63)  # stands for None among integer ids
FEW_MATCH, MANY_IDS = 0.1, 3  # so few rows of so many ids are not just some new tasks

Ids: TypeAlias = Tensor | np.ndarray


def tasks_keyword(tasks: Any) -> dict[str, Any]:
    """`tasks=` for a call to a head, left out if there are none: a subclass may not take it."""
    return {} if tasks is None else {"tasks": tasks}


def as_task_ids(tasks: Any, name: str = "tasks", *, allow_none: bool = False) -> Ids:
    """Checked ids in the shape of `tasks`: an int64 tensor, or for text an array of objects.

    A head takes either, and any selection of their rows. `name` is for messages. A fit needs an id
    for every row; with `allow_none`, None marks a row of no task.

    Example:
        >>> as_task_ids([7, 3]), as_task_ids(["Oslo", None], allow_none=True)
        (tensor([7, 3]), array(['Oslo', None], dtype=object))
    """
    if isinstance(tasks, Tensor):
        if tasks.is_floating_point() or tasks.is_complex():
            raise _not_ids(name, tasks.dtype)
        return tasks.long()
    values = _of_column(tasks) if allow_none and hasattr(tasks, "to_list") else _as_array(tasks)
    if values.dtype.kind in "iub":
        return torch.from_numpy(values.astype(np.int64))
    if values.dtype.kind in "mM":  # as objects, these may be integers
        raise _not_ids(name, values.dtype)

    ids = values.ravel().tolist()
    kinds = set(map(type, ids)) - ({type(None)} if allow_none else set())
    if kinds and all(issubclass(kind, str) for kind in kinds):
        return values.astype(object)
    if all(issubclass(kind, Integral | np.bool_) for kind in kinds):
        numbers = [NO_TASK if each is None else int(each) for each in ids]
        if numbers and not NO_TASK <= min(numbers) <= max(numbers) < -NO_TASK:
            raise ValueError(f"{name} has integers beyond 64 bits. Pass them as text.")
        return torch.tensor(numbers, dtype=torch.int64, device="cpu").reshape(values.shape)
    for row, each in enumerate(ids):
        if _is_gap(each) and not (allow_none and each is None):
            way_out = "Pass None for a row of no task" if allow_none else "Give every row an id"
            raise ValueError(f"{name} has a gap ({each!r}) at row {row}. {way_out}, or drop it.")
    raise _not_ids(name, " and ".join(sorted(kind.__name__ for kind in kinds)))


def task_codes(tasks: Any, name: str = "tasks") -> Tensor:
    """Check the ids of a fit, and give each row its task's number, from 0 up."""
    return _number(as_task_ids(tasks, name)).place


@dataclass  # torch 2.6 cannot export a call of a frozen one
class KnownIds:
    """The ids that a fit has seen, in ascending order: integers or names, never both."""

    integers: Tensor | None
    names: list[str] | None

    def __len__(self) -> int:
        return len(self.names or ()) if self.integers is None else self.integers.shape[0]

    def tensors(self) -> dict[str, Tensor]:
        return {} if self.integers is None else {"task_ids": self.integers}

    def find(self, tasks: Any, leading: Sequence[int], device: torch.device) -> Tensor:
        """The place of each row (..., N), or for an unknown id the place after the last."""
        ids = as_task_ids(tasks, allow_none=True)
        if isinstance(ids, Tensor) and self.integers is not None:
            place = _find_integers(self.integers, ids.to(device))
        elif not isinstance(ids, Tensor) and self.names is not None:
            place = _find_names(self.names, ids).to(device)
        elif isinstance(ids, Tensor) and readable(ids) and (ids == NO_TASK).all():
            place = torch.full(ids.shape, len(self), device=device)
        else:
            given, fitted = ("integers", "text") if self.integers is None else ("text", "integers")
            raise ValueError(
                f"The task ids are {given}, but the head was fitted on {fitted}, so none would be "
                "found. Pass ids of the same type as in the fit."
            )
        return _for_rows(place, leading)

    def unmatched(self, tasks: Any, place: Tensor) -> list[str]:
        """A warning if next to none of the ids were found at the places that `find` gave."""
        if not readable(place) or (place < len(self)).sum() > FEW_MATCH * place.numel():
            return []
        ids = as_task_ids(tasks, allow_none=True).flatten().tolist()
        given = [each for each in ids if each not in (None, NO_TASK)]
        found = int((place < len(self)).sum()) * len(ids) / max(1, place.numel())
        if len(set(given)) < max(2, min(MANY_IDS, len(self))) or found > FEW_MATCH * len(given):
            return []
        known = (self.names or []) if self.integers is None else self.integers[:3].tolist()
        return [
            f"Next to none of the task ids, such as {list(dict.fromkeys(given))[:3]}, are among "
            f"those of the fit, such as {known[:3]}. Their rows get the shared planes. If they are "
            "new tasks, adapt() or update() learns them."
        ]

    def joined(self, tasks: Any, counted: Tensor) -> tuple["KnownIds", Tensor]:
        """With the new ids of the rows (N,) marked in `counted`. Also, for each place in a table
        of those, the place to fill it from: a new task starts as an unknown one."""
        ids = as_task_ids(tasks, allow_none=True)
        new = counted & (self.find(ids, counted.shape, counted.device) == len(self))
        if self.integers is not None and isinstance(ids, Tensor):
            ids = ids.to(counted.device)
            integers = torch.cat([self.integers, ids[new & (ids != NO_TASK)]]).unique()
            joined, source = KnownIds(integers, None), _find_integers(self.integers, integers)
        else:
            pairs = zip(ids.tolist(), new.tolist(), strict=True)
            added = {str(each) for each, is_new in pairs if is_new and isinstance(each, str)}
            names = sorted({*(self.names or ()), *added})
            joined = KnownIds(None, names)
            source = _find_names(self.names or [], np.array(names, dtype=object)).to(new.device)
        return joined, torch.nn.functional.pad(source, (0, 1), value=len(self))

    @classmethod
    def none_like(cls, tasks: Any, device: torch.device) -> "KnownIds":
        """No ids yet, of the type of these."""
        if isinstance(as_task_ids(tasks, allow_none=True), Tensor):
            return cls(torch.zeros(0, dtype=torch.int64, device=device), None)
        return cls(None, [])


class Numbered(NamedTuple):
    ids: KnownIds
    place: Tensor  # each row's among them


def learn(tasks: Any, weight: Tensor) -> Numbered:
    """The ids of a fit, whose rows have weights (..., N)."""
    if not isinstance(tasks, Tensor) and (absent := (weight == 0).cpu().numpy()).any():
        values = _as_array(tasks)
        if values.shape == absent.shape:  # a row of weight 0 may hold anything
            tasks = np.where(absent, values.reshape(-1)[absent.argmin(), None], values)
    ids = as_task_ids(tasks)
    known, place = _number(ids.to(weight.device) if isinstance(ids, Tensor) else ids)
    return Numbered(known, _for_rows(place.to(weight.device), weight.shape))


def _as_array(tasks: Any) -> np.ndarray:
    """From a plain list NumPy would turn a stray number or NaN into text."""
    return np.asarray(tasks, dtype=None if hasattr(tasks, "dtype") else object)


def _of_column(column: Any) -> np.ndarray:
    """A frame's column, with None in its gaps. For a gap, pandas turns integers into floats."""
    values = [None if _is_gap(each) else each for each in column.to_list()]
    if None in values and all(isinstance(each, float | None) for each in values):
        whole = all(each is None or (each.is_integer() and abs(each) < 2**53) for each in values)
        values = [each if each is None or not whole else int(each) for each in values]
    return np.array(values, dtype=object)


def _number(ids: Ids) -> Numbered:
    if isinstance(ids, Tensor):
        integers, place = ids.unique(return_inverse=True)
        return Numbered(KnownIds(integers, None), place)
    names = sorted(map(str.__str__, set(ids.flat)))
    return Numbered(KnownIds(None, names), _find_names(names, ids))


def _for_rows(place: Tensor, leading: Sequence[int]) -> Tensor:
    if place.shape[-1:] != tuple(leading[-1:]):
        raise ValueError(
            f"tasks has shape {tuple(place.shape)}, but the scores have {leading[-1]} rows. Pass "
            "one id for each row."
        )
    return expand("tasks", place, leading)


def _find_names(names: Sequence[str], ids: np.ndarray) -> Tensor:
    place_of = dict(zip(names, range(len(names)), strict=True))
    if unknown := set(ids.flat) - place_of.keys() - {None}:
        forms = list(map(_normal_form, names))
        counts = Counter(forms)
        by_form = {form: place for place, form in enumerate(forms) if counts[form] == 1}
        place_of |= {each: by_form.get(_normal_form(each), len(names)) for each in unknown}
    places = [place_of.get(each, len(names)) for each in ids.flat]
    return torch.tensor(places, dtype=torch.int64, device="cpu").reshape(ids.shape)


def _normal_form(name: str) -> str:
    """The same for names that differ only in case, spaces or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find_integers(known: Tensor, ids: Tensor) -> Tensor:
    """By bisection, written out because ONNX has no `searchsorted`."""
    count, place = int(known.shape[0]), torch.zeros_like(ids)
    if not count:
        return place
    for power in reversed(range((count - 1).bit_length())):
        further = (place + 2**power).clamp_max(count - 1)
        place = further.where(known[further] <= ids, place)
    return place.masked_fill(known[place] != ids, count)


def _is_gap(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except (TypeError, ValueError, RuntimeError) as error:  # pandas' NA is neither true nor false
        return isinstance(error, TypeError)


def _not_ids(name: str, kind: Any) -> ValueError:
    return ValueError(
        f"{name} must hold only integers or only text, without gaps, but holds {kind}. Convert "
        "the ids to one of the two. Floats are refused, as rounding can join two ids."
    )
