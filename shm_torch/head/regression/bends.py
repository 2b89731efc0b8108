"""The last correction: a broken line in each column of x, fitted to what the blend leaves over.

The folds underrate it. An out-of-fold error comes from models that trained on the other folds'
targets, so the errors of different folds lean against each other. So as far as the models' own
values follow such lines, it gets a share without evidence, which costs little if it is noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..gates.geometry import Geometry
from ..ridge import fit_ridge
from .members import Evidence

RIDGE = 50.0  # a ramp of the height of the errors is as unlikely as so many rows' errors
STAKE = 0.02  # the most that the share without evidence may cost, over the mean error's square
MOST_RAMPS = 384


class Bends(NamedTuple):
    rises: Tensor  # (ramps, K)
    start: Tensor  # (K,)
    held_out: Tensor  # (N, K)


def fit_bends(x: Tensor, geometry: Geometry, evidence: Evidence, errors: Tensor) -> Bends:
    """To the blend's held-out errors (N, K)."""
    chosen, ramps = geometry.steepest_ramps(x, MOST_RAMPS)
    tested = evidence.folds.test.any(0)
    worth = evidence.worth * tested
    penalty = torch.eye(len(chosen), dtype=ramps.dtype, device=ramps.device)
    plain = evidence.inputs.terms[..., -1]  # centred
    both = torch.cat([errors, plain], 1)
    ((held_out, final),) = fit_ridge(ramps, both, worth, evidence.folds, penalty, [RIDGE])
    (held_out, followed), final = held_out.chunk(2, 1), final.chunk(2, 1)[0]

    def size(values: Tensor) -> Tensor:
        return worth @ values.square() / worth.sum() + 1e-300

    gains = worth[:, None] / worth.sum() * held_out * errors
    earned = (gains.sum(0) - gains.norm(dim=0)) / size(held_out)  # less one standard error
    models_read_x = (1 - size(plain - followed) / size(plain)).relu()
    usual = errors[tested].abs().mean(0).square()  # heavy tails would inflate the mean square
    stake = STAKE * models_read_x * usual
    staked = (stake / size(torch.addmm(final[0], ramps, final[1:]))).sqrt()
    share = torch.maximum(earned, staked).clamp_max(1)
    rises = final.new_zeros(geometry.knots.numel(), len(share))
    rises[chosen] = share * final[1:]
    return Bends(rises, share * final[0], share * held_out)
