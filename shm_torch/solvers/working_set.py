"""Solve a tall problem on the few rows near the margin, and verify the answer on all of them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .design import DENSE_ENTRIES, Dense
from .polish import unfinished
from .problem import CLOSE, EXACT, Problem, Result, verify
from .smoothing import estimate_margins

# At most D rows lie on the margin. A set holds twice that, and spare rows for those that the
# estimate puts on the wrong side: some in any problem, and more in a taller one.
SPARE_ROWS, ROWS_PER_SPARE = 128, 500


def sizes(rows: int, width: int) -> list[int]:
    """The working sets to try in turn. There are none where the whole problem is as cheap."""
    size, found = 2 * width + SPARE_ROWS + rows // ROWS_PER_SPARE, []
    while 3 * size <= rows and size * width <= DENSE_ENTRIES:
        found.append(size)
        size *= 2
    return found


def solve(problem: Problem, sizes: list[int], inner: Callable[[Problem], Result]) -> Result:
    margins, steps = estimate_margins(problem, sizes[0])
    distance = (margins - 1).abs().masked_fill(problem.upper == 0, torch.inf)
    result = _solve_near(problem, distance, margins < 1, sizes, inner)
    return replace(result, steps=result.steps + steps)


def _solve_near(
    problem: Problem,
    distance: Tensor,
    inside: Tensor,
    sizes: list[int],
    inner: Callable[[Problem], Result],
) -> Result:
    """Keep the nearest rows. Merge the others that lie `inside` the margin, and drop the rest.

    Merging rows into their weighted mean can only lower the hinge loss, so the small problem is a
    relaxation: it is always feasible, and exact if no row left out changes sides.
    """
    rows = distance.topk(min(sizes[0], distance.shape[1]), largest=False, sorted=False).indices
    left_out = (problem.upper * inside).scatter_(1, rows, 0)
    positive = problem.design.signs > 0
    groups = [left_out * positive, left_out * ~positive]
    masses = torch.stack([group.sum(1) for group in groups], 1)
    means = torch.stack([problem.design.lift(group) for group in groups], 2)
    means /= masses.where(masses > 0, 1)[:, None]

    design = Dense(torch.cat([problem.design.take(rows).dense().transposed, means], 2))
    upper = torch.cat([problem.upper.gather(1, rows), masses], 1)
    small = inner(replace(problem, design=design, upper=upper, norms=design.norms()))

    shares = small.alpha[:, -2:] / masses.where(masses > 0, 1)
    alpha = left_out * torch.where(positive, shares[:, :1], shares[:, 1:])
    alpha.scatter_(1, rows, small.alpha[:, :-2])
    free = torch.zeros_like(inside).scatter_(1, rows, small.free[:, :-2])
    result = replace(verify(problem, alpha, small.w, free, small.steps), compiled=small.compiled)
    tasks = unfinished(result, (10 * small.error).clamp(EXACT, CLOSE))
    if len(sizes) == 1 or len(tasks) == 0:
        return result

    # Rows that changed sides move up the queue.
    distance = torch.where((result.margins < 1) != inside, distance / 16, distance)
    again = _solve_near(problem.select(tasks), distance[tasks], inside[tasks], sizes[1:], inner)
    return result.improve(tasks, again)
