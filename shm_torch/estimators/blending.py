"""Weigh the candidates by their held-out margins. The same fit calibrates the probabilities."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

TOGETHER = 7.0  # pulls the weights to their mean: with little evidence, averaging beats choosing
FINITE = 0.1  # keeps them finite on separable data
CENTRED = 2.0  # pulls the intercepts to 0, where the heads put them


def blend(
    margins: np.ndarray, targets: np.ndarray, weight: np.ndarray, exclusive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Logistic regression on margins (candidates, K, N), with weights >= 0 shared by the K tasks.

    Returns the weights and K intercepts. The link is a softmax if the K targets are `exclusive`.
    """
    count, total = len(margins), max(weight.sum(), 1)

    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        shares, intercepts = parameters[:count], parameters[count:]
        logits = np.einsum("c,ckn->kn", shares, margins) + intercepts[:, None]
        normaliser = logsumexp(logits, 0, keepdims=True) if exclusive else np.logaddexp(0, logits)
        errors = ((np.exp(logits - normaliser) if exclusive else expit(logits)) - targets) * weight
        loss = (normaliser * weight).sum() - (targets * logits * weight).sum()
        spread, excess = shares - shares.mean(), shares - 1 / count
        loss += (
            TOGETHER * spread @ spread
            + FINITE * excess @ excess
            + CENTRED * intercepts @ intercepts
        ) / 2
        slopes = np.einsum("ckn,kn->c", margins, errors) + TOGETHER * spread + FINITE * excess
        return loss / total, np.r_[slopes, errors.sum(1) + CENTRED * intercepts] / total

    start = np.r_[np.full(count, 1 / count), np.zeros(len(targets))]
    bounds = [(0, None)] * count + [(None, None)] * len(targets)
    options = {"ftol": 1e-12, "gtol": 1e-7, "maxiter": 500}
    found = minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return found[:count], found[count:]
