"""The low-rank solver: N D^2 time per step, and no N x N matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from . import compiled, newton, working_set
from .interior_point import Iterate, advance, start
from .newton import face_inverse, refine
from .polish import guess_face, polish, retry, unfinished
from .problem import Problem, Result, verify

__all__ = ["face_inverse", "solve", "solve_face"]

SINGLE_GAP = 1e-5  # the relative gap at which the float32 steps end
WHOLE_WORK = 3e6  # up to this `step_work`, compiled steps on all rows beat a working set


def solve(problem: Problem) -> Result:
    rows = problem.shards.largest(problem.upper.shape[1], problem.upper.device)
    sizes = working_set.sizes(rows, problem.design.width)
    if not sizes:
        return _compiled_first(problem, _solve_whole)
    # The merged rows hold most of the objective, so the same active set needs a smaller gap.
    tolerance = max(1e-7, SINGLE_GAP * sizes[0] / rows)
    tall = partial(_solve_tall, sizes=sizes, tolerance=tolerance)
    return (
        _compiled_first(problem, tall)
        if compiled.step_work(problem) <= WHOLE_WORK
        else tall(problem)
    )


def solve_face(
    problem: Problem, free: Tensor, stationarity: Tensor, margin: Tensor
) -> tuple[Tensor, Tensor]:
    """See `newton.solve_face`."""
    arguments = problem, free, stationarity, margin
    return compiled.solve_face(*arguments) or newton.solve_face(*arguments)


def _compiled_first(problem: Problem, otherwise: Callable[[Problem], Result]) -> Result:
    """`otherwise` gets the tasks that the compiled code does not take, or leaves open."""
    result = compiled.solve(problem)
    return otherwise(problem) if result is None else retry(problem, result, otherwise)


def _solve_tall(problem: Problem, sizes: list[int], tolerance: float) -> Result:
    inner = partial(_compiled_first, otherwise=partial(_solve_whole, tolerance=tolerance))
    whole = partial(_compiled_first, otherwise=_solve_whole)
    return retry(problem, working_set.solve(problem, sizes, inner), whole)


def _solve_whole(problem: Problem, tolerance: float = SINGLE_GAP) -> Result:
    """Steps in float32 find the active set of most tasks. The rest go on in float64, and the few
    that float32 has led astray start again."""
    single = _compact(problem.to(torch.float32))
    point = advance(single, start(single), tolerance, max_steps=20, bold=True).to(torch.float64)
    result = polish(problem, point.room[:, 0] * problem.upper, point.w, point.margins, rounds=4)
    result = replace(result, steps=result.steps + point.steps)
    if len(tasks := unfinished(result)) == 0:
        return result
    result = result.improve(tasks, _finish(problem.select(tasks), point.select(tasks), 40))
    return retry(problem, result, lambda rest: _finish(rest, start(rest), 200))


def _finish(problem: Problem, point: Iterate, max_steps: int) -> Result:
    """Where the optimum is degenerate, the interior point can be better than its polish."""
    problem = _compact(problem)
    room = point.room / point.room.sum(1, keepdim=True)
    margins, steps = problem.margins(point.w), torch.zeros_like(point.steps)
    point = replace(point, room=room, margins=margins, steps=steps)  # sheds float32's rounding
    point = advance(problem, point, 1e-13, max_steps)
    alpha, gaps = point.room[:, 0] * problem.upper, point.room.amin(1) * problem.upper
    free, _ = guess_face(problem, alpha, point.margins)
    result = verify(problem, alpha, point.w, free, point.steps)

    # The last steps are too stiff to see the ridge. Restore w = F' alpha without moving a margin.
    face = replace(problem, upper=1e-3 * gaps)
    targets = torch.zeros_like(point.w), point.margins
    w, balanced = refine(face, face_inverse(face), (point.w, alpha), targets)
    result = result.or_better(verify(problem, balanced, w, free, torch.ones_like(point.steps)))
    return result.or_better(polish(problem, alpha, point.w, point.margins, rounds=4))


def _compact(problem: Problem) -> Problem:
    return replace(problem, design=problem.design.compact())
