"""What `tasks=` and `adapt` cost."""

import warnings
from functools import partial

import numpy as np
import torch
from census import Census
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from tasks_data import TaskRows, print_table, split
from timing import best_time, peak_growth, race

from shm_torch import SHMHead

TASKS, ROWS = 1000, 30


def fit(rows: TaskRows, told: bool) -> SHMHead:
    return SHMHead().fit(rows.x, rows.proba, rows.labels, tasks=rows.tasks if told else None)


def fit_times(name: str) -> dict[str, float | str]:
    rows, _ = split(name)
    times = [
        [best_time(partial(fit, rows, told), 0)[0] for told in (False, True)] for _ in range(2)
    ]
    plain, told = np.min(times, 0)
    return {"Without tasks": f"{plain:.2f} s", "With": f"{told:.2f} s", "Ratio": told / plain}


def synthetic(tasks: int, classes: int, dominant: bool = False) -> TaskRows:
    """`ROWS` rows a task, three models and eight columns. Each task shifts the true logits."""
    torch.manual_seed(0)
    ids = torch.arange(tasks).repeat_interleave(ROWS)
    if dominant:
        ids = ids.where(torch.arange(len(ids)) % ROWS < ROWS // 3, 0)
    logits = 1.5 * torch.randn(len(ids), classes)
    proba = (logits[:, None] + torch.randn(len(ids), 3, classes)).softmax(2)
    labels = (logits + torch.randn(tasks, classes)[ids]).softmax(1).multinomial(1)[:, 0]
    return TaskRows(torch.randn(len(ids), 8), proba, labels, ids)


def adapt_times(classes: int, with_x: bool) -> dict[str, float | str]:
    rows = synthetic(TASKS, classes)
    few = rows[rows.tasks < 100]
    head = SHMHead().fit(few.x if with_x else None, few.proba, few.labels, tasks=few.tasks)
    x, proba, labels, _ = rows.padded(TASKS)
    columns = torch.cat([proba.log().flatten(2), x[..., : 8 * with_x]], 2).numpy()
    tasks = [(own, y) for own, y in zip(columns, labels.numpy(), strict=True) if np.ptp(y)]
    adapt = partial(head.adapt, x if with_x else None, proba, labels)

    def loop() -> list[LogisticRegression]:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return [LogisticRegression().fit(*task) for task in tasks]

    ours, theirs, *_ = race(adapt, loop, 0)
    shared = best_time(partial(head, x, proba), 0.5)[0]
    with Census() as alone:
        adapt()
    with torch.enable_grad(), Census() as both:
        proba.requires_grad_()
        adapt().coefficients.square().sum().backward()
    return {
        "`adapt`": f"{1000 * ours:.0f} ms",
        "Of that, the shared head": f"{1000 * shared:.0f} ms",
        "The loop": f"{1000 * theirs:,.0f} ms",
        "Ratio": f"{theirs / ours:.0f}x",
        "Operations / host syncs": f"{alone.operations:,} / {alone.syncs}",
        "With backward": f"{both.operations:,} / {both.syncs}",
    }


def growth(step: str) -> dict[str, float | str]:
    costs = []
    for tasks in (TASKS, 10 * TASKS):
        rows = synthetic(tasks, 2, dominant="one task" in step)
        call = partial(fit, rows, True)
        if step == "`adapt`":
            call = partial(fit(rows[rows.tasks < 100], True).adapt, *rows.padded(tasks))
        memory = peak_growth(call)
        costs.append((best_time(call, 1)[0], 1000 * memory))
    (time, memory), (more_time, more_memory) = costs
    return {
        f"{TASKS:,} tasks": f"{time:.2f} s, {memory:.0f} MB",
        f"{10 * TASKS:,} tasks": f"{more_time:.2f} s, {more_memory:.0f} MB",
        "Time": f"{more_time / time:.1f}x",
        "Memory": f"{more_memory / memory:.1f}x",
    }


def run(names: list[str]) -> None:
    print_table("Fit time", {name: fit_times(name) for name in names})
    cases = {
        f"{classes} classes, {'8 columns of x' if with_x else 'no x'}": adapt_times(classes, with_x)
        for classes in (2, 5)
        for with_x in (False, True)
    }
    title = f"{TASKS:,} tasks of {ROWS} rows, beside a loop over `LogisticRegression`"
    print_table(title, cases, "Problem")
    steps = ["`fit`", "`fit`, with two thirds of the rows in one task", "`adapt`"]
    print_table("Ten times the tasks and rows", {step: growth(step) for step in steps}, "Step")
