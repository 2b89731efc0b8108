"""A batched Mehrotra predictor-corrector method.

It works on alpha / upper, so that a row of weight 0 needs no special care.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batch, marked
from .newton import NormalSystem
from .problem import Problem


@dataclass(frozen=True)
class Iterate(Batch):
    w: Tensor  # (B, D + 1)
    margins: Tensor  # (B, N)
    room: Tensor  # (B, 2, N): the distances of alpha / upper from 0 and from 1
    slack: Tensor  # (B, 2, N): their multipliers, the margin's surplus and its hinge loss
    barrier: Tensor  # (B, N): each row's share of room * slack on the central path
    damping: Tensor  # (B, 1): grows each time that a factorisation fails
    steps: Tensor  # (B,)


def start(problem: Problem) -> Iterate:
    tasks, rows = problem.upper.shape
    upper, shards = problem.upper, problem.shards
    # Light rows get the barrier of a typical row. With less, they would block every step.
    typical = (shards.total(upper) / shards.total(upper.sign()))[:, None]
    barrier = (typical / upper).clamp_min(1).where(upper > 0, 1)
    room, slack = upper.new_full((tasks, 2, rows), 0.5), torch.stack([barrier, barrier + 1], 1)
    steps = torch.zeros_like(problem.hard, dtype=torch.long)
    return Iterate(
        torch.zeros_like(problem.ridge),
        torch.zeros_like(problem.upper),
        room,
        slack,
        barrier,
        torch.ones_like(problem.upper[:, :1]),
        steps,
    )


def advance(problem: Problem, point: Iterate, tolerance: float, max_steps: int) -> Iterate:
    """Step until each task's relative gap is under `tolerance`, dropping those that are done."""
    everyone, tasks = point, torch.arange(len(point.w), device=point.w.device)
    for _ in range(max_steps):
        gap = _gap(problem, point.room, point.slack)
        hinge = problem.shards.total(problem.upper * point.slack[:, 1])
        running = (gap > tolerance * (hinge + point.w[:, :-1].square().sum(1) / 2)) & (
            point.damping[:, 0] < 1e4
        )
        count = int(running.sum())  # the step's one host sync
        if count == 0:
            break
        if count <= 0.75 * len(tasks):
            everyone, keep = everyone.update(tasks, point), marked(running, count)
            problem, point = problem.select(keep), point.select(keep)
            tasks, gap, running = tasks[keep], gap[keep], running[keep]
        point = _step(problem, point, gap, running)
    return everyone.update(tasks, point)


def _gap(problem: Problem, room: Tensor, slack: Tensor) -> Tensor:
    return problem.shards.total((room * slack).sum(1) * problem.upper)


def _step(problem: Problem, point: Iterate, gap: Tensor, running: Tensor) -> Iterate:
    room, slack, upper = point.room, point.slack, problem.upper
    curvature = slack / room
    theta = (curvature[:, 0] + curvature[:, 1]).reciprocal_()
    system = NormalSystem(problem, problem.design.gram(upper * theta), point.damping)
    pull = problem.ridge * point.w

    def direction(shortfall: Tensor, target: Tensor) -> Iterate:
        dw = system.solve(problem.lift(upper * torch.addcmul(room[:, 0], theta, shortfall)) - pull)
        dmargins = problem.margins(dw)
        dalpha = (shortfall - dmargins).mul_(theta)
        droom = torch.stack([dalpha, -dalpha], 1)
        return Iterate(
            dw, dmargins, droom, torch.addcmul(target, curvature, droom, value=-1), gap, gap, gap
        )

    def step_length(move: Iterate) -> Tensor:
        fall = torch.minimum(move.room / room, move.slack / slack).amin((1, 2), keepdim=True)
        return problem.shards.max(-fall).clamp_min(1e-6).reciprocal()

    shortfall = 1 - point.margins
    predictor = direction(shortfall, -slack)
    length = step_length(predictor).clamp_max(1)
    predicted = _gap(
        problem, room.addcmul(length, predictor.room), slack.addcmul(length, predictor.slack)
    )
    centre = (predicted / gap) ** 3 * gap / (2 * problem.shards.total(upper * point.barrier))
    target = torch.addcmul(
        (centre[:, None] * point.barrier)[:, None], predictor.room, predictor.slack, value=-1
    ).div_(room)
    move = direction(shortfall + target[:, 0] - target[:, 1], target - slack)

    moving = running & ~system.failed
    length = (0.99 * step_length(move)).clamp_max(1) * moving[:, None, None]
    return Iterate(
        point.w.addcmul(length[:, 0], move.w),
        point.margins.addcmul(length[:, 0], move.margins),
        room.addcmul(length, move.room.nan_to_num_(0, 0, 0)),
        slack.addcmul(length, move.slack.nan_to_num_(0, 0, 0)),
        point.barrier,
        point.damping.where(~(running & system.failed)[:, None], 8 * point.damping),
        point.steps + running,
    )
