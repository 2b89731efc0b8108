"""`adapt`: its minimum, its derivatives, and its padding."""

import copy

import numpy as np
import pytest
import torch
from clients import KINDS, clients, loss, new_head
from helpers import ROOT
from sklearn.linear_model import LogisticRegression, Ridge
from torch.autograd import gradcheck, gradgradcheck

from shm_torch import ConvergenceWarning, SHMHead, pad_tasks
from shm_torch.errors import NotFittedError
from shm_torch.head.linear.losses import Logistic, Softmax, Squared
from shm_torch.head.tasks.batch import Chunks
from shm_torch.head.tasks.solver import solve
from shm_torch.head.tasks.terms import Terms


@pytest.mark.parametrize("classes", [0, 2, 4], ids=["numbers", "two classes", "classes"])
def test_the_solver_finds_scikit_learns_minimum(classes):
    rng, width = np.random.default_rng(0), 4 if classes == 4 else 1
    task = rng.permutation(np.repeat([0, 1, 2], [200, 30, 25]))
    directions = np.column_stack([np.ones(255), rng.normal(size=(255, 3))])
    labels = rng.integers(classes, size=255) if classes else 1e-3 * rng.normal(size=255)
    zeros = torch.zeros(255, width, 1, dtype=torch.float64)
    terms = Terms(zeros[..., 0], zeros, torch.tensor(directions), zeros[..., 0])
    terms, targets = terms.posed(torch.tensor(labels if classes == 4 else labels[:, None]))
    weight = rng.uniform(0.5, 2, 255)
    batch = Chunks.of(torch.tensor(task), 3).batch(terms, targets, torch.tensor(weight[:, None]))
    spread = torch.full((1 + 4 * width,), 0.7, dtype=torch.float64)
    found = solve(batch, {0: Squared, 2: Logistic, 4: Softmax}[classes](), spread)[:, 0, 1:]

    peer = LogisticRegression(C=0.49, tol=1e-12, solver="newton-cg") if classes else Ridge(1 / 0.49)
    for index, rows in enumerate(task == each for each in range(3)):
        peer.set_params(fit_intercept=False).fit(directions[rows], labels[rows], weight[rows])
        np.testing.assert_allclose(found[index], peer.coef_.T.ravel(), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("told", [True, False], ids=["fitted with tasks", "without"])
def test_new_tasks_gain(fitted, device, kind, told):
    head, rows = fitted(kind)
    head = head if told else new_head(kind).fit(*rows[:3])
    support, query = (
        clients(kind, [size] * 90, draw=size, device=device).stacked(90).at(slice(30, None))
        for size in (20, 50)
    )
    before = copy.deepcopy(head.state_dict())
    adapted = head.adapt(*support[:3])
    values = adapted(*query[:2])
    assert loss(kind, values, query.labels) < 0.92 * loss(kind, head(*query[:2]), query.labels)
    torch.testing.assert_close(adapted.explain(*query[:2]).margin, values)
    assert all(torch.equal(value, before[name]) for name, value in head.state_dict().items())


def test_the_probabilities_are_calibrated(fitted, device):
    head, _ = fitted("binary")
    support, query = (
        clients("binary", [size] * 400, draw=size, device=device).stacked(400) for size in (10, 50)
    )
    p = head.adapt(*support[:3]).predict_proba(*query[:2])
    for low in (0, 0.2, 0.4, 0.6, 0.8):
        assert (p - query.labels)[(p > low) & (p <= low + 0.2)].mean().abs() < 0.06


def _small(kind, device):
    """A head under which every part of a correction is free, and two tasks of four rows."""
    head = new_head(kind).fit(*clients(kind, [150], spread=0, device=device)[:3])
    rows = clients(kind, [6, 6], draw=1, device=device).stacked(2)
    return head, rows.at((slice(None), slice(4))), rows.at((slice(None), slice(4, None)))


@pytest.mark.real_device
@pytest.mark.parametrize("kind", ["binary", "classes", "multilabel", "number"])
def test_gradients_agree_with_finite_differences(device, kind):
    head, support, query = _small(kind, device)
    weight = torch.linspace(0.5, 2, 8, dtype=torch.float64, device=device).view(2, 4)

    def values(x, scores, weight, *parameters):  # gradcheck moves the parameters in place
        return head.adapt(x, scores, support.labels, weight)(*query[:2])

    inputs = [part.clone().requires_grad_() for part in (*support[:2], weight)]
    gradients = torch.autograd.grad(values(*inputs).square().sum(), inputs)
    assert all(gradient.abs().max() > 1e-3 for gradient in gradients)
    assert gradcheck(values, [*inputs, *head.parameters()], fast_mode=True, atol=1e-7, rtol=1e-5)
    assert gradcheck(values, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(values, inputs, fast_mode=True, atol=1e-7, rtol=1e-4)


def test_function_transforms():
    head, support, query = _small("classes", "cpu")

    def total(x, scores, labels, query_x, query_scores):
        return head.adapt(x, scores, labels)(query_x, query_scores).square().sum()

    scores = support.scores.clone().requires_grad_()
    (expected,) = torch.autograd.grad(total(support.x, scores, support.labels, *query[:2]), scores)
    mapped = torch.vmap(torch.func.grad(total, 1))(*support[:3], *query[:2])
    torch.testing.assert_close(mapped, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_padded_batch_gives_what_each_task_gives_alone(fitted, kind):
    head, rows = fitted(kind)
    tasks = [rows.at(slice(start, start + size)) for start, size in [(0, 9), (20, 1), (40, 0)]]
    x, scores, labels, mask = pad_tasks(*list(zip(*tasks, strict=True))[:3])
    x[~mask], scores[~mask], labels[~mask] = torch.nan, torch.nan, -100
    query = rows.at(slice(5))[:2]
    batched = head.adapt(x.requires_grad_(), scores.requires_grad_(), labels, mask)(*query)
    for values, task in zip(batched, tasks, strict=True):
        torch.testing.assert_close(values, head.adapt(*task[:3])(*query))
    assert torch.equal(head.adapt(*tasks[2][:3])(*query), head(*query))
    torch.testing.assert_close(batched[2], head(*query), rtol=0, atol=1e-12)

    gradients = torch.autograd.grad(batched.square().sum(), [x, scores, *head.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[1][~mask].any()


def test_a_weight_of_two_is_a_row_twice(fitted):
    head, rows = fitted("classes")
    support = rows.at(slice(6))
    twice = [torch.cat([part, part]) for part in support[:3]]
    weighed = head.adapt(*support[:3], torch.full_like(support.x[:, 0], 2))
    torch.testing.assert_close(weighed(*rows[:2]), head.adapt(*twice)(*rows[:2]))


@pytest.mark.parametrize("dtype, atol", [(torch.float32, 2e-3), (torch.bfloat16, 0.3)])
def test_lower_precision_and_autocast(fitted, dtype, atol):
    head, rows = fitted("classes")
    batch = rows.stacked(30)
    x, scores = batch.x.to(dtype), batch.scores.to(dtype).requires_grad_()
    with torch.autocast("cpu"):
        logits = head.adapt(x, scores, batch.labels)(x, scores)
    (gradient,) = torch.autograd.grad(logits[..., 0].sum(), scores)
    assert logits.dtype == dtype and gradient.isfinite().all()
    exact = head.adapt(*batch[:3])(*batch[:2])
    torch.testing.assert_close(logits.double(), exact, rtol=0, atol=atol)


@pytest.mark.filterwarnings("error")
def test_confident_mistakes_and_long_tasks_converge(fitted, device):
    head, _ = fitted("classes")
    rows = clients("classes", [20_000], device=device)
    x, scores = rows.x.float(), 30 * rows.scores.float()
    adapted = head.adapt(x, scores, torch.zeros_like(rows.labels))
    assert adapted.predict_proba(x, scores)[:, 0].mean() > 0.99


def test_a_solve_that_is_cut_short_warns(fitted, monkeypatch):
    head, rows = fitted("classes")
    monkeypatch.setattr("shm_torch.head.linear.solver.MAX_STEPS", 3)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        head.adapt(*rows[:3])


def test_a_head_saved_in_format_2_adapts():
    head = SHMHead()
    head.load_state_dict(torch.load(ROOT / "tests/saved/format2/classes.pt", weights_only=True))
    _, score_shape, _, columns = head._fit_facts["form"]
    generator = torch.Generator().manual_seed(0)
    x, scores = (torch.rand(10, *s, generator=generator) for s in ([columns], score_shape))
    scores = scores.log_softmax(-1) if head._fit_facts["kinds"][0] != "probability" else scores
    adapted = head.adapt(x, scores, torch.ones(10, dtype=torch.long))
    assert (adapted.predict_proba(x, scores) > head.predict_proba(x, scores))[:, 1].all()


def test_mistakes_get_clear_errors(fitted):
    head, rows = fitted("classes")
    x, scores, labels, _ = rows.stacked(30)
    with pytest.raises(NotFittedError):
        SHMHead().adapt(x, scores, labels)
    with pytest.raises(ValueError, match=r"labels has shape \(30, 19\)"):
        head.adapt(x, scores, labels[:, 1:])
    with pytest.raises(ValueError, match="class indices from 0 to 3"):
        head.adapt(x, scores, labels + 1)
    with pytest.raises(ValueError, match="NaN"):
        head.adapt(x, scores * torch.nan, labels)
    with pytest.raises(ValueError, match="negative"):
        head.adapt(x, scores, labels, -x[..., 0].abs())
    with pytest.raises(ValueError, match=r"adapted to \(30,\)"):
        head.adapt(x, scores, labels)(x[:7], scores[:7])

    head = copy.deepcopy(head)
    adapted = head.adapt(x, scores, labels)
    head.fit(*rows[:3])
    with pytest.raises(ValueError, match="another fit"):
        adapted(x, scores)


@pytest.mark.slow
def test_a_compiled_training_step():
    head, support, query = _small("classes", "cpu")

    def step(scores):
        return loss(
            "classes", head.adapt(support.x, scores, support.labels)(*query[:2]), query.labels
        )

    scores = support.scores.clone().requires_grad_()
    steps = step, torch.compile(step, backend="aot_eager")
    torch.testing.assert_close(*(torch.autograd.grad(each(scores), scores) for each in steps))
