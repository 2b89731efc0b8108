"""Early exit, against an ensemble that was fitted without it and against counted calls."""

import copy
import io
import math
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from safetensors.torch import load, save
from scipy.stats import binom
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble, SHMHead
from shm_torch.ensemble.early_exit import limits, planning

FIT, NEW = slice(1500), slice(1500, None)
PROMISE = 0.01


class View(nn.Module):
    """Logits that are some of x's columns. It counts the rows that it is given."""

    def __init__(self, start, width=3):
        super().__init__()
        self.start, self.width, self.rows = start, width, 0
        self.inner = nn.Identity()

    def forward(self, x):
        if not torch.compiler.is_compiling():
            self.rows += len(x)
        return self.inner(x)[:, self.start : self.start + self.width]


def views(strengths, rows=7500, classes=3):
    """x holds a noisy view of the label for each strength."""
    generator = torch.Generator().manual_seed(0)
    labels = torch.randint(classes, (rows,), generator=generator)
    noise = torch.randn(rows, len(strengths), classes, generator=generator)
    x = torch.tensor(strengths)[:, None] * one_hot(labels, classes)[:, None] + noise
    return x.flatten(1), labels


X, LABELS = views([1.2, 2.5, 1.8])


def pool():
    return {"weak": View(0), "strong": View(3), "fair": View(6)}


def fitted(models, x=X[FIT], labels=LABELS[FIT], **options):
    options = {"early_exit": PROMISE, "costs": dict.fromkeys(models, 1)} | options
    # x holds every view, so an offset would need no model at all.
    return SHMEnsemble(models, SHMHead(gate="linear"), **options).fit(x, labels)


def shares_seen(ensemble, models, x):
    for model in models.values():
        model.rows = 0
    rows = len(ensemble.predict(x))
    return {name: model.rows / rows for name, model in models.items()}


def run_all(ensemble, x):
    promise, ensemble.early_exit = ensemble.early_exit, None
    logits = ensemble(x)
    ensemble.early_exit = promise
    return logits


def changed(ensemble, x):
    logits, full = ensemble(x), run_all(ensemble, x)
    if logits.ndim == 1:
        return float(((logits > 0) != (full > 0)).float().mean())
    return float((logits.argmax(1) != full.argmax(1)).float().mean())


def column(report, title):
    return dict(zip(report["name"], report[title], strict=True))


@pytest.fixture(scope="module")
def ensemble():
    return fitted(pool())


# The promise.


def test_it_saves_work_and_keeps_the_promise_on_new_rows(ensemble):
    seen = shares_seen(ensemble, dict(ensemble.base_models), X[NEW])
    assert seen["strong"] == 1 and 0.4 > seen["fair"] > seen["weak"]
    assert PROMISE / 4 < changed(ensemble, X[NEW]) < 2 * PROMISE


@pytest.mark.filterwarnings("ignore:Early exit cannot bound")
@pytest.mark.parametrize("classes", [4, 140])
def test_the_default_head_keeps_the_promise_and_the_log_loss(classes):
    strength = 0.8 if classes == 4 else 1.7  # for a log loss above the planner's LEAST_LOSS
    scores, labels = views([2 * strength, strength], len(X), classes)
    x = {"scores": scores, "gate": X[:, :5] + labels[:, None] % 2}
    models = {name: View(z * classes, classes) for z, name in enumerate("ab")}
    options = {
        "preprocess": dict.fromkeys(models, lambda x: x["scores"]),
        "gate_features": lambda x: x["gate"],
        "costs": {"a": 1, "b": 1, "gate_features": 0},
    }
    old, new = ({key: value[part] for key, value in x.items()} for part in (FIT, NEW))
    ensemble = SHMEnsemble(models, "auto", early_exit=0.005, **options).fit(old, labels[FIT])
    assert shares_seen(ensemble, models, new)["b"] < 0.7
    assert changed(ensemble, new) < 0.01
    loss, full = (
        cross_entropy(each, labels[NEW]) for each in (ensemble(new), run_all(ensemble, new))
    )
    assert full > planning.LEAST_LOSS and loss < 1.05 * full


def test_the_same_fit_runs_all_models_as_if_there_were_no_option(ensemble):
    plain = SHMEnsemble(pool(), SHMHead(gate="linear")).fit(X[FIT], LABELS[FIT])
    assert torch.equal(run_all(ensemble, X[NEW]), plain(X[NEW]))


def test_rows_that_stop_early_are_calibrated(ensemble):
    early = ensemble.explain(X[NEW]).weights[:, 0, 2] == 0
    confidence, predicted = ensemble.predict_proba(X[NEW])[early].max(1)
    right = (predicted == LABELS[NEW][early]).float()
    assert abs(confidence.mean() - right.mean()) < 0.01


@pytest.mark.parametrize("rows", [10, 300, 600, 2000, 20_000])
@pytest.mark.parametrize("promise", [0.001, 0.005, 0.05])
def test_the_count_of_changes_that_is_allowed(rows, promise):
    count = round(limits.allowed_share(promise, rows) * rows)

    def safe(count):
        return (count + 1) / (rows + 1) <= promise and binom.cdf(count, rows, 2 * promise) <= 0.02

    assert safe(count) and not safe(count + 1)


@pytest.mark.parametrize("copies", [1, 10])
def test_too_few_rows_run_every_model(copies):
    models = pool()
    with pytest.warns(UserWarning, match="too few"):
        few = fitted(models, X[:100].repeat(copies, 1), LABELS[:100].repeat(copies))
    assert set(shares_seen(few, models, X[NEW]).values()) == {1}
    assert "too few" in str(few.report())


def test_rows_without_weight_are_no_evidence():
    weight, x = (torch.arange(1500) < 100).float(), X[FIT]
    with pytest.warns(UserWarning, match="100 held-out rows are too few"):
        SHMEnsemble(pool(), "auto", early_exit=PROMISE).fit(x, LABELS[FIT], weight)


def with_a_rare_class(rows, seed):
    generator = torch.Generator().manual_seed(seed)
    labels = (torch.rand(rows, generator=generator) < 0.005).long()
    return 2 * one_hot(labels, 2).repeat(1, 2) + torch.randn(rows, 4, generator=generator), labels


@pytest.mark.parametrize("rows", [6000, 20_000])
def test_a_rare_class_keeps_its_recall(rows):
    prior = torch.tensor([0.995, 0.005]).log()
    models = {
        "small": lambda x: 2 * x[:, :2] + prior,
        "large": lambda x: 2 * (x[:, :2] + x[:, 2:]) + prior,
    }
    gate = {"gate_features": lambda x: x[:, 0] + x[:, 1]}
    with pytest.warns(UserWarning, match=r"classes \[1\]") if rows < 10_000 else nullcontext():
        ensemble = fitted(
            models,
            *with_a_rare_class(rows, 0),
            early_exit=0.005,
            costs={"small": 1, "large": 10, "gate_features": 0},
            **gate,
        )
    x, labels = with_a_rare_class(100_000, 1)
    positives = x[labels == 1]
    assert ensemble.predict(positives).sum() > 0.88 * run_all(ensemble, positives).argmax(1).sum()
    assert column(ensemble.report(), "rows")["large"] < 0.3


# The order.


def test_a_large_pool_is_planned_in_a_fixed_number_of_trials(monkeypatch):
    x, labels = views([0.4] * 29 + [2.5], 4500)
    models, trials, attempt = {f"m{z}": View(3 * z) for z in range(30)}, [], planning.Planner._try

    def counted(planner, steps, rows):
        trials.append(len(steps))
        return attempt(planner, steps, rows)

    monkeypatch.setattr(planning.Planner, "_try", counted)
    ensemble = fitted(models, x[FIT], labels[FIT], gate_features=lambda x: x[:, :1])
    assert len(trials) < 60 and max(set(trials) - {31}) <= 10
    seen = shares_seen(ensemble, models, x[NEW])
    assert seen["m29"] == 1 and sum(seen.values()) < 15
    assert changed(ensemble, x[NEW]) < 2 * PROMISE


def test_a_cheap_model_goes_before_a_better_one():
    models = pool()
    ensemble = fitted(models, costs={"weak": 100, "strong": 100, "fair": 1})
    seen = shares_seen(ensemble, models, X[NEW])
    assert seen["fair"] == 1 and seen["strong"] < 0.85


def test_costs_are_measured(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def taking(seconds):
        return lambda *_: clock.__setitem__(0, clock[0] + seconds)

    models = pool()
    for model, seconds in zip(models.values(), [1, 50, 1], strict=True):
        model.register_forward_hook(taking(seconds))
    ensemble = fitted(models, costs=None)
    assert column(ensemble.report(), "cost")["strong"] == pytest.approx(50 / 52)
    assert shares_seen(ensemble, models, X[NEW])["strong"] < 0.85


@pytest.mark.filterwarnings("ignore:.*chance")
@pytest.mark.parametrize("cost", [0.01, 100])
def test_models_that_earn_nothing_never_run(cost):
    x, labels = views([2.5, 1.8, 0.0])
    models = {"noise": View(6), "strong": View(0), "twin": View(0), "fair": View(3)}
    costs = {"noise": cost, "strong": 1, "twin": 2, "fair": 1}
    ensemble = fitted(models, x[FIT], labels[FIT], costs=costs)
    seen = shares_seen(ensemble, models, x[NEW])
    assert seen["noise"] == seen["twin"] == 0
    assert changed(ensemble, x[NEW]) < 2 * PROMISE
    assert column(ensemble.report(), "rows")["noise"] == 0


def specialists():
    """Each model is right, and the others are as sure but wrong, in one of three regions."""
    noise, labels = views([0.0] * 3)
    region = one_hot(torch.arange(len(labels)) % 3).float()
    guess = torch.randint(3, (len(labels), 3), generator=torch.Generator().manual_seed(1))
    said = one_hot(labels[:, None].where(region > 0, guess))
    return torch.cat([4 * said.flatten(1) + noise, region], 1), labels


def test_among_specialists_the_gate_picks_the_first_model():
    (x, labels), models = specialists(), pool()
    costs = dict.fromkeys(models, 1) | {"gate_features": 0.1}
    ensemble = fitted(models, x[FIT], labels[FIT], gate_features=View(9), costs=costs)
    assert sum(shares_seen(ensemble, models, x[NEW]).values()) < 1.4
    assert changed(ensemble, x[NEW]) < 2 * PROMISE
    assert "picks" in str(ensemble.report())
    alone = torch.cat([ensemble(row[None]) for row in x[:12]])
    torch.testing.assert_close(alone, ensemble(x[:12]), atol=1e-4, rtol=1e-4)
    restored = SHMEnsemble(pool(), "auto", gate_features=View(9), early_exit=PROMISE)
    restored.load_state_dict(ensemble.state_dict())
    assert torch.equal(restored(x[NEW]), ensemble(x[NEW]))


def test_a_dear_gate_waits_for_the_hard_rows():
    models, gate = pool(), View(0, 9)
    costs = dict.fromkeys(models, 1) | {"gate_features": 50}
    ensemble = fitted(models, gate_features=gate, costs=costs)
    assert shares_seen(ensemble, {"gate": gate}, X[NEW])["gate"] < 0.2
    rows = column(ensemble.report(), "rows")
    saved = 1 - sum(rows[name] for name in models) / 3
    assert f"saves {saved:.0%} of the models' work" in str(ensemble.report())
    assert changed(ensemble, X[NEW]) < 2 * PROMISE


def test_a_gate_inside_a_model_comes_with_that_model():
    models = pool()
    ensemble = fitted(models, gate_features="fair.inner")
    assert shares_seen(ensemble, models, X[NEW])["fair"] < 0.4
    assert changed(ensemble, X[NEW]) < 2 * PROMISE


def test_an_encoder_that_serves_twice_runs_once():
    models, encoder = pool(), View(0, 9)
    shared = {"preprocess": {"weak": encoder, "fair": encoder}, "gate_features": encoder}
    ensemble = fitted(models, costs=dict.fromkeys([*models, "gate_features"], 1), **shared)
    seen = shares_seen(ensemble, models | {"encoder": encoder}, X[NEW])
    assert 0 < seen["encoder"] == seen["weak"] == seen["fair"] < 0.6


# Results.


def test_results_do_not_depend_on_order_or_batch_mates(ensemble):
    x, order = X[NEW][:200], torch.randperm(200)
    logits, close = ensemble(x), {"atol": 1e-4, "rtol": 1e-4}
    torch.testing.assert_close(ensemble(x[order]), logits[order], **close)
    torch.testing.assert_close(torch.cat([*map(ensemble, x[:40].split(1))]), logits[:40], **close)
    loader = DataLoader(TensorDataset(x), batch_size=32)
    torch.testing.assert_close(ensemble.predict_proba(loader), logits.softmax(1), **close)
    assert ensemble(x[:0]).shape == (0, 3)


def test_explain_adds_up_and_gives_no_weight_to_models_that_did_not_run(ensemble):
    x, models = X[NEW][:500], dict(ensemble.base_models)
    found, seen = ensemble.explain(x), shares_seen(ensemble, models, x)
    torch.testing.assert_close(found.margin, ensemble(x))
    for z, name in enumerate(found.names):
        assert (found.weights[..., z] != 0).any(1).sum() == round(500 * seen[name])
        signed = 2 * models[name](x).softmax(1) - 1
        torch.testing.assert_close(found[name], found.weights[..., z] * signed)


def test_the_report_tells_what_will_happen(ensemble):
    report, seen = ensemble.report(), shares_seen(ensemble, dict(ensemble.base_models), X[NEW])
    order, rows = column(report, "order"), column(report, "rows")
    assert [order[name] for name in ("strong", "fair", "weak")] == [1, 2, 3]
    assert {name: rows[name] for name in seen} == pytest.approx(seen, abs=0.04)
    assert f"saves {1 - sum(rows[name] for name in seen) / 3:.0%}" in str(report)


def numbers(x):
    if isinstance(x, list):
        return torch.tensor([[float(word) for word in text.split()] for text in x])
    if isinstance(x, dict | tuple):
        return torch.cat(list(x.values() if isinstance(x, dict) else x), 1)
    return torch.tensor(x.to_numpy())


FORMS = {
    "dict": lambda x: {"a": x[:, :4], "b": x[:, 4:]},
    "tuple": lambda x: (x[:, :4], x[:, 4:]),
    "strings": lambda x: [" ".join(map(str, row)) for row in x.tolist()],
    "pandas": lambda x: pd.DataFrame(x.cpu().numpy(), index=range(len(x), 0, -1)),
    "polars": lambda x: pl.DataFrame(x.cpu().numpy()),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_x(form):
    models, make = pool(), FORMS[form]
    functions = {name: lambda x, m=model: m(numbers(x)) for name, model in models.items()}
    ensemble, x = fitted(functions, make(X[FIT])), make(X[NEW][:2000])
    assert sum(shares_seen(ensemble, models, x).values()) < 1.6
    assert changed(ensemble, x) < 2 * PROMISE


@pytest.mark.filterwarnings("error:.*look like probabilities")
@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("kind", ["logit", "probability", "log_probability", "score"])
def test_two_classes_of_each_kind_of_output(kind, columns):
    x, labels = views([2.0, 1.2, 1.0], 5500, classes=2)
    models = {name: View(2 * z, 2) for z, name in enumerate("abc")}

    def output(logits):
        if kind in ("logit", "score"):
            logits = logits if columns == 2 else logits[:, 1] - logits[:, 0]
            return logits if kind == "logit" else 30 * logits + 500
        logs = logits.log_softmax(1)[:, slice(2) if columns == 2 else 1]
        return logs.exp() if kind == "probability" else logs

    functions = {name: lambda x, m=model: output(m(x)) for name, model in models.items()}
    ensemble = fitted(functions, x[FIT], labels[FIT], output_kinds=dict.fromkeys(models, kind))
    assert sum(shares_seen(ensemble, models, x[NEW]).values()) < 1.7
    assert changed(ensemble, x[NEW]) < 2 * PROMISE

    # Rows that meet every model get the full ensemble's answer.
    found, logits, full = ensemble.explain(x[NEW]), ensemble(x[NEW]), run_all(ensemble, x[NEW])
    last = (found.weights != 0).flatten(1).all(1)
    assert last.any() and found.weights.shape == (*full.shape, 3)
    torch.testing.assert_close(logits[last], full[last], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(found.margin, logits)
    p = ensemble.predict_proba(x[NEW])
    torch.testing.assert_close(p, logits.sigmoid() if columns == 1 else logits.softmax(1))


def test_text_labels_and_models_of_mixed_types():
    names = np.array(["ant", "bee", "cat"])[LABELS.cpu()]
    linear = LogisticRegression().fit(X[-500:, :6].cpu(), names[-500:])
    models = {"linear": linear, "wide": lambda x: x[:, 6:].double()}
    ensemble = fitted(models, labels=names[FIT], preprocess={"linear": lambda x: x[:, :6]})
    assert np.mean(ensemble.predict(X[NEW]) == names[NEW]) > 0.9
    assert {ensemble(row[None]).dtype for row in X[:30]} == {run_all(ensemble, X[:2]).dtype}


def test_tasks_keep_their_corrections():
    site = torch.arange(len(X)) % 30
    x, labels = views([1.5, 1.0])
    keep = (labels == site % 3) | (torch.arange(len(x)) % 7 == 0)  # each site has its usual class
    x, labels, site = x[keep], labels[keep], site[keep]
    models = {"a": View(0), "b": View(3)}
    old, new = ({"x": x[part], "site": site[part]} for part in (FIT, NEW))
    ensemble = fitted(models, old, labels[FIT], task_key="site")
    assert sum(shares_seen(ensemble, models, new).values()) < 1.5
    assert changed(ensemble, new) < 2 * PROMISE
    strangers = new | {"site": new["site"] + 100}
    with pytest.warns(UserWarning, match="Next to none of the task ids") as caught:
        loss, shared = (cross_entropy(ensemble(each), labels[NEW]) for each in (new, strangers))
    assert len(caught) == 1
    assert loss < 0.8 * shared


def test_probabilities_after_logits_draw_one_warning(ensemble):
    with pytest.warns(UserWarning, match="'strong' gave logits") as caught:
        ensemble(X[:100].view(-1, 3, 3).softmax(2).flatten(1))
    assert len(caught) == 1


def test_a_faulty_model_is_named(ensemble):
    x = X[:5].clone()
    x[2, 4] = math.nan
    with pytest.raises(ValueError, match="strong"):
        ensemble(x)


def test_gradients_pass_through_the_models_that_ran(ensemble):
    x = X[NEW][:6].double().requires_grad_()
    assert torch.autograd.gradcheck(copy.deepcopy(ensemble).double(), x, atol=1e-4)


def test_while_models_train_each_gets_a_gradient():
    """DistributedDataParallel waits for one for every parameter."""
    models = {name: nn.Sequential(view, nn.PReLU(init=1.0)) for name, view in pool().items()}
    ensemble = fitted(models).unfreeze(*models).train()
    sure = X[NEW][run_all(ensemble, X[NEW]).amax(1).argmax()][None]
    ensemble(sure).square().sum().backward()
    assert all(model[1].weight.grad is not None for model in models.values())
    assert shares_seen(ensemble, {"weak": models["weak"][0]}, sure) == {"weak": 0}


# Saving.


def test_saving_and_loading(ensemble):
    torch.save(ensemble.state_dict(), buffer := io.BytesIO())
    buffer.seek(0)
    twins = [pickle.loads(pickle.dumps(ensemble))]
    for state in torch.load(buffer, weights_only=True), load(save(ensemble.state_dict())):
        twins.append(SHMEnsemble(pool(), "auto", early_exit=PROMISE))
        twins[-1].load_state_dict(state)
    for twin in twins:
        assert torch.equal(twin(X[NEW]), ensemble(X[NEW]))
        assert twin.report() == ensemble.report()

    plain = SHMEnsemble(pool(), "auto")
    plain.load_state_dict(ensemble.state_dict())
    assert torch.equal(plain(X[NEW]), run_all(ensemble, X[NEW]))


def test_another_promise_needs_another_fit(ensemble):
    other = copy.deepcopy(ensemble)
    other.early_exit = 0.001
    with pytest.raises(ValueError, match=r"fitted with early_exit=0\.01"):
        other(X)
    other.early_exit = None
    other.fit(X[:300], LABELS[:300]).early_exit = PROMISE
    with pytest.raises(ValueError, match="fitted with early_exit=None"):
        other(X)


def test_an_interrupted_plan_leaves_the_earlier_fit(ensemble, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(planning.Planner, "plan", interrupt)
    other = copy.deepcopy(ensemble)
    with pytest.raises(KeyboardInterrupt):
        other.fit(X[-400:], LABELS[-400:])
    assert torch.equal(other(X), ensemble(X))


# Where it does not apply.


@pytest.mark.parametrize("labels", ["pixels", "multilabel"])
@pytest.mark.filterwarnings("ignore:.*chance")
def test_several_labels_a_row_run_every_model(labels):
    x = torch.randn(20, 3, 5, 5) if labels == "pixels" else X[:300, :3]
    targets = x.argmax(1) if labels == "pixels" else (x > 0.5).long()
    with pytest.warns(UserWarning, match="one label for each row"):
        ensemble = fitted(
            {"a": lambda x: x + x.roll(1, 0), "b": lambda x: x.flip(0) + x}, x, targets
        )
    assert torch.equal(ensemble(x), run_all(ensemble, x))


def test_vmap_and_solve_run_every_model(ensemble):
    x = X[NEW][:40]
    mapped = torch.vmap(ensemble)(x.view(2, 20, 9)).flatten(0, 1)
    torch.testing.assert_close(mapped, run_all(ensemble, x), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(ensemble.solve(X[FIT], LABELS[FIT])(x), run_all(ensemble, x))


@pytest.mark.slow
def test_an_exported_graph_runs_every_model(ensemble):
    x = X[NEW][:40]
    graph = torch.export.export(ensemble, (x,), strict=True).module()
    torch.testing.assert_close(graph(x), run_all(ensemble, x), atol=1e-4, rtol=1e-4)


EQUAL = {"weak": 1, "strong": 1, "fair": 1}


@pytest.mark.parametrize(
    ("head", "options", "message"),
    [
        *(("auto", {"early_exit": bad}, "share of") for bad in (True, 0, 1, -1, math.nan, "0.1")),
        (None, {"early_exit": 0.01}, '"auto"'),
        ("regression", {"early_exit": 0.01}, '"auto"'),
        ("auto", {"costs": EQUAL}, "Pass early_exit"),
        ("auto", {"early_exit": 0.01, "costs": [1, 2, 3]}, "costs must"),
        ("auto", {"early_exit": 0.01, "costs": {"weak": 1}}, "costs must"),
        ("auto", {"early_exit": 0.01, "costs": EQUAL | {"gate_features": 1}}, "costs must"),
        ("auto", {"early_exit": 0.01, "costs": dict.fromkeys(EQUAL, 0)}, "costs must"),
        *(
            ("auto", {"early_exit": 0.01, "costs": EQUAL | {"weak": bad}}, "costs must")
            for bad in (-1, math.inf, math.nan, None)
        ),
    ],
)
def test_bad_options(head, options, message):
    with pytest.raises(ValueError, match=message):
        SHMEnsemble(pool(), head, **options)
