"""Many small tasks: `tasks=` and `adapt` beside their peers."""

import argparse
import warnings

import tasks_losses
import tasks_peers
import tasks_speed
import torch
from tasks_data import SETS, TaskRows, print_table, split
from torch import Tensor
from torch.nn.functional import cross_entropy

from shm_torch import SHMHead

SEARCHED_TASKS = 30  # a head for each task is slow, so it is tried on so many


def loss_of(logits: Tensor, rows: TaskRows) -> float:
    return float(cross_entropy(logits, rows.labels))


def fit(rows: TaskRows, tasks: Tensor | None) -> SHMHead:
    return SHMHead().fit(rows.x, rows.proba, rows.labels, tasks=tasks)


def over_shared(head: SHMHead, test: TaskRows, logits: Tensor) -> float:
    """Without ids, a head gives exactly what a fit without tasks gives."""
    return loss_of(logits, test) / loss_of(head(test.x, test.proba), test)


def a_head_each(shared: SHMHead, train: TaskRows, test: TaskRows) -> float:
    """A task with one class cannot be fitted, and keeps the shared head."""
    tasks = test.tasks.unique()
    tasks = tasks[torch.randperm(len(tasks))[:SEARCHED_TASKS]].sort().values
    test, logits = test[torch.isin(test.tasks, tasks)], []
    for task in tasks:
        own, asked = train[train.tasks == task], test[test.tasks == task]
        head = fit(own, None) if len(own.labels.unique()) > 1 else shared
        logits.append(head(asked.x, asked.proba))
    return over_shared(shared, test, torch.cat(logits))


def random_ids(train: TaskRows, test: TaskRows) -> float:
    seen, unseen = (rows.tasks[torch.randperm(len(rows.tasks))] for rows in (train, test))
    head = fit(train, seen)
    return over_shared(head, test, head(test.x, test.proba, unseen))


def new_tasks(train: TaskRows, test: TaskRows, told: bool) -> float:
    """Fit on every other task, with their ids if `told`, and adapt to the rest."""
    known, count = train[train.tasks % 2 == 0], int(train.tasks.max()) + 1
    head = fit(known, known.tasks if told else None)
    support, test = train[train.tasks % 2 == 1], test[test.tasks % 2 == 1]
    x, proba, _, real = test.padded(count)
    return over_shared(head, test, head.adapt(*support.padded(count))(x, proba)[real])


def accuracy(names: list[str]) -> None:
    sizes, known, new = {}, {}, {}
    for name in names:
        torch.manual_seed(0)
        train, test = split(name)
        head = fit(train, train.tasks)
        shared, own = (head(test.x, test.proba, tasks) for tasks in (None, test.tasks))
        tasks, base = len(train.tasks.unique()), loss_of(shared, test)
        hits = [float((each.argmax(1) == test.labels).double().mean()) for each in (shared, own)]
        sizes[name] = {
            "Tasks x rows": f"{tasks:,} x {len(train.tasks) / tasks:.0f}",
            "Classes": str(train.proba.shape[2]),
            "One head for all": f"{100 * hits[0]:.1f} / {base:.3f}",
            "`tasks=`": f"{100 * hits[1]:.1f} / {loss_of(own, test):.3f}",
        }
        known[name] = {
            "`tasks=`": loss_of(own, test) / base,
            "A head for each task": a_head_each(head, train, test),
            "Logistic stacking": tasks_peers.log_loss(name, "logistic") / base,
            "LightGBM": tasks_peers.log_loss(name, "lightgbm") / base,
            "`tasks=`, random ids": random_ids(train, test),
        }
        new[name] = {
            "Fitted with `tasks=`": new_tasks(train, test, told=True),
            "Fitted without": new_tasks(train, test, told=False),
        }
    print_table("Accuracy / log loss on test rows", sizes)
    print_table("Log loss, over that of one head for all", known)
    print_table("New tasks through `adapt`: log loss, over the shared head's", new)


def main() -> None:
    parts = {"accuracy": accuracy, "losses": tasks_losses.run, "speed": tasks_speed.run}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Base model")  # on a task's few rows, many seem poor
    with torch.no_grad():
        parts[args.part](args.sets)


if __name__ == "__main__":
    main()
