"""The candidates that turn the planes: the layer's dual, on all folds and settings in one batch."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import raise_failures, warn_unconverged
from ..layer import solve_lifted
from .candidates import Candidate
from .members import Evidence, Member

RIVALS = 3
WORST_ODDS = 4  # on rarer targets the hinge loss tends to give up, with W = 0
BATCH_ENTRIES = 2**24
MIX = [[1.0, 0.0], [0.0, 1.0]]
CONST = False


class Margins(NamedTuple):
    """The constraints signs * (g(x)' W y + b) >= 1 of K problems, R for each of the N samples."""

    y: Tensor  # (K, k, N, R)
    signs: Tensor  # (K, N, R)
    weight: Tensor  # (K, N, R)
    fit_bias: bool


def fit_hinge(evidence: Evidence, candidates: Sequence[Candidate], shared: bool) -> list[Member]:
    """Candidates on one gate, with one W for all classes or with one for each."""
    rows, folds = evidence.rows, evidence.folds
    mix = rows.weight.new_tensor(MIX).mT
    y = (evidence.outputs.views @ mix).flatten(2)
    const = CONST and not (rows.exclusive and shared)
    if const:
        y = torch.nn.functional.pad(y, (0, 1), value=1)
    if not shared:
        margins = _against_the_rest(evidence, y)
    else:
        margins = _against_rivals(evidence, y) if rows.exclusive else _hardest_labels(evidence, y)

    name = candidates[0].features
    columns = torch.arange(evidence.features.gates.shape[1], device=y.device)
    own = columns[:0] if name == "none" else columns[evidence.gates.columns(name)]
    columns = own if name == "paper" else torch.cat([columns[:1], own])
    g = evidence.features.gates[:, columns]
    strength = g.new_tensor([candidate.gate_strength for candidate in candidates])
    gains = strength[:, None].where(columns > 0, 1)  # (candidates, r)
    C = g.new_tensor([candidate.C for candidate in candidates])
    Ws, bs = _solve(g.mT * gains[..., None], C, margins, folds.train)

    members, tests = [], [test.nonzero()[:, 0] for test in folds.test]
    for candidate, W, b in zip(candidates, Ws * gains[:, None, None, :, None], bs, strict=True):
        held_out = torch.zeros_like(rows.stands_for)
        for test, fold_W, fold_b in zip(tests, W, b, strict=True):
            held_out[test] = ((g[test] @ fold_W).transpose(0, 1) * y[test]).sum(-1) + fold_b
        planes = evidence.zero(W.shape[1])
        final = torch.einsum("f,fkrz->rkz", folds.final_shares(), W)
        if const:
            planes.w0[columns], final = final[..., -1], final[..., :-1]
        planes.W[columns] = final.unflatten(2, (-1, mix.shape[1])) @ mix.mT
        planes.b.copy_(folds.final_shares() @ b)
        members.append(Member(planes, held_out, candidate=candidate))
    return members


def _against_rivals(evidence: Evidence, y: Tensor) -> Margins:
    """The true class must beat the likeliest others. A bias would cancel."""
    rows = evidence.rows
    likelihood = evidence.outputs.pooled[..., 0].masked_fill(rows.targets, -torch.inf)
    rivals = likelihood.topk(min(RIVALS, y.shape[1] - 1)).indices
    truth = rows.targets.long().argmax(1)[:, None, None]
    leads = y.take_along_dim(truth, 1) - y.take_along_dim(rivals[..., None], 1)
    signs = torch.ones_like(leads[..., 0])[None]
    return Margins(leads.permute(2, 0, 1)[None], signs, signs * rows.weight[:, None], False)


def _hardest_labels(evidence: Evidence, y: Tensor) -> Margins:
    """Each label must be on its side. Only those that the models are least right of can matter."""
    rows = evidence.rows
    signs = 2 * rows.targets.double() - 1
    hardest = (-signs * evidence.outputs.pooled[..., 0]).topk(min(RIVALS + 1, y.shape[1])).indices
    y, signs = y.take_along_dim(hardest[..., None], 1), signs.gather(1, hardest)[None]
    weight = _rebalanced(rows.weight[:, None].expand_as(signs), signs, 1)
    return Margins(y.permute(2, 0, 1)[None], signs, weight, True)


def _against_the_rest(evidence: Evidence, y: Tensor) -> Margins:
    rows = evidence.rows
    signs = 2 * rows.targets.mT[..., None].double() - 1
    even = rows.class_count - 1 if rows.exclusive else 1
    weight = _rebalanced(rows.weight[:, None].expand_as(signs), signs, even)
    return Margins(
        y.permute(1, 2, 0)[..., None].expand(len(signs), -1, -1, -1), signs, weight, True
    )


def _rebalanced(weight: Tensor, signs: Tensor, even: int) -> Tensor:
    """Raise the weight of a problem's rare side. The blend restores the true odds."""
    positive, negative = ((weight * (signs == side)).sum((1, 2), True) for side in (1, -1))
    odds = (negative / positive).where((positive > 0) & (negative > 0), 1)
    return weight * torch.where(signs > 0, odds / even, 1 / odds).div(WORST_ODDS).clamp_min(1)


def _solve(g: Tensor, C: Tensor, margins: Margins, train: Tensor) -> tuple[Tensor, Tensor]:
    """W (candidates, F, K, r, k) and b (candidates, F, K), from g (candidates, r, N)."""
    shape = len(g), len(train), len(margins.signs)
    # Each fold's training rows come first, so that only the padding of the shorter ones is wasted.
    order = train.argsort(dim=1, descending=True, stable=True)[:, : int(train.sum(1).max())]
    trains = train.gather(1, order)
    per_task = order.shape[1] * margins.signs.shape[2] * (g.shape[1] + margins.y.shape[1])
    tasks = torch.cartesian_prod(*(torch.arange(size, device=g.device) for size in shape))
    Ws, bs = [], []
    for batch in tasks.split(max(1, BATCH_ENTRIES // per_task)):
        candidate, fold, problem = batch.unbind(1)
        rows = order[fold]
        signs = margins.signs[problem[:, None], rows].flatten(1)
        weight = (margins.weight[problem[:, None], rows] * trains[fold, :, None]).flatten(1)
        if margins.fit_bias:  # a fold may lack a rare class, and then has nothing to learn
            weight = (
                weight * (((signs * weight).amax(1) > 0) & ((signs * weight).amin(1) < 0))[:, None]
            )
        upper = (C[candidate, None] * weight).where(weight > 0, 0)
        y = margins.y.permute(0, 2, 3, 1)[problem[:, None], rows].flatten(1, 2).mT.contiguous()
        gate = g.mT[candidate[:, None], rows].mT.repeat_interleave(margins.signs.shape[2], 2)
        W, b, status = solve_lifted(gate, y, signs, upper, margins.fit_bias)
        worst = (status * (upper.amax(1) > 0)).amax()
        raise_failures(worst)
        warn_unconverged(worst)
        Ws.append(W)
        bs.append(b)
    return torch.cat(Ws).unflatten(0, shape), torch.cat(bs).unflatten(0, shape)
