"""Stand in for the models that gave no answer. Values and gaps are (..., N, K, Z).

A first guess is the row's consensus plus the model's usual bias. For a model that nearly always
answers, a linear regression on the others then gives the conditional mean. Both steps are linear in
the answers, so a stand-in's weight can be handed back to the models that it is made of.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .metadata import Conventions

DENSE = 0.9  # a model that answers this share of the rows has its own regression
PRIOR_ROWS = 10.0  # by which a model's bias is shrunk to 0


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Imputation:
    SAVED_AS = ("answers", "dense", "mean", "regression")

    answers: Tensor  # (..., 1, 1, Z) bool: the models that have ever answered
    dense: Tensor  # the same shape: those that have a regression
    mean: Tensor  # (..., 1, K or 1, Z)
    regression: Tensor  # (..., 1, Z, Z): from the values beyond their means, to the dense models'

    @classmethod
    def learn(cls, values: Tensor, gaps: Tensor, weight: Tensor) -> "Imputation":
        """The values are finite, whatever they are in the gaps."""
        share = (weight / weight.sum())[:, None, None]
        answered = (~gaps).expand_as(values).to(values.dtype)
        coverage = (share * answered).sum(0, keepdim=True)
        consensus = _consensus(values, answered)
        shrinkage = PRIOR_ROWS / len(values) * (1 - coverage) + 1e-300
        bias = (share * answered * (values - consensus)).sum(0, keepdim=True) / (
            coverage + shrinkage
        )
        some = share * answered.amax(2, keepdim=True)
        mean = bias + (some * consensus).sum(0, keepdim=True) / some.sum(0).clamp_min(1e-300)

        dense = answered.mean((0, 1), keepdim=True) >= DENSE
        dense = dense & (dense.sum() > 1)
        centred = _first_guess(values - mean, answered) * share.sqrt()
        # Noise of each model's own shrinks the regression towards the consensus.
        own = (centred - centred.mean(2, keepdim=True)).square().sum((0, 1))
        flat = (centred * dense).flatten(0, 1)
        covariance = flat.mT @ flat
        ridge = own * len(own) / len(values) + 1e-9 * covariance.diagonal() + 1e-12
        precision = torch.linalg.inv(covariance + ridge.diag())
        regression = (-precision / precision.diagonal()).fill_diagonal_(0)
        return cls(answered.amax((0, 1), keepdim=True) > 0, dense, mean, regression[None])

    def __call__(self, values: Tensor, gaps: Tensor, neutral: Tensor | None = None) -> Tensor:
        """The values with their gaps filled. If `neutral` is given, it fills those of the models
        that are often silent: each of their answers is then evidence that a stand-in is not."""
        mean, answered = self.mean.to(values.dtype), (~gaps).to(values.dtype)
        first = _first_guess(values - mean, answered)
        second = mean + first @ self.regression.to(values.dtype)
        sparse = mean + first if neutral is None else neutral.to(values.dtype)
        return second.where(self.dense, sparse).where(gaps, values)

    def hand_back(self, weights: Tensor, gaps: Tensor, neutral: bool = False) -> Tensor:
        """The weights of the filled values, as weights of the answers alone."""
        answered = (~gaps).to(weights.dtype)
        filled, dense = weights * (1 - answered), self.dense.to(weights.dtype)
        first = (filled * dense) @ self.regression.to(weights.dtype).mT
        first = first if neutral else first + filled * (1 - dense)
        shared = (first * (1 - answered)).sum(-1, keepdim=True) / _count(answered)
        return (weights + first + shared) * answered


def silent(gaps: Tensor, imputation: Imputation | None) -> Tensor:
    """Nothing is known of a model that has never answered, so it counts as silent if it does."""
    return gaps if imputation is None else gaps | ~imputation.answers


def gap_columns(flags: Tensor | None, conventions: Conventions) -> Tensor | None:
    """What the gates see of the flags (..., N, models with gaps)."""
    if flags is None or flags.shape[-1] <= conventions.most_flags:
        return flags
    return flags.mean(-1, keepdim=True)


def join_columns(*parts: Tensor | None) -> Tensor | None:
    given = [part for part in parts if part is not None]
    if len(given) < 2:
        return given[0] if given else None
    return torch.cat([part.double() for part in given], -1)


def _count(answered: Tensor) -> Tensor:
    return answered.sum(-1, keepdim=True).clamp_min(1)


def _consensus(values: Tensor, answered: Tensor) -> Tensor:
    return (values * answered).sum(-1, keepdim=True) / _count(answered)


def _first_guess(centred: Tensor, answered: Tensor) -> Tensor:
    return centred * answered + _consensus(centred, answered) * (1 - answered)
