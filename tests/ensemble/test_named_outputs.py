"""Functions that give class names, or a pipeline's lists of labels and scores."""

import numpy as np
import pandas as pd
import pytest
import torch
from ensemble.pools import HEADS, head_of, points, quick
from helpers import close

from shm_torch import SHMEnsemble

NAMES = np.array(["ant", "bee", "cat"])


def listed(p, names=NAMES, top=3):
    rows = [zip(map(str, names), row, strict=False) for row in p.tolist()]
    ranked = [sorted(row, key=lambda pair: -pair[1])[:top] for row in rows]
    return [[{"label": name, "score": score} for name, score in row] for row in ranked]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize(
    "holder", [list, np.array, pd.Series, lambda v: [f" {n.upper()}" for n in v]]
)
def test_votes_are_read_as_one_hot_probabilities(holder, head, classes):
    x, labels = points(classes)

    def vote(x):
        return holder(NAMES[x[:, :classes].argmax(1).numpy()].tolist())

    def one_hot(x):
        return torch.eye(classes, dtype=x.dtype)[x[:, :classes].argmax(1)]

    ours, by_hand = (
        SHMEnsemble([model, lambda x: x[:, :classes]], head_of(head)).fit(
            x, NAMES[labels], batch_size=40
        )
        for model in (vote, one_hot)
    )
    close(ours(x), by_hand(x), 1e-5)
    assert ours.predict(x[:1]).tolist() == by_hand.predict(x[:1]).tolist()


def test_a_pipelines_lists_are_put_in_the_order_of_the_classes(given):
    x, labels = points()
    p, numbered = x.softmax(1), ["LABEL_0", "LABEL_1", "LABEL_2"]
    quick([lambda x: listed(p)]).fit(x, NAMES[labels])
    close(given.scores[:, 0], p, 1e-6)
    quick([lambda x: listed(p, numbered)]).fit(x, labels)
    close(given.scores[:, 0], p, 1e-6)
    zero_shot = [{"labels": NAMES[::-1].tolist(), "scores": row[::-1]} for row in p.tolist()]
    quick([lambda x: zero_shot]).fit(x, NAMES[labels])
    close(given.scores[:, 0], p, 1e-6)

    quick([lambda x: [row[0] for row in listed(p)]]).fit(x, NAMES[labels])
    best = p.amax(1, keepdim=True)
    close(given.scores[:, 0], p.where(p == best, (1 - best) / 2), 1e-6)

    chosen = {"m": {0: ["ant", "bee"], 1: "cat"}}
    quick({"m": lambda x: listed(p)}, class_columns=chosen).fit(x, labels // 2)
    close(given.scores[:, 0, 1], p[:, 2], 1e-6)


def test_lists_for_several_labels_and_for_a_regression(given):
    x, _ = points()
    quick([lambda x: listed(x.sigmoid())]).fit(x, (x > 0.3).long(), classes=NAMES)
    close(given.scores[:, 0], x.sigmoid(), 1e-6)
    SHMEnsemble([lambda x: listed(x[:, :1])], "regression").fit(x, x.sum(1))
    close(given.scores, x[:, :1], 1e-6)


def test_an_answer_that_is_no_class_is_refused():
    x, labels = points()
    with pytest.raises(ValueError, match=r"'llm' answered \['maybe'\].*class_columns"):
        quick({"llm": lambda x: ["ant"] * 89 + ["maybe"]}).fit(x, NAMES[labels])
    with pytest.raises(ValueError, match="outside"):
        quick([lambda x: listed(x)]).fit(x, NAMES[labels])
