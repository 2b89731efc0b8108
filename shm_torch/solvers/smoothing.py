"""Estimate a tall problem's margins by Newton's method on a hinge loss with a rounded corner.

Only the rows in the corner have curvature, so the steps get cheaper as the corner narrows.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .newton import NormalSystem
from .problem import Problem

MAX_STEPS = 60
SAMPLE_FROM, STRIDE = 200_000, 11  # rows, and a prime that few orders of rows share
WIDEST = 1.5  # at w = 0 every row is then in the corner
GOLDEN = (5**0.5 - 1) / 2
NARROWING = 0.4  # the factor by which the corner shrinks each time the minimum is near


def estimate_margins(problem: Problem, target: int) -> tuple[Tensor, Tensor]:
    """Narrow the corner until it holds half of `target` rows a rank. Returns margins and steps."""
    single = problem.to(torch.float32)
    w, _, steps = _narrow(single, target)
    return single.margins(w).double(), steps


def _start(problem: Problem, target: int) -> tuple[Tensor, Tensor, Tensor]:
    """w, the corner's half-width and the steps so far. A very tall problem starts from a sample."""
    upper, tasks = problem.upper, len(problem.upper)
    if problem.shards.largest(upper.shape[1], upper.device) < SAMPLE_FROM:
        steps = torch.zeros_like(problem.hard, dtype=torch.long)
        return torch.zeros_like(problem.ridge), upper.new_full((tasks, 1), WIDEST), steps
    rows = torch.arange(0, upper.shape[1], STRIDE, device=upper.device).expand(tasks, -1)
    design, norms = problem.design.take(rows), problem.norms.gather(1, rows)
    sample = replace(problem, design=design, upper=STRIDE * upper.gather(1, rows), norms=norms)
    return _narrow(sample, 2 * target)


def _narrow(problem: Problem, target: int) -> tuple[Tensor, Tensor, Tensor]:
    total, upper, present = problem.shards.total, problem.upper, problem.upper.sign()
    w, half_width, steps = _start(problem, target)
    shortfall, running = 1 - problem.margins(w), torch.ones_like(problem.hard)
    index = torch.arange(1, upper.shape[1] + 1, dtype=torch.float64, device=upper.device)
    luck = 1 / (index * GOLDEN).frac().float()  # an even spread, without a generator
    for step in range(MAX_STEPS):
        position = shortfall / (2 * half_width)  # the corner is (-1/2, 1/2)
        corner = (position.abs() < 0.5) * present
        counts = problem.shards.max(corner.sum(1))
        count = int(((counts + 1) * running).max())  # the step's one host sync
        if count == 0:
            break
        theta = corner.mul_(upper).div_(2 * half_width)
        sample = min(count, max(3, step - 8) * target)  # slow progress calls for better curvature
        system = NormalSystem(problem, _sampled_gram(problem, theta, luck, sample))
        descent = problem.lift(upper * position.add_(0.5).clamp(0, 1)) - problem.ridge * w
        dw = system.solve(descent).nan_to_num(0, 0, 0) * running[:, None]
        dmargins = problem.margins(dw)
        length = _line_search(problem, w, dw, dmargins, position, half_width, (descent * dw).sum(1))
        length = problem.shards.agree(length)
        w = w.addcmul(length, dw)
        shortfall.addcmul_(length, dmargins, value=-1)

        # The minimum is near once the rows in the corner move little against its width.
        moved = total(theta * dmargins.square_()) / total(theta)
        settled = problem.shards.agree(moved.sqrt() < 0.5 * half_width[:, 0])
        narrow = 2 * counts <= target
        steps += running
        running = running & ~(settled & narrow) & ~system.failed
        half_width = torch.where((settled & ~narrow)[:, None], NARROWING * half_width, half_width)
    return w, half_width, steps


def _sampled_gram(problem: Problem, theta: Tensor, luck: Tensor, count: int) -> Tensor:
    """A' diag(theta) A from `count` rows, by priority sampling: a uniform sample would miss the
    few long rows that rule some directions. It is exact if fewer thetas are non-zero."""
    size = theta * (problem.norms + 1e-10)
    priority, rows = (size * luck).topk(min(count, len(luck)), sorted=False)
    threshold = priority.amin(1, keepdim=True) * (count < len(luck))
    gain = (threshold / size.gather(1, rows)).nan_to_num(1, 1).clamp_min(1)
    return problem.design.take(rows).gram(theta.gather(1, rows) * gain)


def _line_search(
    problem: Problem,
    w: Tensor,
    dw: Tensor,
    dmargins: Tensor,
    position: Tensor,
    half_width: Tensor,
    initial_descent: Tensor,
) -> Tensor:
    """A step length (B, 1) near the minimum along `dw`: false position on the loss's slope."""
    weighted, shift = problem.upper * dmargins, dmargins / (2 * half_width)
    pull = problem.ridge * dw

    def descent(length: Tensor) -> Tensor:
        active = torch.addcmul(position, length, shift, value=-1).clamp_(0, 1).mul_(weighted)
        return problem.shards.total(active)[:, None] - (pull * w.addcmul(length, dw)).sum(1, True)

    low, high = torch.zeros_like(half_width), torch.ones_like(half_width)
    at_low, at_high = initial_descent[:, None], descent(high)
    for attempt in range(3):
        length = torch.where(at_high < 0, low + (high - low) * at_low / (at_low - at_high), high)
        if attempt < 2:
            here = descent(length)
            past = here < 0
            low, at_low = low.where(past, length), torch.where(past, at_low / 2, here)
            high, at_high = length.where(past, high), here.where(past, at_high)
    return length.nan_to_num(0, 0, 0)
