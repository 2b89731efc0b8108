"""Choose a few models from a library, on each fold's training rows and last on all.

It is forward stepwise regression by the score test. A model enters with a weight that is linear in
a few gate features, so a specialist counts for what it adds where it is good. A second pass offers
each place anew, as the best single model need not be among the best few.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..gates.features import Features, Gates
from ..linear.designs import SharedWeights
from ..linear.losses import NumberLoss
from ..linear.solver import LinearModel, minimise
from ..rows.sampling import learning_rows
from .blend import MOST_STEPS, Objective
from .gain import GainTest

MOST_ENTRIES = 2**16  # rows times outputs; more rows are sampled
MOST_COLUMNS = 60  # the chosen models times the gate features
# Prior precisions of a model's weight, and of its slope in a gate feature. The firm ones favour
# models that are good on their own, which is all that few rows can show. The folds choose.
FIRM, LOOSE = (1e3, 1e4), (3.0, 100.0)
TOLERANCE = 0.5


@dataclass(frozen=True)
class Library:
    objective: Objective
    columns: Tensor  # (Z, T or 1, N): each model's values
    basis: Tensor  # what a weight may vary with: gate features (G, 1, N), or the class (T, T, 1)
    answered: Tensor | None = None  # (Z, T or 1, N): where a model may add to those before it


class Selection(NamedTuple):
    chosen: list[list[int]]  # for each fold, and last for the final fit
    curve: list[float]  # the held-out loss with the first 1, 2, ... models, over that with one


def gate_basis(gates: Gates, features: Features) -> Tensor:
    """A 1, and then in turn the leading linear and RBF directions."""
    linear, rbf = (gates.columns(gate)[1:] for gate in ("linear", "rbf"))
    ranked = sorted([*enumerate(linear), *enumerate(rbf)])
    return features.gates[:, [0, *(column for _, column in ranked)]].mT[:, None]


def select(library: Library, count: int, seed: int) -> Selection:
    objective, folds = library.objective, library.objective.folds
    some = learning_rows(objective.weight[0], seed, MOST_ENTRIES // len(objective.targets))
    trains, tests = folds.with_final[:, some], folds.test[:, some].double()
    firm, loose = (_Stepwise(library, some, count, prior) for prior in (FIRM, LOOSE))

    def held_out_losses(chosen: list[list[int]], size: int) -> Tensor:
        losses = torch.zeros_like(trains[0])
        for models, train, test in zip(chosen, trains, tests, strict=False):
            losses += test * loose.losses(loose.fit(models[:size], train))
        return losses

    tries = [[each.choose(count, train) for train in trains] for each in (firm, loose)]
    cluster = None if folds.cluster is None else folds.cluster[some]
    test = GainTest(tests.sum(0), cluster, objective.design_effect)
    chosen = tries[test.best([held_out_losses(each, count) for each in tries])]
    ranked = [
        loose.choose(count, train, among) for train, among in zip(trains[:-1], chosen, strict=False)
    ]
    curve = torch.stack([held_out_losses(ranked, size + 1).sum() for size in range(count)])
    return Selection(list(map(sorted, chosen)), (curve / curve[0]).nan_to_num(1).tolist())


class _Stepwise:
    """For numbers the weights add up to 1: the first model is the offset, and the others enter as
    their distances from it."""

    def __init__(
        self, library: Library, some: Tensor | slice, count: int, prior: tuple[float, float]
    ) -> None:
        objective = library.objective
        self.loss, self.numbers = objective.loss, isinstance(objective.loss, NumberLoss)
        self.targets, self.offset = objective.targets[:, some], objective.offset[:, some]
        self.weight = objective.weight[:, some]
        self.columns = library.columns[..., some].expand(-1, len(self.targets), -1).contiguous()
        self.answered = (
            torch.ones_like(self.columns[..., :1])
            if library.answered is None
            else library.answered[..., some]
        )
        self.basis = library.basis
        self.precision = self.weight.new_full((len(self.basis),), prior[0])
        if self.basis.shape[1] == 1 and self.basis.shape[2] > 1:
            self.basis = self.basis[: max(1, MOST_COLUMNS // count), :, some]
            self.precision = self.precision[: len(self.basis)]
            self.precision[1:] = prior[1]

    def choose(self, count: int, train: Tensor, among: list[int] | None = None) -> list[int]:
        """So many models, or those given, in the order in which they enter."""
        models: list[int] = []
        for _ in range(count if among else 2 * count - 1):
            models = models[len(models) == count :]
            gains = self._gains(models, train)
            gains = gains.where(self.answered.flatten(1).any(1), -1e300)
            gains[models] = -torch.inf
            models.append(among[int(gains[among].argmax())] if among else int(gains.argmax()))
        return models

    def losses(self, values: Tensor) -> Tensor:
        return (self.loss.value(values, self.targets) * self.weight).sum(-2)

    def fit(self, models: list[int], train: Tensor) -> Tensor:
        """The values (T, N) of a stack of these models."""
        offset = self.offset + self._first(models)
        columns, precision = self._design(models)
        weight = (self.weight * train)[None]
        model = LinearModel(
            SharedWeights(columns), self.loss, self.targets, weight, offset, precision
        )
        prior = self._usual_weight(len(models)).repeat(
            len(models[1:]) if self.numbers else len(models)
        )
        model = replace(model, prior=pad(prior, (1, 0)))
        return minimise(model, None, TOLERANCE, MOST_STEPS).values.reshape(offset.shape)

    def _gains(self, models: list[int], train: Tensor) -> Tensor:
        """What each model (Z,) would add to these."""
        weight = self.weight * train
        if self.numbers and not models:
            return -self.losses(self.offset + self.columns) @ train
        values = self.fit(models, train)
        slope, _ = self.loss.derivatives(values, self.targets)
        curvature = self.loss.working_curvature(values, self.targets)
        offered = (self.columns - self._first(models)) * self.answered
        held, precision = self._design(models)
        bent = self.loss.hessian_times(curvature, offered) * weight
        bent_held = self.loss.hessian_times(curvature, held) * weight

        score = self._products(offered * (slope * weight), self.basis)
        score = score - self.precision * self._usual_weight(len(models) + 1)
        own = self._products(bent * offered, (self.basis[:, None] * self.basis).flatten(0, 1))
        cross = torch.stack([self._products(bent * each, held) for each in self.basis], 1)
        hessian = bent_held.flatten(1) @ held.flatten(1).mT + precision.diag()
        left = (
            own.unflatten(1, (len(self.basis), -1)) - cross @ torch.linalg.inv(hessian) @ cross.mT
        )
        left = left + (self.precision + 1e-9 * own.amax(1, keepdim=True)).diag_embed()
        return (score * torch.linalg.solve(left, score)).sum(1)

    def _usual_weight(self, count: int) -> Tensor:
        """The prior mean (G,) for one of so many models. For numbers it is their plain mean."""
        return pad(torch.ones_like(self.precision[:1]), (0, len(self.basis) - 1)) * (
            self.numbers / max(1, count)
        )

    def _first(self, models: list[int]) -> Tensor | float:
        return self.columns[models[0]] if self.numbers and models else 0.0

    def _design(self, models: list[int]) -> tuple[Tensor, Tensor]:
        """The columns of a constant and of the models, and their prior precisions."""
        later = models[1:] if self.numbers else models
        entered = (self.columns[later] - self._first(models)) * self.answered[later]
        lifted = (entered[:, None] * self.basis).flatten(0, 1)
        precision = torch.cat([self.precision[:1], self.precision.repeat(len(entered))])
        return torch.cat([torch.ones_like(self.targets)[None], lifted]), precision

    def _products(self, values: Tensor, others: Tensor) -> Tensor:
        """The inner products (Z, M) of values (Z, T, N) with others that broadcast to (M, T, N)."""
        values = values.sum_to_size(len(values), *others.shape[1:])
        return values.flatten(1) @ others.flatten(1).mT
