"""Folds that judge the tasks' effects. Each tests some of a task's rows on its others."""

import torch
from torch import Tensor

from ..rows.folds import Folds
from ..rows.sampling import uniform
from ..statistics import first_rows

DIVIDED = 0.5  # the caller's groups or splits are followed if they divide tasks at least so well


def related_rows(task: Tensor, key: Tensor) -> Tensor:
    """Number the sets of rows that agree in task and in key, from 0 up."""
    return (task * len(task) + key.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]


def groups_divide_tasks(cluster: Tensor, task: Tensor) -> bool:
    """Whether most rows are in a task of several such sets."""
    first = first_rows(cluster)
    count = torch.zeros_like(task).index_add_(0, task[first], torch.ones_like(first))
    return bool((count[task] > 1).double().mean() >= DIVIDED)


def inside_tasks(task: Tensor, strata: Tensor, cluster: Tensor, count: int, seed: int) -> Folds:
    """Folds of whole sets of related rows.

    The folds' sizes are left to chance: if they were even in each class, a task's training rows
    would give away its test rows' classes. Within a class, adjacent rows stay together.
    """
    first = first_rows(cluster)
    run = task[first] * (strata.max() + 1) + strata[first]
    drawn = (uniform(first.shape, seed, first.float()) * count).long().clamp_max(count - 1)
    in_order = (run * count + drawn).sort().values % count
    fold = torch.empty_like(drawn).scatter_(0, (run * len(task) + first).argsort(), in_order)
    return Folds.of(fold[cluster], count, cluster)


def folds_divide_tasks(folds: Folds, task: Tensor) -> bool:
    """Whether a tested row's task is about as likely to be trained on as any other."""
    train, test = (folds.train > 0).double(), folds.test.double()
    others = torch.zeros_like(task).index_add_(0, task, torch.ones_like(task))[task] - 1
    own = torch.zeros_like(train).index_add_(1, task, train)[:, task]
    by_chance = train.mean(1, keepdim=True) * (others > 0)
    return bool((test * own / others.clamp_min(1)).sum() > DIVIDED * (test * by_chance).sum())
