"""How the models, the candidates and the stack did on held-out rows."""

from collections.abc import Sequence
from dataclasses import asdict, fields

import torch
from torch import Tensor

from ..assessment import GATED, Assessment, shares_of
from ..candidates import Candidate
from ..facts import Table
from ..job import Job
from ..rows.arrangement import Data
from .blend import Blend
from .doubts import find_doubts
from .formula import Inputs, Stack
from .members import Evidence


def assess(
    data: Data,
    evidence: Evidence,
    stack: Stack,
    candidates: Sequence[Candidate],
    blends: Sequence[Blend],
    held_out: Tensor,
    job: Job,
) -> Assessment:
    """`held_out` (N, K) is in standard units. An RMSE is over all targets, in their own units."""
    inputs, tested = evidence.inputs, evidence.folds.test.any(0)
    weight = data.weight * tested if tested.any() else data.weight
    outputs, share = inputs.outputs, weight / weight.sum()
    variances = stack.units.scale[0].square() / len(blends)

    compared = torch.cat([outputs, outputs.mean(2, keepdim=True), held_out[..., None]], 2)
    errors = compared.sub_(stack.units.of_targets(data.labels)[..., None])
    losses = variances @ torch.tensordot(share, errors.square_(), 1)
    optimism = evidence.plain_optimism + share.new_tensor([blend.optimism for blend in blends])
    rmse = losses.sqrt().tolist()

    weights = stack.weights(inputs)
    doubts = find_doubts(data.x, evidence, weights, stack.units, job)
    plain_losses = share @ (evidence.targets - inputs.plain).square()
    return Assessment(
        names=[source.name for source in job.sources],
        measures={"RMSE": rmse if tested.any() else [*rmse[:-1], None]},
        loss="RMSE",
        optimism=float((losses[-1] + variances @ optimism).sqrt()) - rmse[-1],
        tested_rows=int(tested.sum()),
        shares=shares_of(weights * outputs, data.weight),
        gated_by=_gated_by(stack, inputs, weights),
        table=_tabulate(candidates, blends, plain_losses.tolist(), variances.tolist()),
        doubts=doubts,
    )


def _gated_by(stack: Stack, inputs: Inputs, weights: Tensor) -> list[str]:
    """What moves each model's weights (N, K, Z)."""
    by_x = stack.weights(inputs._replace(confidence=torch.zeros_like(inputs.confidence)))
    least = GATED * weights.abs().mean()
    moves = {
        word: (moved.std(0, correction=0).mean(0) > least).tolist()
        for word, moved in [("confidence", weights - by_x), ("x", by_x)]
    }
    return [
        ", ".join(word for word in moves if moves[word][model]) or "nothing"
        for model in range(weights.shape[2])
    ]


def _tabulate(
    candidates: Sequence[Candidate],
    blends: Sequence[Blend],
    plain_losses: Sequence[float],
    variances: Sequence[float],
) -> Table:
    """The candidate of strength 0 is the plain stack, and has the weight that the others leave."""
    table: Table = {"params": [asdict(candidate) for candidate in candidates]}
    for field in fields(Candidate):
        table[f"param_{field.name}"] = [params[field.name] for params in table["params"]]
    table |= {"mean_test_rmse": [], "blend_weight": []}
    left = sum(max(0.0, 1 - sum(blend.shares.values())) for blend in blends) / len(blends)
    for candidate in candidates:
        targets = zip(blends, plain_losses, variances, strict=True)
        loss = sum(unit * blend.losses.get(candidate, plain) for blend, plain, unit in targets)
        shares = sum(blend.shares.get(candidate, 0.0) for blend in blends) / len(blends)
        table["mean_test_rmse"].append(loss**0.5)
        table["blend_weight"].append(shares if candidate.gate_strength else left)
    return table
