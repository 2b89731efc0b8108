"""Folds that judge corrections. Each tests some of a task's rows, and trains on its others."""

import torch
from torch import Tensor

from ..rows.folds import Folds
from ..rows.sampling import uniform

DIVIDED = 0.5  # the caller's groups or splits are followed if they divide tasks at least so well


def inside_tasks(
    task: Tensor, strata: Tensor, original: Tensor, groups: Tensor | None, count: int, seed: int
) -> Folds:
    """Folds of whole groups, or where these hold whole tasks, of rows with their copies.

    The folds' sizes are left to chance: if they were even in each class, a task's training rows
    would give away its test rows' classes. Within a class, adjacent rows stay together.
    """
    unit, first = _units(task, original if groups is None else groups)
    if groups is not None:
        divided = torch.zeros_like(task).index_add_(0, task[first], torch.ones_like(first)) > 1
        if divided[task].double().mean() < DIVIDED:
            unit, first = _units(task, original)
    run = task[first] * (strata.max() + 1) + strata[first]
    drawn = (uniform(first.shape, seed, first.float()) * count).long().clamp_max(count - 1)
    in_order = (run * count + drawn).sort().values % count
    fold = torch.empty_like(drawn).scatter_(0, (run * len(task) + first).argsort(), in_order)
    return Folds.of(fold[unit], count)


def divide_tasks(folds: Folds, task: Tensor) -> bool:
    """Whether a tested row's task is about as likely to be trained on as any other."""
    train, test = folds.train.double(), folds.test.double()
    others = torch.zeros_like(task).index_add_(0, task, torch.ones_like(task))[task] - 1
    own = torch.zeros_like(train).index_add_(1, task, train)[:, task]
    by_chance = train.mean(1, keepdim=True) * (others > 0)
    return bool((test * own / others.clamp_min(1)).sum() > DIVIDED * (test * by_chance).sum())


def _units(task: Tensor, kin: Tensor) -> tuple[Tensor, Tensor]:
    """Number the sets of rows that agree in task and kin, and give each one's first row."""
    kin = kin.unique(return_inverse=True)[1]
    keys, unit = (task * len(task) + kin).unique(return_inverse=True)
    rows = torch.arange(len(task), device=task.device)
    return unit, torch.full_like(keys, len(task)).scatter_reduce_(0, unit, rows, "amin")
