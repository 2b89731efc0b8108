"""A batched Mehrotra predictor-corrector method.

It works on alpha / upper, so that a row of weight 0 needs no special care.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .batch import Batch, marked
from .newton import NormalSystem
from .problem import Problem

MAX_DAMPING = 1e4
BLIND_STEPS = 4  # hardly a task is done sooner, so these first bold steps spare the host sync


@dataclass(frozen=True)
class Iterate(Batch):
    w: Tensor  # (B, D + 1)
    margins: Tensor  # (B, N)
    room: Tensor  # (B, 2, N): the distances of alpha / upper from 0 and from 1
    slack: Tensor  # (B, 2, N): their multipliers, the margin's surplus and its hinge loss
    barrier: Tensor  # (B, N): each row's share of room * slack on the central path
    damping: Tensor  # (B, 1): grows each time that a factorisation fails
    steps: Tensor  # (B,)


@dataclass(frozen=True)
class _Direction:
    w: Tensor
    margins: Tensor
    room: Tensor
    slack: Tensor


def start(problem: Problem) -> Iterate:
    upper, total = problem.upper, problem.shards.total
    # Light rows get the barrier of a typical row. With less, they would block every step.
    typical = (total(upper) / total(upper.sign()))[:, None]
    barrier = (typical / upper).clamp_min(1).where(upper > 0, 1)
    slack = torch.stack([barrier, barrier + 1], 1)
    return Iterate(
        w=torch.zeros_like(problem.ridge),
        margins=torch.zeros_like(upper),
        room=torch.full_like(slack, 0.5),
        slack=slack,
        barrier=barrier,
        damping=torch.ones_like(typical),
        steps=torch.zeros_like(problem.hard, dtype=torch.long),
    )


def advance(
    problem: Problem, point: Iterate, tolerance: float, max_steps: int, bold: bool = False
) -> Iterate:
    """Step until each task's relative gap is under `tolerance`, dropping those that are done.

    `bold` steps go nearer to the bounds, and alpha and w each as far as it can. That saves steps,
    but can stall.
    """
    everyone, tasks = point, torch.arange(len(point.w), device=point.w.device)
    for step in range(max_steps):
        gap = _gap(problem, point.room, point.slack)
        hinge = problem.shards.total(problem.upper * point.slack[:, 1])
        objective = hinge + point.w[:, :-1].square().sum(1) / 2
        running = (gap > tolerance * objective) & (point.damping[:, 0] < MAX_DAMPING)
        running = problem.shards.agree(running)
        blind = bold and step < BLIND_STEPS
        count = len(tasks) if blind else int(running.sum())  # the step's one host sync
        if count == 0:
            break
        if count <= 0.75 * len(tasks):
            everyone, keep = everyone.update(tasks, point), marked(running, count)
            problem, point = problem.select(keep), point.select(keep)
            tasks, gap, running = tasks[keep], gap[keep], running[keep]
        point = _step(problem, point, gap, running, bold)
    return everyone.update(tasks, point)


def _gap(problem: Problem, room: Tensor, slack: Tensor) -> Tensor:
    return problem.shards.total((room * slack).sum(1) * problem.upper)


def _step(problem: Problem, point: Iterate, gap: Tensor, running: Tensor, bold: bool) -> Iterate:
    room, slack, upper = point.room, point.slack, problem.upper
    curvature = slack / room
    theta = (curvature[:, 0] + curvature[:, 1]).reciprocal_()
    system = NormalSystem(problem, problem.design.gram(upper * theta), point.damping)
    pull = problem.ridge * point.w

    def direction(shortfall: Tensor, target: Tensor) -> _Direction:
        dw = system.solve(problem.lift(upper * room[:, 0].addcmul(theta, shortfall)) - pull)
        dmargins = problem.margins(dw)
        dalpha = (shortfall - dmargins).mul_(theta)
        droom = torch.stack([dalpha, -dalpha], 1)
        return _Direction(dw, dmargins, droom, target.addcmul_(curvature, droom, value=-1))

    def step_lengths(move: _Direction, share: float) -> Tensor:
        """How far (2, B, 1, 1) alpha and w each go, to cover `share` of the way to a bound."""
        ratios = move.room / room, move.slack / slack
        fall = problem.shards.max(-torch.stack([r.amin((1, 2), keepdim=True) for r in ratios]))
        return share / (fall if bold else fall.amax(0).expand_as(fall)).clamp_min(share)

    # The predictor aims at a gap of 0. How far it gets sets the corrector's aim.
    shortfall = 1 - point.margins
    trial = direction(shortfall, -slack)
    dual, primal = step_lengths(trial, 1)
    reached = _gap(problem, room.addcmul(dual, trial.room), slack.addcmul(primal, trial.slack))
    aim = (reached / gap) ** 3 * gap / (2 * problem.shards.total(upper * point.barrier))
    centre = aim.nan_to_num(0)[:, None, None] * point.barrier[:, None]
    target = centre.addcmul(trial.room, trial.slack, value=-1).div_(room)
    move = direction(shortfall + target[:, 0] - target[:, 1], target - slack)

    moving = (running & ~system.failed)[:, None, None]
    dual, primal = step_lengths(move, 0.998 if bold else 0.99) * moving
    return replace(
        point,
        w=point.w.addcmul(primal[:, 0], move.w),
        margins=point.margins.addcmul(primal[:, 0], move.margins),
        room=room.addcmul(dual, move.room),
        slack=slack.addcmul(primal, move.slack),
        damping=torch.where((running & system.failed)[:, None], 8 * point.damping, point.damping),
        steps=point.steps + running,
    )
