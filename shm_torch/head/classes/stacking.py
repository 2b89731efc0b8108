"""The learner that is plain logistic stacking: each class from all classes' outputs.

It serves models that know some classes better than others, or that mistake one for another, as
they do with neighbours among ordered classes.
"""

import torch
from torch.nn.functional import pad

from ..linear.designs import PerClass
from ..linear.solver import LinearModel, minimise
from ..rows.sampling import learning_rows
from ..search.learners import Learner
from .inputs import FIRM, LOOSE, ClassInputs

RIDGE = 4.0  # on 2p - 1, which is scikit-learn's C = 1 on p
FREE = 1e-2  # the intercepts' ridge: it keeps that of an absent class finite
TOLERANCE, MOST_STEPS = 0.1, 40
MOST_WORK = 2**26  # rows times coefficients; more rows are sampled


def fit_stacking(inputs: ClassInputs) -> list[Learner]:
    rows, folds, flags = inputs.rows, inputs.folds, inputs.opinions.flags
    if not (inputs.crossed or rows.class_count == 1):
        return []
    signed = inputs.opinions.transforms[..., 0].flatten(1)
    columns = signed if flags is None else torch.cat([signed, 2 * flags], 1)
    centre = columns.mean(0)
    columns = pad(columns - centre, (1, 0), value=1)
    count = MOST_WORK // columns.shape[1] // rows.class_count
    some = learning_rows(rows.effective_weight, inputs.seed, count)
    train, shares = folds.bagged()
    targets = rows.targets[some].double().mT.contiguous()
    ridge = pad(columns.new_full((columns.shape[1] - 1,), RIDGE), (1, 0), value=FREE)
    model = LinearModel(
        PerClass(columns[some]),
        rows.loss,
        targets,
        (train * rows.effective_weight)[:, None, some],
        torch.zeros_like(targets),
        ridge.repeat(rows.class_count),
    )
    fitted = minimise(model, None, TOLERANCE, MOST_STEPS).coefficients
    fitted = fitted.unflatten(1, (rows.class_count, -1))

    held_out = torch.zeros_like(rows.expansion)
    for test, fold in zip(folds.tested_rows, fitted, strict=False):
        held_out[test] = columns[test] @ fold.mT
    final = torch.tensordot(shares, fitted, 1).mT
    final[0] -= centre @ final[1:]
    w0, of_flags = final.tensor_split([1 + signed.shape[1]])
    own = w0[1:].unflatten(0, (rows.class_count, -1)).diagonal(dim1=0, dim2=2)  # (Z, K)
    W = pad(own.mT[None, ..., None], (0, 1))  # a class's own outputs are explained as weights
    own.zero_()
    coefficients = {"W": W, "w0": w0[: 1 + inputs.crossed]}
    coefficients |= {} if flags is None else {"silence": 2 * of_flags}
    return [Learner(coefficients, held_out.mT, FIRM)]


def fit_odds(inputs: ClassInputs) -> list[Learner]:
    """A shift for each class, by how much more often it occurs than the models expect. Without it
    the blend would take `fit_stacking`'s learner, whatever its shape, for its shifts."""
    if not inputs.crossed:
        return []
    rows, folds = inputs.rows, inputs.folds
    train, shares = folds.bagged()
    weight = train * rows.effective_weight
    expected = (inputs.opinions.transforms[..., 0] @ inputs.pools[:, 1] + 1) / 2
    shifts = ((weight @ rows.targets.double() + 1) / (weight @ expected + 1)).log()
    held_out = shifts[: len(folds.test)].mT @ folds.test.double()
    return [Learner({"w0": (shares @ shifts)[None]}, held_out, LOOSE)]
