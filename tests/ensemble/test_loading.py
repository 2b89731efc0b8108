"""A fit that is loaded beside other models or other class_columns."""

import copy
import warnings

import pytest
import torch
from ensemble.pools import named, normal, points, quick
from helpers import close, network, through_safetensors
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

X, LABELS = points()


def net(seed):
    return network("cpu", 3, 16, 3, seed=seed)


def behind_a_function(model):
    return lambda x: model(x)


def published(name):
    model = net(0)
    model.name_or_path = name
    return model


def loaded(saved, given, **options):
    ensemble = quick(given, **options)
    ensemble.load_state_dict(through_safetensors(quick(saved).fit(X, LABELS).fit_state_dict()))
    return ensemble


def forest(labels):
    return RandomForestClassifier(3, random_state=0).fit(X, labels)


def linear(labels):
    return make_pipeline(StandardScaler(), LogisticRegression()).fit(X, labels)


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (net(0), net(1), "has other weights"),
        (net(0), network("cpu", 3, 8, 3), "has other weights"),
        (net(0), nn.Sequential(*net(0)[:2], *net(1)[2:]), "has other weights"),
        (behind_a_function(net(0)), behind_a_function(net(1)), "has other weights"),
        (linear(LABELS), linear(LABELS.roll(1)), "has other weights"),
        (forest(LABELS), forest(LABELS.roll(1)), "has other weights"),
        (forest(LABELS), linear(LABELS), "is of another class"),
        (named(abs, "abc"), named(abs, "cba"), "has other classes"),
        (published("org/qa"), published("org/sts"), "was qa, and is sts"),
    ],
)
def test_another_model_under_the_same_name_draws_one_warning(first, second, reason):
    with pytest.warns(UserWarning, match=f"another model.*'m' {reason}") as caught:
        loaded({"m": first, "same": torch.sin}, {"m": second, "same": torch.sin})
    assert sum("another model" in str(each.message) for each in caught) == 1


def test_functions_that_have_changed_places():
    functions = [lambda x: x, lambda x: x.flip(1)]
    with pytest.warns(UserWarning, match="'model0' was saved as 'model1'"):
        loaded(functions, functions[::-1])


def fine_tuned(model):
    optimiser = torch.optim.Adam(model.requires_grad_().parameters(), 0.01)
    for _ in range(30):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(X), LABELS).backward()
        optimiser.step()
    return model


@pytest.mark.parametrize(
    "change",
    [nn.Module.half, nn.Module.bfloat16, fine_tuned, nn.Sequential, behind_a_function],
)
def test_no_false_alarm(change):
    others = {"linear": linear(LABELS), "function": lambda x: x}
    saved = quick({"m": net(0), **others}).fit(X, LABELS).fit_state_dict()
    others = copy.deepcopy(others) | {"function": lambda rows: rows + 0}
    ensemble = quick({"m": change(net(0)), **others})
    with warnings.catch_warnings(action="error"):
        ensemble.load_state_dict(saved)
    assert ensemble.is_fitted


def test_saved_weights_replace_those_of_another_model():
    ensemble, other = quick([net(0)]).fit(X, LABELS), quick([net(1)])
    with warnings.catch_warnings(action="error"):
        other.load_state_dict(ensemble.state_dict())
    close(other(X), ensemble(X), 0)


def test_other_class_columns_are_refused():
    model, labels = named(torch.clone, "abc"), (X[:, 2] - X[:, 0] + normal(90) > 0).long()
    fit = quick({"m": model}, class_columns={"m": {0: [0], 1: [2]}}).fit(X, labels)
    same = quick({"m": model}, class_columns={"m": {1: "c", 0: "a"}})
    same.load_state_dict(fit.state_dict())
    close(same(X), fit(X), 0)
    for chosen in ({0: [2], 1: [0]}, {0: [0, 1], 1: [2]}, {"no": [0], "yes": [2]}):
        other = quick({"m": model}, class_columns={"m": chosen})
        with pytest.raises(ValueError, match=r"class_columns\['m'\] picks other columns"):
            other.load_state_dict(fit.state_dict())
        assert not other.is_fitted
    with pytest.warns(UserWarning, match="class_columns.*lacks"):
        quick({"m": model}).load_state_dict(fit.state_dict())
