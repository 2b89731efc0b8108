"""The learners that turn the planes: the layer's dual, on all folds and settings in one batch."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import raise_failures, warn_unconverged
from ...layer import solve_lifted
from ..rows.sampling import priority_sample, uniform
from ..search.learners import Learner
from ..search.settings import Setting
from .inputs import FIRM, ClassInputs

RIVALS = 3
TRANSFORM_SHARE = (
    0.7  # the QP sees both transforms added up: apart, they cost 4 times as much for no gain
)
WORST_ODDS = 4  # on rarer targets the hinge loss tends to give up, with W = 0
FOLD_CONSTRAINTS = 3000  # a fold with more is sampled down to this, or to a third of all
EASY = 0.1  # how much a constraint that the models' mean surely meets counts in that sample
MARGIN_LOGIT = 1.5  # the log-odds that a margin of 1 typically stands for
BATCH_ENTRIES = 2**24


class Constraints(NamedTuple):
    """signs * (g(x)' W y + b) >= 1, for K problems with R constraints for each of the N rows."""

    y: Tensor  # (N, R, Z)
    signs: Tensor  # (K, N, R)
    weight: Tensor  # (K, N, R)
    lead: Tensor  # (N, R): by how much the log of the models' mean meets each
    fit_bias: bool


def fit_hinge(inputs: ClassInputs, settings: Sequence[Setting]) -> list[Learner]:
    """The learners of settings that have the same gate."""
    rows, folds = inputs.rows, inputs.folds
    y = TRANSFORM_SHARE * inputs.opinions.transforms.sum(3)
    # Weights >= 0 on principal directions would not be so on the models.
    directions = None if settings[0].gate == "monotone" else inputs.model_directions
    y = y if directions is None else y @ directions
    if not rows.per_class:
        constraints = _against_the_rest(inputs, y)
    elif rows.exclusive:
        constraints = _against_rivals(inputs, y)
    else:
        constraints = _hardest_labels(inputs, y)

    columns = inputs.gates.columns(settings[0].features)
    g = inputs.features.gates[:, columns]
    gains = g.new_tensor([[c.gate_strength if i else 1 for i in columns] for c in settings])
    C = g.new_tensor([setting.C for setting in settings])
    train, shares = folds.bagged()
    Ws, bs = _solve(g, gains, C, constraints, train, inputs.seed)

    learners = []
    for setting, W, b in zip(settings, Ws, bs, strict=True):
        W = W.relu() if setting.gate == "monotone" else W
        held_out = torch.zeros_like(rows.expansion)
        for test, fold_W, fold_b in zip(folds.tested_rows, W, b, strict=False):
            held_out[test] = ((g[test] @ fold_W).transpose(0, 1) * y[test]).sum(-1) + fold_b
        final = torch.einsum("f,fkrz->rkz", shares, W)
        final = final if directions is None else final @ directions.mT
        whole = final.new_zeros(inputs.features.gates.shape[1], *final.shape[1:], 1)
        whole[columns] = TRANSFORM_SHARE * final[..., None]
        coefficients = {"W": whole, "w0": (shares @ b)[None]}
        learners.append(Learner(coefficients, held_out.mT, FIRM, MARGIN_LOGIT, setting))
    return learners


def _against_rivals(inputs: ClassInputs, y: Tensor) -> Constraints:
    """The true class must beat the likeliest others. A bias would cancel."""
    rows, pooled = inputs.rows, inputs.opinions.pooled[..., 0]
    rivals = pooled.masked_fill(rows.targets, -torch.inf).topk(min(RIVALS, y.shape[1] - 1))
    truth = rows.targets.long().argmax(1, keepdim=True)
    leads = y.take_along_dim(truth[..., None], 1) - y.take_along_dim(rivals.indices[..., None], 1)
    signs, lead = torch.ones_like(rivals.values)[None], pooled.gather(1, truth) - rivals.values
    return Constraints(leads, signs, signs * rows.weight[:, None], lead, False)


def _hardest_labels(inputs: ClassInputs, y: Tensor) -> Constraints:
    """Each label must be on its side. Only those that the models are least right of can matter."""
    signs = 2 * inputs.rows.targets.double() - 1
    leads = signs * inputs.opinions.pooled[..., 0]
    lead, hardest = leads.topk(min(RIVALS + 1, y.shape[1]), largest=False)
    y, signs = y.take_along_dim(hardest[..., None], 1), signs.gather(1, hardest)[None]
    return Constraints(y, signs, _rebalanced(inputs.rows.weight, signs, 1), lead, True)


def _against_the_rest(inputs: ClassInputs, y: Tensor) -> Constraints:
    """Columns that belong to no class need a W for each."""
    rows = inputs.rows
    signs = 2 * rows.targets.mT[..., None].double() - 1
    weight = _rebalanced(rows.weight, signs, rows.class_count - 1 if rows.exclusive else 1)
    return Constraints(y, signs, weight, torch.zeros_like(signs[0]), True)


def _rebalanced(weight: Tensor, signs: Tensor, even_odds: int) -> Tensor:
    """Raise the weight of a problem's rare side. The blend restores the true odds."""
    weight = weight[:, None].expand_as(signs)
    positive, negative = ((weight * (signs == side)).sum((1, 2), True) for side in (1, -1))
    odds = (negative / positive).where((positive > 0) & (negative > 0), 1)
    return weight * torch.where(signs > 0, odds / even_odds, 1 / odds).div(WORST_ODDS).clamp_min(1)


def _solve(
    g: Tensor, gains: Tensor, C: Tensor, constraints: Constraints, train: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """W (settings, F, K, r, Z) and b (settings, F, K), for g (N, r) times each row of gains."""
    shape = len(C), len(train), len(constraints.signs)
    per_row, y = constraints.y.shape[1], constraints.y.flatten(0, 1)
    usable = train.repeat_interleave(per_row, 1)
    count = min(int((usable > 0).sum(1).max()), max(FOLD_CONSTRAINTS, len(y) // 3))
    need = (-constraints.lead).sigmoid().flatten() + EASY
    draws = uniform(usable.shape, seed, y)

    Ws, bs = [], []
    tasks = torch.cartesian_prod(*(torch.arange(size, device=g.device) for size in shape))
    for batch in tasks.split(max(1, BATCH_ENTRIES // (len(y) * (g.shape[1] + y.shape[1])))):
        setting, fold, problem = batch.unbind(1)
        weight = constraints.weight.flatten(1)[problem] * usable[fold]
        picked, expansion = priority_sample(weight * need, count, draws[fold])
        weight = weight.gather(1, picked) * expansion
        signs = constraints.signs.flatten(1)[problem].gather(1, picked)
        if constraints.fit_bias:  # a fold that lacks a rare class has nothing to learn of it
            low, high = (signs * weight).aminmax(dim=1, keepdim=True)
            weight = weight * ((low < 0) & (high > 0))
        upper = (C[setting, None] * weight).where(weight > 0, 0)
        gate = (g[picked // per_row] * gains[setting, None]).mT.contiguous()
        W, b, status = solve_lifted(
            gate, y[picked].mT.contiguous(), signs, upper, constraints.fit_bias
        )
        worst = (status * (upper.amax(1) > 0)).amax()
        raise_failures(worst)
        warn_unconverged(worst)
        Ws.append(W * gains[setting, :, None])
        bs.append(b)
    return torch.cat(Ws).unflatten(0, shape), torch.cat(bs).unflatten(0, shape)
