"""Take each size of a job to ten times its usual value, and show how time and memory grow.

Beside them stand the growth of the job's data, and of its arithmetic: N min(N, D)^2 for the steps
of each task, N^2 Z for a Gram matrix where N < D, and N m min(N, m) for each gate. Both are counted
from the sizes alone. A cliff is growth well beyond them.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from synthetic import synthetic
from timing import best_time, peak_growth

from shm_torch import ConvergenceWarning, SHMHead, SupportingHyperplaneLayer

GATE_RANK = 32  # the layer's default
STEPS = 10  # of a typical solve
SMALLEST_MB = 5  # a peak under this is lost in the allocator's own noise


@dataclass(frozen=True)
class Size:
    tasks: int
    N: int
    m: int
    Z: int
    classes: int = 1

    def __str__(self) -> str:
        classes = f", {self.classes} classes" if self.classes > 1 else ""
        return f"{self.tasks} x {self.N:,}, {self.m}, {self.Z}{classes}"


class Job(NamedTuple):
    run: Callable[[], object]
    arithmetic: float
    data: int  # the number of input values


def arithmetic(size: Size, width: int) -> float:
    steps = STEPS * size.classes * size.N * min(size.N, width) ** 2
    gram = size.N**2 * size.Z if width > size.N else 0
    return size.tasks * (steps + gram + size.N * size.m * min(size.N, size.m))


def lifted(size: Size) -> int:
    return (1 + min(size.m, GATE_RANK)) * (size.Z + 1)


def training_step(layer: SupportingHyperplaneLayer, x, y, d) -> Callable[[], object]:
    inputs = x.requires_grad_(), y.requires_grad_()
    return lambda: torch.autograd.grad(layer.solve(x, y, d)(x, y).square().mean(), inputs)


def tasks(size: Size, kernel: str = "linear") -> Job:
    x, y, d = synthetic(size.tasks, size.N, size.m, size.Z)
    step = training_step(SupportingHyperplaneLayer(kernel=kernel), x, y, d)
    width = lifted(size) if kernel == "linear" else size.N
    return Job(step, arithmetic(size, width), x.numel() + y.numel())


def episodes(size: Size) -> Job:
    """Each class against the rest. The classes share x and y."""
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(size.tasks, 1, size.N, n, generator=generator) for n in (size.m, size.Z))
    labels = torch.arange(size.N) % size.classes == torch.arange(size.classes)[:, None]
    step = training_step(SupportingHyperplaneLayer(0.1), x, y / size.Z**0.5, labels)
    return Job(step, arithmetic(size, lifted(size)), x.numel() + y.numel() + labels.numel())


def head(size: Size) -> Job:
    """A whole search. One W serves all classes, so they add only to the data."""
    generator = torch.Generator().manual_seed(0)
    x, labels = torch.randn(size.N, size.m, generator=generator), torch.arange(size.N)
    labels %= size.classes
    skill = 4 * (x @ torch.randn(size.m, size.Z, generator=generator) / size.m**0.5).sigmoid()
    scores = torch.randn(size.N, size.Z, size.classes, generator=generator)
    scores += skill[..., None] * torch.eye(size.classes)[labels, None]
    work = arithmetic(replace(size, classes=1), lifted(size))
    return Job(lambda: SHMHead().fit(x, scores, labels), work, x.numel() + scores.numel())


JOBS = {  # how to build it, its usual size, and the sizes to raise
    "Small tasks": (tasks, Size(64, 64, 4, 3), "tasks N m Z"),
    "A tall task": (tasks, Size(1, 10_000, 10, 4), "tasks N m Z"),
    "RBF kernel": (lambda size: tasks(size, "rbf"), Size(1, 100, 4, 3), "tasks N m Z"),
    "Wide x": (tasks, Size(1, 300, 200, 3), "tasks N m Z"),
    "Episodes": (episodes, Size(2, 50, 4, 640, classes=5), "tasks N m Z classes"),
    "SHMHead": (head, Size(1, 1000, 16, 3, classes=10), "N m Z classes"),
}


def measure(job: Job) -> tuple[float, float]:
    megabytes = float("nan")
    if sys.platform == "linux":
        megabytes = max(SMALLEST_MB, 1000 * peak_growth(job.run))
    return best_time(job.run, 0.3)[0], megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="run jobs whose name has this text")
    args = parser.parse_args()
    warnings.simplefilter("error", ConvergenceWarning)
    columns = ["Job (tasks x N, m, Z)", "Ten times", "Time", "Arithmetic", "Peak memory", "Data"]
    print("| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")
    for name, (build, size, raised) in JOBS.items():
        if not any(text in name for text in args.only):
            continue
        usual = build(size)
        usual.run()  # the first call also loads code
        seconds, megabytes = measure(usual)
        print(f"| {name}, {size} | | {seconds * 1e3:,.0f} ms | | {megabytes:,.0f} MB | |")
        for field in raised.split():
            job = build(replace(size, **{field: 10 * getattr(size, field)}))
            time, memory = measure(job)
            ratios = time / seconds, job.arithmetic / usual.arithmetic, memory / megabytes
            cells = [f"{ratio:,.1f}x" for ratio in (*ratios, job.data / usual.data)]
            print(f"| | {field} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
