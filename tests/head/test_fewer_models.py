"""`max_models`."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, through_safetensors
from regressors import peers, rmse, tensors

from shm_torch import SHMHead, SHMRegressionHead

pytestmark = pytest.mark.filterwarnings("ignore:Base model")


def library(rows, seed=0, device="cpu"):
    """Twelve near-equal generalists, and last two specialists that are worse on average."""
    rng = np.random.default_rng(seed)
    x, truth = rng.uniform(-1, 1, (rows, 2)), 2 * rng.normal(size=rows)
    generalists = rng.normal(size=(rows, 1)) + 0.2 * rng.normal(size=(rows, 12))
    specialists = np.where((x[:, :1] > 0) == [True, False], 0.1, 1.8) * rng.normal(size=(rows, 2))
    scores = truth[:, None] + np.column_stack([generalists, specialists])
    return tensors(x, scores, truth + 0.1 * rng.normal(size=rows), device=device)


@pytest.mark.parametrize("kind", [SHMHead, SHMRegressionHead])
def test_specialists_survive_and_dropped_columns_are_never_read(kind, device):
    x, scores, targets = library(1500, device=device)
    head = kind(max_models=2).fit(x, scores, targets > 0 if kind is SHMHead else targets)
    assert head.used_models == [12, 13]
    expected, loaded = head(x, scores), kind().to(device)
    loaded.load_state_dict(through_safetensors(head.state_dict()))
    scores[:, :6], scores[:, 6:12] = torch.nan, torch.inf
    assert torch.equal(loaded(x, scores), expected)
    explanation = head.explain(x, scores)
    assert not explanation.weights[:, :12].any()
    close(explanation.margin, expected)
    report = head.report()
    assert report["gated by"][:12] == ["dropped"] * 12 and "1: 1.000, 2: 0." in report.notes[2]


def test_a_frame_need_not_have_the_dropped_columns():
    x, scores, targets = library(600)
    frame = pd.DataFrame(scores.numpy()).add_prefix("model ")
    head = SHMRegressionHead(max_models=2).fit(x, frame, targets)
    assert torch.equal(head(x, frame.iloc[:, head.used_models[::-1]]), head(x, scores))


def test_the_choice_is_made_inside_the_folds():
    """Among many equal models, the few that were chosen on all rows look better than they are."""
    stated, found = [], []
    for seed in range(5):
        _, predictions, targets = peers(80, seed, [1.0] * 150)
        head, (_, new, truth) = SHMRegressionHead(max_models=4), peers(2000, 99, [1.0] * 150)
        stated.append(
            rmse(head.fit_held_out(None, predictions, targets), targets)
            / rmse(predictions.mean(1), targets)
        )
        found.append(rmse(head(None, new), truth) / rmse(new.mean(1), truth))
    assert np.mean(stated) == pytest.approx(np.mean(found), rel=0.08)


def test_without_the_option_all_are_used_and_leading_dimensions_refuse_it():
    x, predictions, targets = peers(60)
    assert SHMRegressionHead().fit(x, predictions, targets).used_models == [0, 1, 2]
    assert SHMRegressionHead(max_models=9).fit(x, predictions, targets).used_models == [0, 1, 2]
    with pytest.raises(ValueError, match="leading dimensions"):
        SHMRegressionHead(max_models=2).fit(None, predictions.view(2, 30, 3), targets.view(2, 30))


def test_a_model_is_not_chosen_for_its_stand_in():
    _, predictions, targets = peers(600, errors=[0.7] * 12)
    predictions[:, 0], predictions[20:, 1] = torch.nan, torch.nan
    head = SHMRegressionHead(allow_missing=True, max_models=3).fit(None, predictions, targets)
    assert min(head.used_models) > 1
