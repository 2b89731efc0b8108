"""The shapes of linear model that the solver takes. The P problems of a batch share their rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..statistics import sum_by
from .solver import Descent, Design, LinearModel

MOST_PIVOTS = 50
ENTERING = 32  # of the coefficients that rest on their bound, so many may leave it in one step


@dataclass(frozen=True)
class SharedWeights(Design):
    """A weighted sum of M columns, whose weights all K outputs share."""

    columns: Tensor  # (M, K, rows)
    bounded: Tensor | None = None  # (M,): the coefficients that stay >= 0
    exact = True

    def apply(self, coefficients: Tensor) -> Tensor:
        return torch.tensordot(coefficients, self.columns, 1)

    def adjoint(self, values: Tensor) -> Tensor:
        return values.flatten(-2) @ self.columns.flatten(1).mT

    def descent(self, model: LinearModel, curvature: Tensor) -> Descent:
        """Among hundreds of columns most rest at 0, so the Hessian is made for a working set."""
        bounded = self.bounded
        if bounded is None:
            bounded = torch.zeros_like(self.columns[:, 0, 0], dtype=torch.bool)
        held: list[Tensor] = []

        def step(gradient: Tensor, u: Tensor) -> Tensor:
            urge = (-gradient).where(bounded & (u <= 0), torch.inf).amax(0)
            count = min(len(urge), int(urge.isinf().sum()) + ENTERING)
            needed = urge.topk(count)
            if not held or not torch.isin(needed.indices[needed.values > 0], held[0]).all():
                chosen = needed.indices.sort().values
                hessian = self._hessian(model, curvature, chosen) + model.penalty[chosen].diag()
                held[:] = chosen, hessian
            chosen, hessian = held
            found = bounded_step(hessian, gradient[:, chosen], u[:, chosen], bounded[chosen])
            return torch.zeros_like(gradient).index_copy_(1, chosen, found)

        return step

    def _hessian(self, model: LinearModel, curvature: Tensor, chosen: Tensor) -> Tensor:
        columns = self.columns if len(chosen) == len(self.columns) else self.columns[chosen]
        hessians, bent = [], None
        for problem, weight in enumerate(model.weight):
            if bent is None or curvature.ndim == 3:  # at a common start, one curvature serves all
                own = curvature[problem] if curvature.ndim == 3 else curvature
                bent = model.loss.hessian_times(own, columns)
            hessians.append((bent * weight).flatten(1) @ columns.flatten(1).mT)
        return torch.stack(hessians)


def bounded_step(hessian: Tensor, gradient: Tensor, u: Tensor, bounded: Tensor) -> Tensor:
    """The step (P, M) to a quadratic's minimum that keeps the `bounded` entries of u >= 0, by block
    principal pivoting (Judice and Pires, 1994)."""
    scale = hessian.diagonal(dim1=-2, dim2=-1).sqrt()  # or one large column would take all digits
    hessian = hessian / (scale[..., None] * scale[..., None, :])
    gradient, u = gradient / scale, u * scale
    held = bounded & (u <= 0) & (gradient > 0)
    fewest = torch.full_like(u[..., :1], torch.inf)
    patience = torch.zeros_like(fewest)
    for _ in range(MOST_PIVOTS):
        free, to_bound = ~held, -u * held
        system = (
            hessian * (free[..., None] & free[..., None, :]) + (held + 1e-12).to(u).diag_embed()
        )
        pushed = gradient + (hessian @ to_bound[..., None])[..., 0]
        step = to_bound - torch.linalg.solve(system, pushed * free)
        slope = gradient + (hessian @ step[..., None])[..., 0]
        wrong = (slope < 0).where(held, bounded & (u + step < 0))
        if not wrong.any():
            break
        # Swapping all at once is quick but may cycle. Swapping the last alone never does.
        count = wrong.sum(-1, keepdim=True)
        patience, fewest = (patience - 1).where(count >= fewest, 3), fewest.minimum(count)
        held = held ^ (wrong & ((patience >= 0) | (wrong.cumsum(-1) == count)))
    return step.where(~bounded | (u + step > 0), -u) / scale


@dataclass(frozen=True)
class PerClass(Design):
    """Each of K classes has its own coefficients for the same inputs. They are flat: (P, K D)."""

    inputs: Tensor  # (rows, D)

    def apply(self, coefficients: Tensor) -> Tensor:
        return coefficients.unflatten(-1, (-1, self.inputs.shape[1])) @ self.inputs.mT

    def adjoint(self, values: Tensor) -> Tensor:
        return (values @ self.inputs).flatten(-2)

    def descent(self, model: LinearModel, curvature: Tensor) -> Descent:
        """One matrix serves all classes, where Newton's method would need one of (K D)^2."""
        count = self.inputs.shape[1]
        typical = (model.weight * model.loss.hessian_diagonal(curvature)).mean((0, 1)) / 2
        hessian = (self.inputs.mT * typical) @ self.inputs + model.penalty[:count].diag()
        inverse = torch.linalg.inv(hessian.double()).to(hessian.dtype)
        return lambda gradient, _: -(gradient.unflatten(-1, (-1, count)) @ inverse).flatten(-2)


@dataclass(frozen=True)
class Intercepts(Design):
    """One coefficient for each class or target."""

    index: Tensor  # (K, rows): which one each entry is of
    count: int

    def apply(self, coefficients: Tensor) -> Tensor:
        return coefficients[..., self.index]

    def adjoint(self, values: Tensor) -> Tensor:
        return sum_by(self.index.flatten(), values.flatten(-2), self.count)

    def descent(self, model: LinearModel, curvature: Tensor) -> Descent:
        diagonal = self.adjoint(model.weight * model.loss.hessian_diagonal(curvature))
        return lambda gradient, _: -gradient / (diagonal + model.penalty)
