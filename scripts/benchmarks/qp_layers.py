"""General QP layers, each given the SHM problem in the form that it solves fastest.

Each factory takes the batch's shape and returns a function from the factor F (B, N, D), the signs
d (B, N) and C to the weights w (B, D). Compiling and other set-up stay outside the timing.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
import torch
from torch import Tensor

Layer = Callable[[Tensor, Tensor, float], Tensor]


def _eye(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


def qpth(tasks: int, rows: int, width: int) -> Layer:
    from qpth.qp import QPFunction

    def solve(F: Tensor, d: Tensor, C: float) -> Tensor:
        ones = torch.ones_like(d)
        G, h = torch.cat([-_eye(rows), _eye(rows)]), torch.cat([0 * ones, C * ones], 1)
        Q = F @ F.mT + 1e-8 * _eye(rows)
        alpha = QPFunction(eps=1e-6, verbose=-1)(Q, -ones, G, h, d[:, None], 0 * d[:, :1])
        return (alpha[:, None] @ F)[:, 0]

    return solve


def qpth_on_gram(y: Tensor, d: Tensor, C: float) -> Tensor:
    """Few-shot episodes, called as MetaOptNet calls qpth: on the Gram matrix, for 15 steps at most.

    From embeddings y (E, 1, N, Z) and signs d (E, K, N) to each class's weights (E, K, Z).
    """
    from qpth.qp import QPFunction

    rows, signs = d.shape[-1], d.flatten(0, 1)
    Q = (y @ y.mT * d[..., :, None] * d[..., None, :]).flatten(0, 1) + 1e-8 * _eye(rows)
    ones = torch.ones_like(signs)
    G, h = torch.cat([-_eye(rows), _eye(rows)]), torch.cat([0 * ones, C * ones], 1)
    alpha = QPFunction(verbose=-1, maxIter=15)(Q, -ones, G, h, signs[:, None], 0 * signs[:, :1])
    return (alpha.view_as(d) * d) @ y[:, 0]


def qpth_joint(y: Tensor, d: Tensor, C: float) -> Tensor:
    """As `qpth_on_gram`, but MetaOptNet's own QP: Crammer and Singer's, over all classes."""
    from qpth.qp import QPFunction

    episodes, classes, rows = d.shape
    own, identity = (d > 0).double().mT.flatten(1), _eye(rows * classes)
    Q = torch.kron(y[:, 0] @ y[:, 0].mT, _eye(classes)[None]) + 1e-8 * identity
    sums = torch.kron(_eye(rows), d.new_ones(1, classes))
    alpha = QPFunction(verbose=-1, maxIter=15)(Q, -own, identity, C * own, sums, d.new_zeros(rows))
    return alpha.view(episodes, rows, classes).mT @ y[:, 0]


def proxsuite(tasks: int, rows: int, width: int) -> Layer:
    from proxsuite.torch.qplayer import QPFunction

    def solve(F: Tensor, d: Tensor, C: float) -> Tensor:
        ones, box = torch.ones_like(d), _eye(rows).expand(tasks, -1, -1)
        layer = QPFunction(eps=1e-6, omp_parallel=True)
        alpha, _, _ = layer(F @ F.mT, -ones, d[:, None], 0 * d[:, :1], box, 0 * ones, C * ones)
        return (alpha[:, None] @ F)[:, 0]

    return solve


def cvxpylayers(tasks: int, rows: int, width: int) -> Layer:
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    factor, signs, cost = cp.Parameter((rows, width)), cp.Parameter(rows), cp.Parameter(nonneg=True)
    w, b, loss = cp.Variable(width), cp.Variable(), cp.Variable(rows, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(w) / 2 + cost * cp.sum(loss)),
        [factor @ w + signs * b >= 1 - loss],
    )
    layer = CvxpyLayer(problem, [factor, signs, cost], [w])
    return lambda F, d, C: layer(F, d, torch.tensor(C, dtype=torch.float64))[0]


def moreau(tasks: int, rows: int, width: int) -> Layer:
    """The sparse primal, in the variables [w, b, hinge losses]."""
    from moreau import Cones, Settings
    from moreau.torch import Solver

    size, identity = width + 1 + rows, sparse.eye(rows)
    P = sparse.csr_array(sparse.diags(np.arange(size) < width, dtype=float))
    P.eliminate_zeros()
    A = sparse.bmat([[np.ones((rows, width + 1)), identity], [None, identity]], format="csr")
    A.sort_indices()
    structure = [
        torch.tensor(a, dtype=torch.long) for a in (P.indptr, P.indices, A.indptr, A.indices)
    ]
    settings = Settings(batch_size=tasks, enable_grad=True)
    solver = Solver(size, 2 * rows, *structure, Cones(num_nonneg_cones=2 * rows), settings)

    def solve(F: Tensor, d: Tensor, C: float) -> Tensor:
        ones = torch.ones_like(d)
        values = -torch.cat([torch.cat([F, d[..., None], ones[..., None]], 2).flatten(1), ones], 1)
        q = torch.cat([F.new_zeros(tasks, width + 1), C * ones], 1)
        bounds = torch.cat([-ones, 0 * ones], 1)
        return solver.solve(F.new_ones(tasks, width), values, q, bounds).x[:, :width]

    return solve
