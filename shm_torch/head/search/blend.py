"""Weigh the members by their held-out margins. The same fit calibrates the probabilities."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..formula.planes import Planes, weighted_sum
from .logistic import Likelihood, fit_shares
from .members import LOOSE, Evidence, Member
from .shortlist import Rows

FEW_ROWS = 250  # on so few, the best of many members is mostly luck, so all are pulled harder
WIDEST_SHIFT = 4.0  # the most variance that the classes' intercepts are believed to have
SHIFT_STEPS = 6
FAIR_EVIDENCE = 55.0  # at which the gates get half their say: see `_gates_say`


class Blend(NamedTuple):
    planes: Planes
    shares: list[float]  # of the members
    held_out: Tensor  # (N, T)
    losses: Tensor  # (N,): the log loss of those
    freedom: float  # about how many numbers were fitted to them


class Blends(NamedTuple):
    final: Blend
    ungated: Planes | None


def blend(evidence: Evidence, members: Sequence[Member], among: Tensor | None) -> Blends:
    """Blend with and without the gates, and go as far towards the first as the rows support.

    It is for the classes marked in `among`, with an intercept for each, or with None for all alike.
    """
    others, rows = [member for member in members if not member.gated], evidence.rows
    if len(others) in (0, len(members)):
        return Blends(_fit_blend(evidence, members, among), None)
    plain = _fit_blend(evidence, others, among)
    unplaced = iter(plain.shares)
    plain_shares = [0.0 if member.gated else next(unplaced) for member in members]
    gated = _fit_blend(evidence, members, among, start=plain_shares)

    say = _gates_say(evidence, gated, plain)
    planes = weighted_sum([gated.planes, plain.planes], [say, 1 - say], rows.class_count)
    shares = [say * a + (1 - say) * b for a, b in zip(gated.shares, plain_shares, strict=True)]
    held_out = plain.held_out.lerp(gated.held_out, say)
    freedom = say * gated.freedom + (1 - say) * plain.freedom
    return Blends(Blend(planes, shares, held_out, losses(rows, held_out), freedom), plain.planes)


def _fit_blend(
    evidence: Evidence, members: Sequence[Member], among: Tensor | None, start: Sequence[float] = ()
) -> Blend:
    rows = evidence.rows
    counts = rows.stands_for if among is None else rows.stands_for * among[rows.classes]
    used = evidence.folds.test.any(0)
    if rows.exclusive:
        used = used & (rows.targets & (counts > 0)).any(1)
    weight = rows.worth
    likelihood = Likelihood(rows.targets[used].double(), counts[used], weight[used], rows.exclusive)

    count = len(members)
    priors = _priors(members)
    if not rows.exclusive:  # a shift of all labels, which may have either sign
        constant = evidence.zero()
        constant.w0.fill_(1)
        members, priors = (
            [*members, Member(constant, torch.ones_like(counts), pull=LOOSE)],
            [*priors, 0],
        )
    all_margins = torch.stack([member.held_out for member in members])
    margins = all_margins[:, used]
    bounded = torch.arange(len(members), device=weight.device) < count
    pulls = weight.new_tensor([member.pull for member in members])
    variants = weight.new_tensor([member.variants for member in members])
    pulls += variants * FEW_ROWS / weight[used].sum().clamp_min(1)
    prior, first = weight.new_tensor(priors), weight.new_tensor([*start, *priors[len(start) :]])
    shares, freedom = fit_shares(margins, likelihood, prior, pulls, bounded, first)

    planes = weighted_sum([member.planes for member in members], shares.tolist(), rows.class_count)
    logits = torch.tensordot(shares, all_margins, 1)
    if among is not None and rows.class_count > 1:
        shifts, own = _intercepts(logits[used], likelihood, rows.classes[used], rows.class_count)
        planes.w0[0] += shifts
        logits, freedom = logits + shifts[rows.classes], freedom + own
    return Blend(planes, shares.tolist()[:count], logits, losses(rows, logits), freedom)


def losses(rows: Rows, logits: Tensor) -> Tensor:
    likelihood = Likelihood(rows.targets.double(), rows.stands_for, rows.worth, rows.exclusive)
    return likelihood.losses(logits)


def _gates_say(evidence: Evidence, gated: Blend, plain: Blend) -> float:
    """How far, from 0 to 1, to go from the blend without gates to the one with them.

    The evidence is the rows outside the commonest class, times the gates' held-out gain in standard
    errors. Among a few positives one lucky gate can show a large gain, but never a steady one.
    """
    rows = evidence.rows
    weight = rows.worth * evidence.folds.test.any(0)
    gains = (plain.losses - gated.losses) * weight
    steadiness = gains.sum() / (gains.std(correction=0) * len(gains) ** 0.5 + 1e-9)
    # Weights may raise a class, as class_weight does, but add no rows to it.
    counted = (weight > 0) * rows.worth.mean()
    rarer = min(_rarer(rows, weight), _rarer(rows, counted))
    strength = (rarer * max(1.0, float(steadiness)) / FAIR_EVIDENCE) ** 3
    return strength / (1 + strength)


def _rarer(rows: Rows, weight: Tensor) -> float:
    total, each = weight.sum(), rows.total(rows.targets * rows.stands_for * weight[:, None])
    rarer = total - each.max() if rows.exclusive else each.minimum(total - each).relu().sum()
    return float(rarer.minimum(total))


def _priors(members: Sequence[Member]) -> list[float]:
    """The shares where the rows say nothing: the mean of the pooled logs and the mean of the QPs,
    in equal parts. With little evidence, averaging beats choosing."""
    kinds = Counter(member.prior for member in members if member.prior)
    return [m.prior / (kinds[m.prior] * len(kinds)) if m.prior else 0.0 for m in members]


def _intercepts(
    logits: Tensor, likelihood: Likelihood, classes: Tensor, count: int
) -> tuple[Tensor, float]:
    """A shift for each class, shrunk as far as chance explains the classes' misfit, and their
    degrees of freedom."""

    def by_class(shifts: Tensor) -> list[Tensor]:
        _, *slopes = likelihood.slopes(logits + shifts[classes])
        zeros = torch.zeros_like(shifts)
        return [zeros.index_add(0, classes.flatten(), each.flatten()) for each in slopes]

    shifts = logits.new_zeros(count)
    first, second = by_class(shifts)
    # By chance alone the square of the first derivative would average the second.
    excess = (first.square() - second).sum() / (second.square().sum() + 1)
    variance = excess.clamp(0, WIDEST_SHIFT)
    damping = 0.7 if likelihood.exclusive else 1.0  # rival classes both move to close one gap
    for _ in range(SHIFT_STEPS if variance > 0 else 0):
        shifts -= (damping * (variance * first + shifts) / (variance * second + 1)).clamp(-1, 1)
        first, second = by_class(shifts)
    return shifts, float((variance * second / (variance * second + 1)).sum())
