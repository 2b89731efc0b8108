"""The steps of one fit: check all tasks, then search each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from . import inputs, rows, state
from .candidates import Grid
from .folds import Split
from .inputs import Form
from .results import Table
from .rows import Task
from .scale import Reading, infer_kind
from .search import search

Advance = Callable[[float], Any]


@dataclass(frozen=True)
class Job:
    """The caller's data, each with all task dimensions, and how to search it."""

    form: Form
    x: Tensor | None  # (..., N, m)
    scores: Tensor  # (..., N, Z, K)
    labels: Tensor  # (..., N) or (..., N, K)
    weight: Tensor  # (..., N)
    groups: Tensor | None  # (..., N)
    splits: list[Split] | None
    names: list[str]  # of the models, for messages
    kinds: list[str | None]
    grid: Grid
    folds: int
    seed: int
    representative: bool  # the base models know no more of a class than these rows tell


def fit_tasks(job: Job, verbose: bool) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The head's tensors, and the facts that go with them."""
    shape = job.scores.shape[:-3]
    tasks = {}
    for index in product(*map(range, shape)):
        x, groups = (None if each is None else each[index] for each in (job.x, job.groups))
        with _naming(index):
            targets = inputs.as_targets(job.labels[index], job.weight[index], job.form)
        tasks[index] = Task(x, job.scores[index], targets, job.weight[index], groups)
    kinds = _checked_kinds(job)

    states, tables = [], []
    with _progress(len(tasks), verbose) as advance:
        for index, task in tasks.items():
            with _naming(index):
                tensors, table = _fit_task(job, task, kinds, advance)
            states.append(tensors)
            tables.append(table)
    facts = {"form": job.form, "kinds": kinds, "names": job.names, "tasks": shape, "tables": tables}
    return state.stack_tasks(states, shape), facts


def _checked_kinds(job: Job) -> list[str]:
    """Each model's kind of output. Rows of weight 0 may hold anything."""
    x, scores, labels, present = job.x, job.scores, job.labels, job.weight > 0
    if not present.all():
        x, scores, labels = None if x is None else x[present], scores[present], labels[present]
    outputs, targets = scores.unbind(-2), None
    if not job.form.softmax and labels.numel() == outputs[0].numel():
        targets = labels.reshape(outputs[0].shape) > 0
    kinds = [
        kind or infer_kind(output, targets) for kind, output in zip(job.kinds, outputs, strict=True)
    ]
    inputs.check_values(x, scores, kinds, job.form.softmax, job.names)
    return kinds


def _fit_task(
    job: Job, task: Task, kinds: Sequence[str], advance: Advance
) -> tuple[dict[str, Tensor], Table]:
    task, folds = rows.arrange(task, job.folds, job.splits, job.seed)
    reading = Reading.learn(task.scores, kinds, job.form.softmax)
    classes = job.form.classes if task.labels.ndim == 1 else task.labels.shape[1]
    read = rows.read(task, reading, classes, job.seed)
    rare = rows.rare_classes(read, job.representative)
    fit, table = search(task.x, read, folds, rare, job.grid, job.seed, advance)
    return state.to_tensors(reading, fit), table


@contextmanager
def _naming(task: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not task:
            raise
        raise ValueError(f"Task {task[0] if len(task) == 1 else task}: {error}") from error


@contextmanager
def _progress(tasks: int, verbose: bool) -> Iterator[Advance]:
    if not verbose:
        yield lambda share: None
        return
    with tqdm(desc="Head", total=100, bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]") as bar:
        yield lambda share: bar.update(min(100 * share / tasks, 100 - bar.n))
