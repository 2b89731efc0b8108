"""`time=` and `update`."""

import copy
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
import torch
from clients import KINDS, clients, loss, new_head
from helpers import ROOT, close, through_safetensors
from regressors import peers, rmse
from safetensors.torch import load_file

from shm_torch import SHMRegressionHead
from shm_torch.head.rows.folds import forwards

pytestmark = pytest.mark.filterwarnings("ignore:Base model")


def test_a_held_out_value_does_not_depend_on_later_outcomes():
    (x, predictions, targets), day = peers(500), torch.arange(500) // 5
    head = SHMRegressionHead(gate_strength=0)
    before = head.fit_held_out(x, predictions, targets, time=day)
    after = head.fit_held_out(x, predictions, targets + 0.5 * (day >= 80), time=day)
    assert before[:100].isnan().all() and before[100:].isfinite().all()
    assert (after - before)[100:].mean().abs() < 0.02
    assert "each predicted from earlier ones" in head.report().notes[0]


def test_dates_in_any_form_and_order_are_days():
    (_, predictions, targets), day = peers(200), np.arange(200) ** 2 // 100
    expected = SHMRegressionHead().fit(None, predictions, targets, time=day)(None, predictions)
    dates, order = pd.Timestamp("2020-03-01") + pd.to_timedelta(day, "D"), torch.randperm(200)
    for time in (
        dates,
        dates.tz_localize("UTC"),
        dates.date,
        dates.strftime("%F"),
        dates.to_period("D"),
    ):
        head = SHMRegressionHead().fit(
            None, predictions[order], targets[order], time=time[order.numpy()]
        )
        close(head(None, predictions), expected, 1e-6)


@pytest.mark.parametrize("drifts", [True, False])
def test_it_forgets_only_if_the_past_misleads(drifts):
    _, predictions, targets = peers(2000, errors=(0.2, 1.0))
    if drifts:
        predictions[:1100] = predictions[:1100].flip(1)
    head = SHMRegressionHead().fit(None, predictions, targets, time=torch.arange(2000))
    assert ("halves every" in head.report().notes[0]) == drifts
    assert head.explain(None, predictions).weights[:, 0].mean() > 0.75


def test_with_little_history_it_stays_near_the_mean():
    _, predictions, targets = peers(900)
    head = SHMRegressionHead().fit(None, predictions, targets + 1, time=torch.arange(900) // 300)
    assert rmse(head(None, predictions), predictions.mean(1)) < 0.02


@pytest.mark.parametrize("lasting", [True, False])
def test_no_fold_splits_a_group(lasting):
    time = torch.arange(300).double()
    groups = torch.arange(300) % 10 if lasting else torch.arange(300) // 7
    folds = forwards(time, groups, 4).usable()
    assert len(folds.test) == 4
    for train, test in zip(folds.train > 0, folds.test, strict=True):
        assert (
            time[train].max() < time[test].min()
            and not torch.isin(groups[train], groups[test]).any()
        )


@pytest.mark.parametrize("options", [{}, {"loss": "absolute"}, {"loss": "huber"}])
@pytest.mark.parametrize("size", [1, 50], ids=["a row at a time", "in batches"])
def test_updates_follow_weights_and_bias(options, size):
    _, predictions, targets = peers(300, errors=(0.2, 1.0, 1.0))
    head = SHMRegressionHead(**options).fit(None, predictions, targets)
    _, predictions, targets = peers(2200, 1, (1.0, 1.0, 0.2))
    for rows in torch.arange(200).split(size):
        head.update(None, predictions[rows], targets[rows] + 2)
    assert (
        rmse(head(None, predictions[200:]), targets[200:] + 2) < 0.7
    )  # from 2.3; 0.53 is the least
    close(head.explain(None, predictions).margin, head(None, predictions))
    if not options:
        (slopes,) = torch.autograd.grad(head(None, predictions.requires_grad_()).sum(), predictions)
        close(head.explain(None, predictions).weights.mean(0), slopes.mean(0), 0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_tasks_that_drift_and_new_ones_are_learnt_and_steady_ones_kept(kind, device):
    first = clients(kind, [20] * 20, device=device)
    head = new_head(kind).fit(*first[:3], tasks=first.tasks)

    def later(size, draw):
        """The first ten tasks stay, the next ten swap their ids, and ten are new."""
        rows = clients(kind, [size] * 30, draw=draw, device=device)
        return rows._replace(tasks=torch.where(rows.tasks // 10 == 1, 29 - rows.tasks, rows.tasks))

    def losses():
        values = head(*test[:2], test.tasks).detach()
        return [
            loss(kind, *parts).item()
            for parts in zip(values.chunk(3), test.labels.chunk(3), strict=True)
        ]

    test = later(200, 99)
    before = losses()
    for draw in range(1, 13):
        head.update(*(rows := later(5, draw))[:3], tasks=rows.tasks)
    steady, drifted, new = np.divide(losses(), before)
    assert steady < 1.04 and drifted < 0.95 and new < 0.95


def test_a_model_that_begins_to_answer_joins_in():
    _, predictions, targets = peers(2600, errors=(1.0, 1.0, 1.0, 0.1))
    predictions[:300, 3] = torch.nan
    head = SHMRegressionHead(allow_missing=True).fit(None, predictions[:300], targets[:300])
    for rows in torch.arange(300, 600).split(30):
        head.update(None, predictions[rows], targets[rows])
    assert rmse(head(None, predictions[600:]), targets[600:]) < 0.55  # 0.7 without it


def stream(device="cpu"):
    (x, predictions, targets), rows = peers(900, device=device), torch.arange(900, device=device)
    targets, names = targets + rows / 300, [f"store {row % 5 + row // 200}" for row in range(900)]

    def part(start, stop):
        given = {"time": rows[start:stop] // 5, "tasks": names[start:stop]}
        return (x[start:stop], predictions[start:stop], targets[start:stop]), given

    arguments, keywords = part(0, 300)
    return SHMRegressionHead().fit(*arguments, **keywords), part


def test_saving_between_updates_changes_nothing_and_the_state_does_not_grow(device):
    (head, part), sizes = stream(device), []
    other = copy.deepcopy(head)
    for start in range(400, 600, 40):
        arguments, keywords = part(start, start + 40)
        head.update(*arguments, **keywords)
        state = through_safetensors(other.update(*arguments, **keywords).state_dict())
        sizes.append(sum(each.numel() for each in state.values()))
        other = SHMRegressionHead().to(device)
        other.load_state_dict(state)
        other = pickle.loads(pickle.dumps(other))
    query = *arguments[:2], keywords["tasks"]
    assert torch.equal(head(*query), other(*query)) and str(head.report()) == str(other.report())
    assert len(set(sizes)) == 1


def test_the_report_has_the_errors_made_before_each_update():
    (head, part), errors = stream(), []
    for start in (300, 500, 400):  # the last is late
        (x, predictions, targets), keywords = part(start, start + 100)
        errors.append(
            torch.stack([predictions.mean(1), head(x, predictions, keywords["tasks"])]) - targets
        )
        head.update(x, predictions, targets, **keywords)
    close(head.report()["RMSE in updates"][-2:], torch.cat(errors, 1).square().mean(1).sqrt())


def test_a_failed_or_interrupted_update_changes_nothing(monkeypatch):
    head, part = stream()
    ((x, predictions, targets), keywords), before = part(400, 450), copy.deepcopy(head.state_dict())
    for labels, changes, message in [
        (targets / 0, {}, "NaN, infinite"),
        (targets[1:], {}, "labels has shape"),
        (targets, {"time": None}, "needs time= as numbers"),
        (targets, {"time": pd.date_range("2020", periods=50)}, "needs time= as numbers"),
        (targets, {"time": torch.nan * targets}, "time has a gap at row 0"),
        (targets, {"time": ["soon"] * 50}, "numbers or dates"),
        (targets, {"tasks": [1] * 50}, "ids are integers"),
    ]:
        with pytest.raises(ValueError, match=message):
            head.update(x, predictions, labels, **keywords | changes)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("shm_torch.fitted.Constants", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.update(x, predictions, targets, **keywords)
    torch.testing.assert_close(head.state_dict(), before, rtol=0, atol=0)


def test_a_thread_sees_the_old_head_or_the_new():
    (head, part), seen, done = stream(), [], threading.Event()
    (x, predictions, _), keywords = part(895, 900)

    def predict():
        return tuple(head(x, predictions, ["store 3", *keywords["tasks"][1:]]).tolist())

    def watch():
        while not done.is_set():
            seen.append(predict())

    whole, watcher = {predict()}, threading.Thread(target=watch)
    watcher.start()
    for start in range(300, 900, 100):
        arguments, more = part(start, start + 100)
        head.update(*arguments, **more | {"tasks": [f"a {start}", *more["tasks"][1:]]})
        whole.add(predict())
    done.set()
    watcher.join()
    assert len(set(seen)) > 1 and set(seen) <= whole


def test_an_absurd_outcome_does_not_wreck_an_update():
    _, predictions, targets = peers(2600)
    head = SHMRegressionHead().fit(None, predictions[:300], targets[:300])
    clean, targets[310] = rmse(head(None, predictions[600:]), targets[600:]), -9999
    with pytest.warns(UserWarning, match="row 10 .target -9999"):
        head.update(None, predictions[300:400], targets[300:400])
    head.update(None, predictions[400:600], targets[400:600])
    assert rmse(head(None, predictions[600:]), targets[600:]) < 1.02 * clean


def test_a_fit_of_an_earlier_format_says_what_it_lacks():
    head = SHMRegressionHead()
    head.load_state_dict(load_file(ROOT / "tests/saved/format3/regression.safetensors"))
    x, predictions, targets = peers(5, errors=(1, 1))
    for call in (
        lambda: head.update(x, predictions, targets),
        lambda: head.predict_interval(x, predictions),
    ):
        with pytest.raises(ValueError, match=r"earlier release.*Fit again"):
            call()


def test_tasks_that_come_and_go_get_their_effects():
    rows, later = (clients("number", [20] * 40, draw=draw) for draw in (0, 1))
    head = new_head("number").fit(*rows[:3], tasks=rows.tasks, time=torch.arange(800))
    assert rmse(head(*later[:2], later.tasks), later.labels) < 0.85 * rmse(
        head(*later[:2]), later.labels
    )
