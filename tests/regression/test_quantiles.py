"""`quantiles=`, against the true quantiles and scikit-learn's pinball loss."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, through_safetensors
from regressors import tensors
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

from shm_torch import SHMRegressionHead

LEVELS = [0.1, 0.5, 0.9]


def forecasts(rows, seed=0, device="cpu"):
    """Models' own quantiles, which are too narrow, the targets, and their true quantiles."""
    rng = np.random.default_rng(seed)
    x, centre = rng.normal(size=(rows, 2)), 3 * rng.normal(size=rows)
    size = np.exp(0.5 * x[:, :1])
    points = centre[:, None] + size * rng.normal(size=(rows, 4)) * [0.2, 0.4, 0.6, 1.5]
    own = points[..., None] + 0.6 * size[..., None] * norm.ppf(LEVELS)
    targets, truth = (
        centre + size[:, 0] * rng.normal(size=rows),
        centre[:, None] + size * norm.ppf(LEVELS),
    )
    return tensors(x, own, targets, truth, device=device)


def pinball(targets, quantiles):
    pairs = zip(quantiles.detach().cpu().mT, LEVELS, strict=True)
    return np.mean([mean_pinball_loss(targets.cpu(), each, alpha=level) for each, level in pairs])


@pytest.mark.parametrize("given", ["own", "points"])
def test_the_stack_nears_the_true_quantiles(given, device):
    (x, own, targets, _), (new_x, new, truth, best) = (
        forecasts(1500, 0, device),
        forecasts(4000, 1, device),
    )
    own, new = (own, new) if given == "own" else (own[..., 1], new[..., 1])
    head = SHMRegressionHead(quantiles=LEVELS).fit(x, own, targets)
    found = head(new_x, new)
    assert pinball(truth, found) < 1.06 * pinball(truth, best)
    close((truth[:, None] <= found).double().mean(0), LEVELS, 0.03)
    assert (head(5 * new_x, 5 * new).diff() >= 0).all()
    close(head.explain(new_x, new).margin, found)


def test_the_report_has_pinball_loss_and_coverage():
    x, own, targets, _ = forecasts(400)
    head = SHMRegressionHead(quantiles=LEVELS)
    held_out = head.fit_held_out(x, own, targets)
    table = pd.DataFrame(head.report()).set_index("name")
    rows = {"y0": own[:, 0], "median": own.quantile(0.5, 1), "mean": own.mean(1), "stack": held_out}
    for name, values in rows.items():
        inside = (values[:, 0] <= targets) & (targets <= values[:, -1])
        assert table.loc[name, "pinball loss"] == pytest.approx(pinball(targets, values))
        assert table.loc[name, "coverage"] == pytest.approx(inside.double().mean().item())


def test_a_models_crossed_quantiles_are_sorted():
    x, own, targets, _ = forecasts(300)
    expected = SHMRegressionHead(quantiles=LEVELS).fit(x, own, targets)(x, own)
    own[:, 1] = own[:, 1].flip(-1)
    close(SHMRegressionHead(quantiles=LEVELS).fit(x, own, targets)(x, own), expected)


def test_gradients_agree_with_finite_differences():
    x, own, targets, _ = forecasts(300)
    head = SHMRegressionHead(quantiles=LEVELS).fit(x, own, targets)
    assert torch.autograd.gradcheck(head, [each.requires_grad_() for each in forecasts(3, 1)[:2]])


def test_every_option_at_once(device):
    (x, own, targets, _), day = forecasts(900, 0, device), torch.arange(900, device=device) // 6
    task, options = torch.arange(900, device=device) % 6, {"allow_missing": True, "max_models": 3}
    targets, own[::7, 1] = targets + task, torch.nan
    head = SHMRegressionHead(quantiles=LEVELS, **options)
    head.fit(x[:500], own[:500], targets[:500], tasks=task[:500], time=day[:500])
    head.update(x[500:700], own[500:700], targets[500:700], tasks=task[500:700], time=day[500:700])
    loaded = SHMRegressionHead().to(device)
    loaded.load_state_dict(through_safetensors(head.state_dict()))
    found = loaded(x[700:], own[700:], task[700:])
    assert torch.equal(found, head(x[700:], own[700:], task[700:])) and 3 not in loaded.used_models
    assert pinball(targets[700:], found) < 0.5 * pinball(targets[700:], own[700:, 0])
    close(loaded.explain(x[700:], own[700:], tasks=task[700:]).margin, found)
    low, high = loaded.predict_interval(x[700:], own[700:], task[700:])
    assert 0.8 < ((low <= targets[700:]) & (targets[700:] <= high)).double().mean() < 0.98


def test_outputs_that_do_not_match_the_levels_are_refused():
    x, own, targets, _ = forecasts(50)
    with pytest.raises(ValueError, match=r"3 quantiles.*\(..., N, Z, 3\)"):
        SHMRegressionHead(quantiles=LEVELS).fit(x, own[..., :2], targets)
