"""Among specialists, let the gate pick each row's first model.

The head's weights for models that say nothing show which of them it trusts at x. A softmax of
those weights is trained, as in a mixture of experts, to pick one that agrees with the ensemble.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .stages import KnownRows, Stages

ROUNDS = 200
FEWEST_ROWS = 50  # that a route can be planned on
LEAST_GAIN = 0.02  # in agreement with the ensemble, over the best model for all rows


def choose_routes(stages: Stages, router: list[list[float]], known: KnownRows) -> Tensor:
    """The number of each row's route."""
    weights = _gated_weights(stages, known)
    return (weights @ weights.new_tensor(router)).argmax(1)


def learn_router(
    stages: Stages, known: KnownRows, full: Tensor, models: list[int]
) -> tuple[list[list[float]], list[int]]:
    """The router, and each route's first model among `models`. Empty if it gains little."""
    weights = _gated_weights(stages, known)
    agreement = (stages.logs(known.scores).exp() * full.softmax(1)[..., None]).sum(1)
    agreement = agreement[:, models].double() + 1e-3
    # Each step is Newton's under a bound on the Hessian, so it needs no line search.
    gram = weights.T @ weights
    step = 2 * torch.linalg.solve(gram + (1e-6 * gram.diag() + 1e-9).diag(), weights.T)
    router = weights.new_zeros(weights.shape[1], len(models))
    for _ in range(ROUNDS):
        chosen = (weights @ router).softmax(1)
        credit = chosen * agreement
        router = router + step @ (credit / credit.sum(1, keepdim=True) - chosen)

    picks = (weights @ router).argmax(1)
    common = [z for z in range(len(models)) if (picks == z).sum() >= FEWEST_ROWS]
    if len(common) < 2:
        return [], []
    router, best = router[:, common], agreement.mean(0).max()
    routed = agreement[:, common].gather(1, (weights @ router).argmax(1, keepdim=True)).mean()
    if routed < best + LEAST_GAIN:
        return [], []
    return router.tolist(), [models[z] for z in common]


def _gated_weights(stages: Stages, known: KnownRows) -> Tensor:
    """(N, Z + 1), with a constant last. It reads only the shape of the scores."""
    logs = stages.logs(known.scores)
    silent = replace(known, scores=stages.scores(torch.full_like(logs, 1 / logs.shape[1])))
    weights = stages.weights(None, silent).mean(1).double()
    return torch.cat([weights, torch.ones_like(weights[:, :1])], 1)
