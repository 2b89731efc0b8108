"""The loss of a task's effects: logistic, or the layer's dual, which is a hinge loss.

Both correct the same held-out logits with the same terms. Each gets the best of its settings on the
test rows themselves, which favours the hinge loss, as it has more of them.
"""

from itertools import product

import torch
from tasks_data import TaskRows, print_table, split
from torch import Tensor

from shm_torch import SHMHead, pad_tasks, solvers
from shm_torch.head.linear.losses import Loss
from shm_torch.head.tasks.batch import TaskBatch
from shm_torch.head.tasks.solver import solve
from shm_torch.head.tasks.terms import PriorSD, Terms
from shm_torch.shards import Shards

TASKS, RIVALS = 100, 5
WIDTHS = (0.25, 0.5, 1, 2)  # of the prior, over the tuned one. For the hinge loss, its square is C.
MARGINS = (0.5, 1, 2, 4)
SHARES = (0.2, 0.35, 0.5, 0.7, 0.85, 1, 1.2, 1.5, 2)  # of the correction
SHARPNESS = (0.9, 1, 1.1)  # of the shared logits
PIN = 100.0


def hinge(terms: Terms, targets: Tensor, real: Tensor, spread: Tensor, margin: float) -> Tensor:
    """Coefficients (T, D) for the true class to beat its likeliest rivals by `margin`."""
    classes = targets.shape[-1]
    own = torch.eye(classes)[:, None] * terms.directions[..., None, :, None]
    features = torch.cat([terms.outputs, own.flatten(-2)], -1)[..., : len(spread)] * spread
    # The dual has no place for the shared logits, so they are a feature whose weight is pinned.
    features = torch.cat([features, terms.shared[..., None] / PIN], -1).double()
    if classes == 1:
        leads = features * (2 * targets[..., None] - 1)
    else:
        rivals = terms.shared.masked_fill(targets > 0, -torch.inf).topk(min(RIVALS, classes - 1))
        true = (features * targets[..., None]).sum(2, keepdim=True)
        leads = true - features.take_along_dim(rivals.indices[..., None], 2)
    upper = margin * real[..., None].expand(leads.shape[:3]).flatten(1).double()
    anchor = torch.zeros_like(leads[:, :1, 0])
    anchor[..., -1] = 1 / PIN
    rows = torch.cat([leads.flatten(1, 2) / margin, anchor], 1)
    upper = torch.cat([upper, torch.full_like(upper[:, :1], 2 * PIN**2)], 1)

    design = solvers.Dense(torch.nn.functional.pad(rows, (0, 1)).mT.contiguous())  # with no bias
    w = solvers.solve(solvers.Problem.build(design, upper, Shards()), "lowrank").w
    assert (w[:, -1] / PIN - 1).abs().max() < 1e-3
    return spread * w[:, :-1].float()


def best_loss(
    tries: list[Tensor], test: Terms, targets: Tensor, tasks: Tensor, loss: Loss
) -> float:
    moves = [test.effect(coefficients[tasks]) for coefficients in tries]
    return min(
        float(loss.value((sharpness * test.shared + share * move).mT, targets.mT).mean())
        for move, share, sharpness in product(moves, SHARES, SHARPNESS)
    )


def compare(train: TaskRows, test: TaskRows) -> dict[str, float]:
    head = SHMHead()
    held_out = head.fit_held_out(train.x, train.proba, train.labels)
    head.fit(train.x, train.proba, train.labels, tasks=train.tasks)
    problem, loss = head._metadata().problem, head._metadata().loss

    def posed(rows: TaskRows) -> tuple[Terms, Tensor]:
        labels = rows.labels[:, None] if problem.mirrored else rows.labels
        return head._query(rows.x, rows.proba, None).terms().posed(labels)

    first, test = train.tasks < TASKS, test[test.tasks < TASKS]
    (terms, targets), (asked, answers) = posed(train[first]), posed(test)
    held_out = held_out[first].diff() if problem.mirrored else held_out[first]
    shared = terms.shared.where(held_out.isnan(), held_out)
    sizes = train.tasks[first].bincount().tolist()
    parts = [part.split(sizes) for part in (shared, terms.outputs, terms.directions, targets)]
    *padded, targets, real = pad_tasks(*parts)
    terms = Terms(*padded, padded[0])

    spreads = PriorSD(*head._fit_tensors()["task_spreads"].tolist())
    spread = spreads.of_coefficients(terms, spreads.directions > 0)
    batch = TaskBatch.of(terms, targets, real[..., None].float(), real)
    tries = {
        "Logistic": [solve(batch, loss, width * spread)[:, 0] for width in WIDTHS],
        "Hinge": [hinge(terms, targets, real, w * spread, m) for w, m in product(WIDTHS, MARGINS)],
    }
    base = float(loss.value(asked.shared.mT, answers.mT).mean())
    return {
        name: best_loss(found, asked, answers, test.tasks, loss) / base
        for name, found in tries.items()
    }


def run(names: list[str]) -> None:
    results = {name: compare(*split(name)) for name in names}
    print_table(f"Log loss on the first {TASKS} tasks, over the shared head's", results)
