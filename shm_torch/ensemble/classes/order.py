"""Say which of each model's columns stand for each class."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from ..inputs.batches import to_array
from ..models import Adapter, Estimator
from ..models.named_outputs import fold, is_named
from ..models.pool import Pool
from ..schema import Schema
from .labels import Offer
from .scores import own_names

Order = list[list[int]]  # the columns of each class
SHOWN = 6  # classes in a note of the report
BY_NAME, BY_POSITION, AS_GIVEN = "by name", "by position", "as given"


def find_offers(pool: Pool, outputs: dict[str, Any], labels: np.ndarray) -> list[Offer]:
    """`labels` is (N,) for rival classes, whose single column then counts as two."""
    offers, is_text = [], isinstance(labels.flat[0], str)
    for name, output in outputs.items():
        model, count = pool.models[name], None
        if isinstance(output, Tensor) or (labels.ndim > 1 and not is_named(output)):
            count = max(output.shape[1], 2 if labels.ndim == 1 else 1)
        names = own_names(model, output) if isinstance(output, Tensor) or count is None else []
        is_default = names == [f"LABEL_{index}" for index in range(len(names))]
        if count not in (None, len(names)) or (is_default and not (is_text and labels[0] in names)):
            names = []
        offers.append(Offer(name, count, names, pool.class_columns.get(name)))
    return offers


def order_columns(
    schema: Schema, offers: list[Offer], outputs: dict[str, Any], targets: np.ndarray
) -> Schema:
    """Add the orders to a schema that has its classes. `targets` are the encoded labels.

    A model's names are compared with the classes, and then with the names of the models that were
    taken by position. So the model that agrees best with the labels is placed first.
    """
    classes, orders, matches, notes = schema.classes, {}, {}, {}
    seen = np.unique(targets) if targets.ndim == 1 else np.arange(len(classes))
    titles = {"the labels": classes}

    def agreement(offer: Offer) -> float:
        if not offer.names or offer.count != len(classes):
            return -1.0
        best = to_array(outputs[offer.name].argmax(1))
        return np.mean(best == targets if targets.ndim == 1 else targets[range(len(best)), best])

    for offer in sorted(offers, key=agreement, reverse=True):
        if offer.chosen is not None:
            order, how = _as_chosen(offer, offer.chosen, classes, seen), AS_GIVEN
        elif offer.count is None and not _needs_names(offer, classes):
            matches[offer.name] = BY_NAME  # its adapter goes by `classes_`
            continue
        else:
            order, how = _by_name(offer, titles, seen)
        if how == BY_POSITION and offer.count is None:
            continue  # its adapter refuses classes that the labels do not have
        if how == BY_POSITION and offer.names:
            titles[repr(offer.name)] = offer.names
        if order != _in_place(offer.count or 0):
            orders[offer.name] = order
        matches[offer.name], notes[offer.name] = how, _note(offer, order, classes)
    in_turn = [notes[offer.name] for offer in offers if notes.get(offer.name)]
    return replace(schema, orders=orders, matches=matches, notes=in_turn)


def is_as_fitted(model: Adapter, chosen: Mapping[Any, list[Any]], schema: Schema) -> bool:
    """Whether an entry of class_columns picks the columns that the fit reads."""
    names = model.class_names() or schema.asked.get(model.name, [])
    count = None if isinstance(model, Estimator) else sys.maxsize  # the fit has checked it
    offer, none = Offer(model.name, count, names, chosen), np.empty(0, int)
    try:
        order = _as_chosen(offer, chosen, schema.classes, none)
    except ValueError:
        return False
    return order == schema.orders.get(model.name, _in_place(len(schema.classes)))


def _needs_names(offer: Offer, classes: list[Any]) -> bool:
    return (
        bool(offer.names) and isinstance(offer.names[0], str) and not {*offer.names} <= {*classes}
    )


def _in_place(count: int) -> Order:
    return [[index] for index in range(count)]


def _places(names: list[Any], wanted: list[Any]) -> Order:
    """Where each of `wanted` is among `names`: as it is spelled, or else in any case."""
    exact, folded = defaultdict(list), defaultdict(list)
    for index, name in enumerate(names):
        exact[name].append(index)
        folded[fold(name)].append(index)
    return [exact.get(each) or folded.get(fold(each), []) for each in wanted]


def _by_name(offer: Offer, titles: dict[str, list[Any]], seen: np.ndarray) -> tuple[Order, str]:
    count = len(titles["the labels"])
    for source, wanted in titles.items():
        order = _places(offer.names, wanted)
        found = {column for columns in order for column in columns}
        if not found:
            continue
        in_place = all(index in order[index] for index in found if index < count and order[index])
        if offer.count == count and in_place and all(order[index] for index in found):
            return _in_place(count), BY_NAME if len(found) == count else BY_POSITION
        if len(found) == len(offer.names) or all(order[index] for index in seen):
            return order, BY_NAME
        if offer.count == count and not isinstance(offer.names[0], str):
            break  # numbers that only happen to overlap, such as 0, 1 and -1, 1
        raise ValueError(
            f"Base model {offer.name!r} has the classes {offer.names[:10]}, which only partly "
            f"match those of {source}, {wanted[:10]}. {_ask(offer)}"
        )
    if offer.count not in (None, count):
        raise ValueError(
            f"Base model {offer.name!r} scores {offer.count} classes, but there are {count}: "
            f"{titles['the labels'][:10]}. {_ask(offer)}"
        )
    return _in_place(count), BY_POSITION


def _as_chosen(
    offer: Offer, chosen: Mapping[Any, list[Any]], classes: list[Any], seen: np.ndarray
) -> Order:
    subject, keys = f"class_columns[{offer.name!r}]", list(chosen)
    places = _places(classes, keys)
    strays = [key for key, at in zip(keys, places, strict=True) if not at or at[0] not in seen]
    placed = {at[0] for at in places if at}
    lacking = [classes[index] for index in seen if index not in placed]
    if not all(places) or (strays and lacking):
        raise ValueError(
            f"{subject} has the classes {strays[:10]}, but the labels are "
            f"{[classes[index] for index in seen[:10]]}. Its keys are your labels, and its values "
            "the model's columns. For a class that the model does not know, give []."
        )
    order: Order = [[] for _ in classes]
    for key, (index, *_) in zip(keys, places, strict=True):
        order[index] = sorted({at for each in chosen[key] for at in _column(offer, each, subject)})
    if sum(map(bool, order)) < min(2, len(classes)):
        raise ValueError(f"{subject} must give columns for at least two classes.")
    return order


def _column(offer: Offer, column: Any, subject: str) -> list[int]:
    """By its number or by the model's name for it. A scikit-learn model has only names."""
    count = offer.count or len(offer.names)
    if isinstance(column, Integral) and offer.count is not None and 0 <= int(column) < count:
        return [int(column)]
    if places := _places(offer.names, [column])[0]:
        return places
    own = f"the names {offer.names[:10]}" if offer.names else "no names for them"
    raise ValueError(f"{subject} asks for {column!r}, but the model has {count} columns and {own}.")


def _ask(offer: Offer) -> str:
    return (
        "Say which of its columns stand for each class, with "
        f"class_columns={{{offer.name!r}: {{label: columns}}}}."
    )


def _note(offer: Offer, order: Order, classes: list[Any]) -> str:
    """How a model's own names were read, unless they are simply the classes."""
    names = (
        [[offer.names[column] for column in columns] for columns in order] if offer.names else []
    )
    if not names or all(
        [fold(c)] == list(map(fold, n)) for c, n in zip(classes, names, strict=True)
    ):
        return ""
    pairs = [f"{c} is {_listed(own)}" for c, own in zip(classes[:SHOWN], names, strict=False)]
    more = "; ..." if len(classes) > SHOWN else "."
    return f"For {offer.name!r}, class {'; '.join(pairs)}{more}"


def _listed(names: list[Any]) -> str:
    if len(names) > 2:
        return f"{names[0]!r} and {len(names) - 1} more"
    return " or ".join(map(repr, names)) or "unknown"
