"""Newton's step for shares of which some may not fall below 0."""

import torch
from torch import Tensor


def bounded_step(hessian: Tensor, gradient: Tensor, shares: Tensor, bounded: Tensor) -> Tensor:
    """Go towards the quadratic's minimum, and hold each share that reaches 0 on the way."""
    free = ~bounded | (shares > 0) | (gradient < 0)
    step = torch.zeros_like(shares)
    while True:
        system = hessian * (free[:, None] & free) + (~free).double().diag()
        move = torch.linalg.solve(system, -(gradient + hessian @ step) * free)
        room = ((shares + step) / -move).where(bounded & (move < 0), torch.inf)
        length = room.min()
        if length >= 1:
            return step + move
        free = free & (room > length)
        step = (step + length * move).where(free, -shares)
