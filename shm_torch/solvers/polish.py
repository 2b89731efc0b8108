"""Turn a nearly optimal point into the exact optimum, by solving on its active set."""

from collections.abc import Callable

import torch
from torch import Tensor

from .batch import marked
from .newton import face_inverse, refine, restrict
from .problem import CLOSE, EXACT, Problem, Result, verify


def unfinished(result: Result, tolerance: Tensor | float = EXACT) -> Tensor:
    """The indices of the tasks whose error is over `tolerance`."""
    return (result.error > tolerance).nonzero()[:, 0]


def retry(problem: Problem, result: Result, attempt: Callable[[Problem], Result]) -> Result:
    """Give the unfinished tasks another attempt, and keep what it improves."""
    tasks = unfinished(result, CLOSE)
    return result.improve(tasks, attempt(problem.select(tasks))) if len(tasks) else result


def guess_face(problem: Problem, alpha: Tensor, margins: Tensor) -> tuple[Tensor, Tensor]:
    """The free rows, and alpha with the others at their bounds: a projected gradient step."""
    length = torch.maximum(problem.alpha_size(alpha), 1 / problem.mean_norm())
    pushed = torch.addcmul(alpha, length, 1 - margins)
    depth = torch.minimum(pushed, problem.upper - pushed).masked_fill_(
        problem.upper == 0, -torch.inf
    )
    # The equality needs a row to act on, so with a bias the deepest row is always free.
    deepest = problem.shards.max(depth.amax(1, keepdim=True)).masked_fill_(
        problem.ridge[:, -1:] > 0, 0
    )
    free = (depth > 0) | (depth == deepest)
    return free, torch.where(free, alpha, problem.upper * (pushed > 0))


def polish(problem: Problem, alpha: Tensor, w: Tensor, margins: Tensor, rounds: int) -> Result:
    """Solve on the guessed face. Where the guess was wrong, the solution gives the next one."""
    free, alpha = guess_face(problem, alpha, margins)
    return _polish(problem, alpha, w, free, int(free.sum(1).max()), rounds)


def _polish(
    problem: Problem, alpha: Tensor, w: Tensor, free: Tensor, most: int, rounds: int
) -> Result:
    face, rows = restrict(problem, free, most)
    moving = alpha * free
    fixed = alpha - moving
    w, moved = refine(
        face, face_inverse(face), (w, moving.gather(1, rows)), (problem.lift(fixed), 1)
    )
    alpha = fixed.scatter_add_(1, rows, moved)

    # The equality can hold a "free" row at a bound. It must not count as free: it would pin b.
    inside = torch.minimum(alpha, problem.upper - alpha) > 1e-13 * problem.alpha_size(alpha)
    snapped = torch.where(inside, alpha, problem.upper * (2 * alpha > problem.upper))
    result = verify(problem, snapped, w, inside, torch.ones_like(problem.hard, dtype=torch.long))
    if rounds == 1:
        return result

    pending = result.error > EXACT
    free, alpha = guess_face(problem, alpha, result.margins)
    count, most = torch.stack([pending.sum(), (free.sum(1) * pending).max()]).tolist()  # one sync
    if count == 0:
        return result
    tasks = marked(pending, count)
    again = _polish(problem.select(tasks), alpha[tasks], w[tasks], free[tasks], most, rounds - 1)
    return result.improve(tasks, again)
