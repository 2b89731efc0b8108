"""What a fit with `tasks=` earns, and when it must earn nothing."""

import numpy as np
import pytest
import torch
from clients import KINDS, Rows, clients, loss, new_head, ratio
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from shm_torch import SHMHead
from shm_torch.head.tasks.batch import Chunks

SIZES = [20] * 30


def fit(kind, rows, *arguments, **options):
    return new_head(kind).fit(*rows[:3], *arguments, tasks=rows.tasks, **options)


def earned(head):
    return head.report()["tasks earn"][-1]


@pytest.mark.parametrize("kind", KINDS)
def test_tasks_earn_what_the_report_says(fitted, device, kind):
    head, _ = fitted(kind)
    gain = 1 - ratio(kind, head, clients(kind, [200] * 30, draw=1, device=device))
    assert gain > 0.05 and earned(head) == pytest.approx(gain, abs=0.07)
    assert "Tasks: 30, of 20 rows" in head.report().notes[-1]


@pytest.mark.parametrize("kind", ["classes", "number"])
def test_the_shared_planes_are_those_of_a_fit_without_tasks(fitted, kind):
    head, rows = fitted(kind)
    assert torch.equal(head(*rows[:2]), new_head(kind).fit(*rows[:3])(*rows[:2]))


@pytest.mark.parametrize("kind", KINDS)
def test_ids_that_mean_nothing_change_nothing(kind):
    rows = clients(kind, SIZES, spread=0)
    head = fit(kind, rows)
    assert torch.equal(head(rows.x, rows.scores, rows.tasks), head(rows.x, rows.scores))
    assert earned(head) == 0 and "nothing clear" in head.report().notes[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_explain_adds_up(fitted, kind):
    head, rows = fitted(kind)
    explanation = head.explain(rows.x, rows.scores, tasks=rows.tasks)
    torch.testing.assert_close(explanation.margin, head(rows.x, rows.scores, rows.tasks))


@pytest.mark.parametrize("kind", ["binary", "classes", "number"])
def test_each_task_finds_the_model_that_is_right_for_it(kind):
    def rows_of(draw):
        rows = clients(kind, [40] * 20, spread=0, draw=draw)
        index = torch.arange(800)
        rows.scores[index, rows.tasks % 2] = rows.scores[(index + 400) % 800, 0].flip(0)
        return rows

    head, test = fit(kind, rows_of(0)), rows_of(1)
    assert ratio(kind, head, test) < 0.93
    explanation = head.explain(test.x, test.scores, tasks=test.tasks)
    second_leads = (explanation.weights[..., 1] > explanation.weights[..., 0]).reshape(800, -1)
    assert (second_leads == (test.tasks % 2 == 0)[:, None]).double().mean() > 0.9


def test_a_tasks_weights_are_the_slopes_of_its_plane():
    rows = clients("number", [40] * 20, spread=0)
    rows.labels.add_((rows.tasks % 2 - 0.5) * 2 * (rows.scores[:, 0] - rows.scores[:, 1]))
    head, scores = fit("number", rows), rows.scores[:200].clone().requires_grad_()
    x, tasks = rows.x[:200], rows.tasks[:200]
    (slopes,) = torch.autograd.grad((head(x, scores, tasks) - head(x, scores)).sum(), scores)
    own = head.explain(x, scores, tasks=tasks).weights - head.explain(x, scores).weights
    assert own.abs().mean() > 0.5 and (own - slopes).abs().median() < 1e-9


def test_tasks_may_differ_in_their_slope_in_x():
    def rows_of(draw):
        rows = clients("binary", [40] * 20, spread=0, draw=draw)
        flipped = (rows.x[:, 1] * (rows.tasks % 2 - 0.5)).abs() > 0.3
        labels = (rows.x[:, 1] * (rows.tasks % 2 - 0.5) > 0).long().where(flipped, rows.labels)
        return rows._replace(labels=labels)

    assert ratio("binary", fit("binary", rows_of(0)), rows_of(1)) < 0.8


def test_tasks_of_one_row_one_class_or_most_rows(device):
    sizes = [1500, 1, 1, *[12] * 40]
    rows = clients("binary", sizes, device=device)
    rows = rows._replace(labels=rows.labels.masked_fill(rows.tasks == 3, 1))
    head = fit("binary", rows)
    moves = head(rows.x, rows.scores, rows.tasks) - head(rows.x, rows.scores)
    assert moves.isfinite().all() and (moves[rows.tasks == 3] > 0.5).all()
    lone = moves[1500:1502] * (2 * rows.labels[1500:1502] - 1)
    assert ((lone > 0) & (lone < 2)).all()
    test = clients("binary", [0, 0, 0, 0, *[50] * 39], draw=1, device=device)
    assert ratio("binary", head, test) < 0.93


@pytest.mark.parametrize("sizes", [[1] * 200, [200]], ids=["a task a row", "one task"])
def test_without_rows_to_test_on_all_get_the_shared_planes(sizes):
    rows = clients("classes", sizes)
    head = fit("classes", rows)
    assert ratio("classes", head, rows) == 1 and "Too few" in head.report().notes[-1]
    assert not torch.equal(head.adapt(*rows[:3])(*rows[:2]), head(*rows[:2]))


def test_padding_at_most_doubles_the_rows():
    task = torch.cat([torch.zeros(50_000), torch.arange(5000).repeat(3)]).long()
    task = task[torch.randperm(len(task), generator=torch.Generator().manual_seed(0))]
    chunks = Chunks.of(task, 5001)  # the last has no rows
    assert chunks.rows.numel() <= 2 * len(task)
    assert torch.equal(chunks.rows[chunks.real].sort().values, torch.arange(len(task)))
    assert (task[chunks.rows] == chunks.owner[:, None]).all()


def test_hundreds_of_classes():
    rows, test = (clients("classes", [100] * 12, 2.5, draw, width=200) for draw in (0, 1))
    head = new_head("classes", gate_strength=0).fit(*rows[:3], tasks=rows.tasks)
    assert ratio("classes", head, test) < 0.8


def test_an_absent_class_keeps_what_the_models_know():
    rows = clients("classes", [30] * 30)
    head = fit("classes", rows.at(rows.labels != 3))
    own, shared = (head.predict_proba(*rows[:2], tasks)[:, 3] for tasks in (rows.tasks, None))
    assert earned(head) > 0.05 and own.mean() > 0.7 * shared.mean()


@pytest.mark.parametrize("kind", ["classes", "number"])
def test_weights_have_no_scale_and_a_row_of_weight_0_may_hold_anything(fitted, device, kind):
    head, rows = fitted(kind)
    x, scores = (torch.cat([part, torch.full_like(part[:5], torch.nan)]) for part in rows[:2])
    labels = torch.cat([rows.labels, torch.full_like(rows.labels[:5], -100)])
    weight = 7.0 * (torch.arange(605, device=device) < 600)
    again = new_head(kind).fit(x, scores, labels, weight, tasks=rows.tasks.tolist() + [None] * 5)
    torch.testing.assert_close(again(*rows[:2], rows.tasks), head(*rows[:2], rows.tasks))


def test_heavier_rows_count_more_in_their_task():
    rows = clients("binary", SIZES)
    heavy = (rows.tasks == 0) & (rows.labels == 1), (rows.tasks == 0) & (rows.labels == 0)
    up, down = (fit("binary", rows, 1 + 4.0 * each)(*rows[:2], rows.tasks) for each in heavy)
    assert (up - down)[:20].mean() > 1 > 4 * (up - down)[20:].abs().mean()


FOLDS = {
    "groups that are the tasks": lambda tasks: {"groups": tasks},
    "groups of several tasks": lambda tasks: {"groups": tasks // 3},
    "groups within tasks": lambda tasks: {"groups": torch.arange(600) // 4},
    "groups across tasks": lambda tasks: {"groups": torch.arange(600) % 5},
    "splits by task": lambda tasks: {"splits": GroupKFold(4).split(tasks, groups=tasks)},
    "runs of rows": lambda tasks: {"splits": KFold(4).split(tasks)},
    "shuffled": lambda tasks: {"splits": KFold(20, shuffle=True, random_state=0).split(tasks)},
    "tasks that come and go": lambda tasks: {"splits": TimeSeriesSplit(4).split(tasks)},
}


@pytest.mark.parametrize("folds", FOLDS)
def test_tasks_earn_under_any_folds(folds):
    rows = clients("classes", SIZES)
    head = fit("classes", rows, **FOLDS[folds](rows.tasks))
    assert ratio("classes", head, clients("classes", [100] * 30, draw=1)) < 0.88


def test_rows_sorted_by_label():
    rows = clients("classes", SIZES)
    head = fit("classes", rows.at(rows.labels.argsort(stable=True)))
    assert ratio("classes", head, clients("classes", [100] * 30, draw=1)) < 0.88


@pytest.mark.parametrize("told_by", ["groups", "splits", "copies"])
def test_related_rows_do_not_pass_for_a_tasks_own_level(told_by):
    rows, rng = clients("binary", [6] * 40, spread=0), np.random.default_rng(0)
    subject = torch.tensor(rng.permutation(np.arange(240).repeat(4)))
    rows = rows.at(subject)
    if told_by != "copies":
        rows.x.add_(torch.tensor(rng.normal(size=(960, 2))))
        assert earned(fit("binary", rows)) > 0.05  # which is what the folds must prevent
    folds = {"groups": subject, "splits": GroupKFold(4).split(subject, groups=subject)}
    assert earned(fit("binary", rows, **{k: v for k, v in folds.items() if k == told_by})) == 0


def test_splits_by_time_notice_that_a_tasks_level_does_not_last():
    periods = clients("binary", [10] * 120, spread=2)
    rows = periods._replace(tasks=periods.tasks % 30)
    assert earned(fit("binary", rows, splits=TimeSeriesSplit(3).split(rows.x))) == 0


def test_a_level_that_x_gives_away_does_not_count_twice():
    def rows_of(draw):
        rows = clients("number", [60] * 12, spread=0, draw=draw)
        level = torch.linspace(-2, 2, 12, dtype=torch.float64)[rows.tasks]
        rows.x[:, 0] = level
        return rows._replace(labels=rows.labels + 20 * (2 * level).sin())

    rows, test = rows_of(0), rows_of(1)
    head = new_head("number", gate="auto").fit(*rows[:3], tasks=rows.tasks, groups=rows.tasks)
    errors = (head(*test[:2], test.tasks) - test.labels).view(12, 60).mean(1)
    assert errors.square().mean().sqrt() < 2.5  # chance alone gives 2


def test_a_wild_target_does_not_drag_its_task():
    rows, test = (clients("number", SIZES, draw=draw) for draw in (0, 1))
    rows.labels[::100] = 1e9
    assert ratio("number", fit("number", rows), test) < 0.65


def test_numbers_follow_their_units(fitted):
    head, rows = fitted("numbers")
    moved = Rows(rows.x, 1e6 - rows.scores / 8, 1e6 - rows.labels / 8, rows.tasks)
    expected = head(*rows[:2], rows.tasks)
    found = 8 * (1e6 - fit("numbers", moved)(*moved[:2], rows.tasks))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


def test_leading_dimensions_are_still_fits_of_their_own():
    parts = [clients("classes", SIZES, spread, draw) for draw, spread in enumerate([1.2, 0])]
    both = Rows(*map(torch.stack, zip(*parts, strict=True)))
    head = new_head("classes").fit(*both[:3], tasks=parts[0].tasks)
    logits = head(both.x, both.scores, both.tasks)
    adapted = head.adapt(*both.at((slice(None), slice(9)))[:3])(both.x, both.scores)
    for index, rows in enumerate(parts):
        alone = fit("classes", rows)
        torch.testing.assert_close(logits[index], alone(*rows[:2], rows.tasks))
        torch.testing.assert_close(adapted[index], alone.adapt(*rows.at(slice(9))[:3])(*rows[:2]))
    assert [report["tasks earn"][-1] > 0 for report in head.report()] == [True, False]


def test_rows_may_have_leading_dimensions_and_come_in_blocks(fitted, monkeypatch):
    head, rows = fitted("classes")
    expected, batch = head(*rows[:2], rows.tasks), rows.stacked(30)
    monkeypatch.setattr("shm_torch.head.prediction.BLOCK_ENTRIES", 5000)
    torch.testing.assert_close(head(*batch[:2], batch.tasks).flatten(0, 1), expected)
    torch.testing.assert_close(
        head.explain(*batch[:2], tasks=batch.tasks).margin[1], expected[20:40]
    )


def test_held_out_values_are_about_as_good_as_those_of_new_rows(device):
    rows, test = (clients("classes", [20] * 60, draw=draw, device=device) for draw in (0, 1))
    head, weight = SHMHead(gate="linear"), torch.arange(1200, device=device) > 0
    held_out = head.fit_held_out(*rows[:3], weight, tasks=rows.tasks)
    assert held_out[0].isnan().all()
    seen, new = (loss("classes", head(*r[:2], r.tasks), r.labels) for r in (rows, test))
    assert seen + 0.08 < loss("classes", held_out[1:], rows.labels[1:]) < new + 0.08
