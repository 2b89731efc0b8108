"""Columns that are matched by name or by class_columns, against the same put in order by hand."""

import pickle

import numpy as np
import pytest
import torch
from ensemble.pools import HEADS, head_of, named, normal, points, quick
from helpers import close, through_safetensors
from sklearn.linear_model import LogisticRegression, RidgeClassifier

from shm_torch import SHMEnsemble

NAMES = np.array(["no", "yes", "maybe"])


def same(x):
    return x


def other(x):
    return x + (7 * x.roll(1, 1)).sin()


def shuffled(function, order, spell=str):
    return named(lambda x: function(x)[:, order], [spell(NAMES[k]) for k in order])


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("spell", [str, str.upper])
def test_names_line_the_columns_up(text, spell):
    x, labels = points()
    models = [shuffled(same, [0, 1, 2], spell), shuffled(other, [2, 0, 1], str.title)]
    ensemble = quick(models).fit(x, NAMES[labels] if text else labels)
    assert ensemble.classes == (list(NAMES) if text else [0, 1, 2])
    close(ensemble(x), quick([same, other]).fit(x, labels)(x))


@pytest.mark.parametrize("head", HEADS)
def test_integer_labels_follow_the_model_that_agrees_with_them(head):
    x, labels = points()
    models = {"turned": shuffled(same, [2, 0, 1]), "straight": shuffled(other, [0, 1, 2])}
    ensemble = SHMEnsemble(models, head_of(head)).fit(x, labels)
    close(ensemble(x), SHMEnsemble([same, other], head_of(head)).fit(x, labels)(x))
    if head == "auto":
        assert "For 'turned', class 0 is 'no'; 1 is 'yes'; 2 is 'maybe'." in ensemble.report().notes


def test_keys_of_text_go_in_the_order_of_their_numbers():
    labels, names = torch.arange(120) % 12, [f"dish {12 - index}" for index in range(12)]
    x = normal(120, 12) + 9 * torch.eye(12)[labels]
    model = named(same, {str(index): name for index, name in enumerate(names)})
    ensemble = quick([model]).fit(x, np.array(names)[labels])
    assert ensemble.classes == names and (ensemble.predict(x) == np.array(names)[labels]).all()


def test_an_estimator_is_matched_in_any_case_and_under_integer_labels():
    x, labels = points()
    upper = LogisticRegression().fit(x, np.char.upper(NAMES)[labels])
    expected = quick([same, LogisticRegression().fit(x, labels)]).fit(x, labels)(x)
    for given in (labels, NAMES[labels]):
        close(quick([named(same, NAMES.tolist()), upper]).fit(x, given)(x), expected, 1e-4)


def test_three_classes_against_two_by_name(given):
    x, labels = points()
    three, two = named(same, NAMES.tolist()), named(lambda x: x[:, [1, 0]], ["YES", "NO"])
    for labelled in (labels, NAMES[labels]):
        assert len(quick([two, three]).fit(x, labelled).classes) == 3
        close(given.scores[:, 0].softmax(1), torch.nn.functional.pad(x[:, :2].softmax(1), (0, 1)))
    sure = labels < 2
    assert quick([three, two]).fit(x[sure], NAMES[labels[sure]]).classes == ["yes", "no"]
    close(given.scores[:, 0].softmax(1), given.scores[:, 1].softmax(1))


@pytest.mark.parametrize("form", [same, lambda x: x.softmax(1), lambda x: x.log_softmax(1)])
def test_class_columns_add_up_split_and_drop(given, form):
    x, labels = points()
    wide = torch.cat([normal(90, 3, seed=3), x], 1)
    p = wide.softmax(1)
    by_hand = torch.stack([p[:, 3] + p[:, 0] / 2, p[:, 4] + p[:, 0] / 2, p[:, 1] + p[:, 5]], 1)
    chosen = {"c": np.array([1, 5]), "a": [0, "D"], "b": range(0, 5, 4)}
    ensemble = quick({"wide": named(form, list("ABCDEF"))}, class_columns={"wide": chosen})
    ensemble.fit(wide, np.array(list("abc"))[labels])
    found = given.scores[:, 0]
    close(found if found.min() >= 0 else found.softmax(1), by_hand / by_hand.sum(1, keepdim=True))
    assert ensemble.report()["classes"][0] == "as given"
    assert torch.autograd.gradcheck(ensemble, (wide[:2] / 2).requires_grad_())


@pytest.mark.parametrize("head", HEADS)
def test_a_subset_of_many_columns_survives_saving(head):
    x, labels = points()
    wide = normal(90, 1000, seed=2).index_copy(1, torch.tensor([985, 207, 281]), x)

    def build(**options):
        return SHMEnsemble(
            {"net": same}, head_of(head), gate_features=torch.nn.MaxPool1d(500), **options
        )

    ensemble = build(class_columns={"net": {0: 985, 1: 207, 2: 281}}).fit(wide, labels)
    assert (ensemble.predict(wide) == x.argmax(1)).double().mean() > 0.85
    fresh = build()
    with pytest.warns(UserWarning, match="class_columns.*lacks"):
        fresh.load_state_dict(through_safetensors(ensemble.state_dict()))
    for twin in (fresh, pickle.loads(pickle.dumps(ensemble))):
        close(twin(wide), ensemble(wide), 0)


def test_a_subset_that_is_not_named_is_warned_of():
    x, labels = points()
    wide = normal(90, 1000, seed=2).index_copy(1, torch.tensor([985, 207, 281]), 3 * x)
    with pytest.warns(UserWarning, match=r"'net'.*than chance.*class_columns"):
        quick({"net": same}, gate_features=torch.nn.MaxPool1d(500)).fit(wide, labels)


def test_class_columns_of_one_logit_of_estimators_and_of_labels(given):
    x, labels = points()
    logistic, ridge = (m.fit(x, 10 + labels) for m in (LogisticRegression(), RidgeClassifier()))
    models = {"logit": lambda x: x[:, 0], "logistic": logistic, "ridge": ridge}
    merged = {False: 10, True: [11, 12]}
    chosen = {"logit": {False: 1, True: 0}, "logistic": merged, "ridge": merged}
    assert quick(models, class_columns=chosen).fit(x, labels > 0).predict(x).dtype == torch.bool
    close(given.scores[:, 0].softmax(1)[:, 0], x[:, 0].sigmoid())
    close(given.scores[:, 1, 0], logistic.predict_proba(x)[:, 0])
    close(given.scores[:, 2, 1], ridge.decision_function(x)[:, 1:].max(1))

    expected = torch.stack([x[:, 2], x[:, :2].amax(1)], 1)
    quick({"net": same}, class_columns={"net": {0: 2, 1: [0, 1]}}).fit(
        x, expected + x[:, :2].flip(0) > 0
    )
    close(given.scores[:, 0], expected)


def test_an_order_that_format_2_saved():
    x, labels = points()
    ensemble = quick([named(same, NAMES.tolist()), shuffled(other, [2, 0, 1])]).fit(
        x, NAMES[labels]
    )
    expected, schema = ensemble(x), vars(ensemble._schema)
    schema["orders"] = {"model1": [1, 2, 0]}
    for name in ("matches", "notes", "asked"):
        del schema[name]
    ensemble._schema = pickle.loads(pickle.dumps(ensemble._schema))
    close(ensemble(x), expected, 0)


def test_what_cannot_be_matched_is_refused():
    x, labels = points()

    def chosen(columns):
        return quick({"net": named(same, NAMES.tolist())}, class_columns={"net": columns})

    partly = named(same, ["yes", "never", "perhaps"])
    for call, message in [
        (lambda: quick([partly]).fit(x, NAMES[labels]), "only partly.*class_columns"),
        (
            lambda: quick([named(same, list("abc")), lambda x: x[:, :2]]).fit(x, labels % 2),
            "class_columns",
        ),
        (lambda: chosen({"no": 0, "yes": 1}).fit(x, labels), "keys are your labels"),
        (lambda: chosen({0: 0, 1: 1, 7: 2}).fit(x, labels), "keys are your labels"),
        (lambda: chosen({0: 0, 1: 3}).fit(x, labels), "3 columns"),
        (lambda: chosen({0: 0, 1: "sure"}).fit(x, labels), "'sure'.*'maybe'"),
        (lambda: chosen({0: 0}).fit(x, labels), "two classes"),
        (lambda: chosen([0, 1, 2]), "dicts from your labels"),
        (lambda: quick([same], class_columns={"net": {0: 0}}), "model0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
