"""The one problem type, the one result type, and the check that every result must pass."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..errors import Status
from ..shards import Shards
from .batch import Batch
from .design import Design

EXACT = 1e-11  # an error this small ends the work on a task
CLOSE = 1e-9  # one this small is not worth starting again for
CONVERGED = 1e-6  # the largest error that still counts as converged
HARD_BOUND = 1e13  # stands in for an infinite bound, in units of 1 / (the Hessian's diagonal)
ROUNDING = 1e-14  # the relative error of a computed margin


@dataclass(frozen=True)
class Problem(Batch):
    """B box-constrained QPs in alpha, each the dual of a hinge-loss problem in w:

        minimise    alpha' FF' alpha / 2 - sum(alpha)
        subject to  0 <= alpha <= upper  and  signs' alpha = 0

        minimise    w' diag(ridge) w / 2 + upper' max(0, 1 - A w),  where A = [F, signs]

    The last entry of w is the bias b. Signs of 0 drop both the equality and the bias.
    """

    design: Design
    upper: Tensor  # (B, N), finite; 0 leaves a row out
    ridge: Tensor  # (B, D + 1): 1, but 0 for a bias
    norms: Tensor  # (B, N): the Hessian's diagonal
    hard: Tensor  # (B,): `upper` stands in for infinity
    shards: Shards
    dual_only: bool  # the caller will use F' alpha in the place of w

    @classmethod
    def build(cls, design: Design, upper: Tensor, shards: Shards, dual_only: bool = False) -> Self:
        """`upper` may be infinite."""
        with torch.no_grad():
            norms = design.norms()
            largest = shards.max(norms.amax(1, keepdim=True))
            ridge = upper.new_ones(len(upper), design.width)
            ridge[:, -1] = 1 - shards.max(design.signs.abs().amax(1))
        infinite = upper.isinf()
        upper = torch.where(infinite, HARD_BOUND / largest.where(largest > 0, 1), upper)
        return cls(design, upper, ridge, norms, shards.any(infinite.any(1)), shards, dual_only)

    def margins(self, w: Tensor) -> Tensor:
        return self.design.margins(w)

    def lift(self, alpha: Tensor) -> Tensor:
        return self.shards.sum(self.design.lift(alpha))

    def mean_norm(self) -> Tensor:
        """The typical size (B, 1) of the Hessian's diagonal."""
        mean = self.shards.total(self.upper * self.norms) / self.shards.total(self.upper)
        return mean.where(mean > 0, 1)[:, None]

    def alpha_size(self, alpha: Tensor) -> Tensor:
        """The size (B, N) that each multiplier is measured against."""
        return torch.minimum(self.upper, self.shards.max(alpha.amax(1, keepdim=True)))


@dataclass(frozen=True)
class Result(Batch):
    """A primal-dual point and how far it is from optimal."""

    alpha: Tensor  # (B, N)
    w: Tensor  # (B, D + 1)
    margins: Tensor  # (B, N)
    free: Tensor  # (B, N): rows on the margin, with alpha off its bounds
    objective: Tensor  # (B,)
    gap: Tensor  # (B,): the duality gap over the objective
    error: Tensor  # (B,): the worst of `gap` and the relative KKT residuals
    stretch: Tensor  # (B,): the point measured is (1 + stretch) w
    overlap: Tensor  # (B,): alpha proves that no margin is wider than 1e-5 of the data's radius
    steps: Tensor  # (B,)
    compiled: Tensor  # (B,): the compiled code found this point

    def or_better(self, later: "Result") -> "Result":
        """For each task the more accurate of the two, charged with the steps of both."""
        best = later.where(later.error <= self.error, self)
        return Result(**vars(best) | {"steps": self.steps + later.steps})

    def improve(self, tasks: Tensor, later: "Result") -> "Result":
        """`or_better`, where `later` covers only `tasks`."""
        return self.update(tasks, self.select(tasks).or_better(later))


def verify(
    problem: Problem,
    alpha: Tensor,
    w: Tensor,
    free: Tensor,
    steps: Tensor,
    margins: Tensor | None = None,
) -> Result:
    """Measure a point on all rows, whichever way it was found."""
    total = problem.shards.total
    alpha = torch.minimum(alpha.clamp_min(0), problem.upper)
    lifted = problem.lift(alpha)
    w = torch.cat([lifted[:, :-1], w[:, -1:]], 1) if problem.dual_only else w
    w = problem.shards.agree(w)
    margins = problem.margins(w) if margins is None else margins
    residual = lifted - problem.ridge * w
    stationarity, balance = residual[:, :-1].square().sum(1), residual[:, -1].abs()
    penalty, bias, lengths = w[:, :-1].square().sum(1), w[:, -1].abs(), problem.norms.sqrt()

    # The gap as a sum of terms >= 0, which loses nothing to cancellation. Under a huge C a margin
    # that rounding left just short of 1 would dominate it, so measure w stretched to make that up.
    noise = ROUNDING * torch.addcmul(1 + bias[:, None], penalty.sqrt()[:, None], lengths)
    surplus, mass = margins - 1, total(alpha)
    shortfall = (surplus + noise).neg_().clamp_min_(0)
    nearly_on = (shortfall < CONVERGED) & (2 * alpha < problem.upper)
    stretch = problem.shards.max((shortfall * nearly_on).amax(1))
    hinge, excess = shortfall.sub_(stretch[:, None]).clamp_min_(0), (surplus - noise).clamp_min_(0)
    slackness = total(torch.addcmul(alpha * excess, problem.upper - alpha, hinge))
    objective = penalty / 2 + total(problem.upper * hinge)
    gap = stationarity / 2 + bias * balance + slackness + stretch * mass

    tiny = torch.finfo(w.dtype).tiny
    gap = gap / (objective + tiny)
    residuals = stationarity.sqrt() / (total(alpha * lengths) + tiny), balance / (mass + tiny)
    error = torch.stack([gap, *residuals]).amax(0)
    error = error.nan_to_num(torch.inf, torch.inf)

    # Under a hard margin, such a proof is worth more than any point that has not converged.
    radius = problem.shards.max(lengths.amax(1))
    overlap = (lifted[:, :-1].norm(dim=1) + radius * balance <= 1e-5 * radius * mass) & (mass > 0)
    error, overlap = problem.shards.agree(error), problem.shards.agree(overlap)
    error = torch.where(problem.hard & overlap, error.clamp_max(2 * CONVERGED), error)
    compiled = torch.zeros_like(overlap)
    return Result(alpha, w, margins, free, objective, gap, error, stretch, overlap, steps, compiled)


def judge(problem: Problem, result: Result) -> Tensor:
    """Each task's `Status`."""
    short = ((result.margins < 1 - CONVERGED) & (problem.upper > 0)).any(1)
    failed = (result.error > CONVERGED) | (problem.hard & problem.shards.any(short))
    return failed.long().masked_fill(failed & problem.hard & result.overlap, Status.INSEPARABLE)
