"""The peers that are trained by gradient descent, for the pools of networks."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from datasets import Rows
from torch import Tensor, nn

MAX_EPOCHS, PATIENCE = 100, 8
HELD_OUT = 0.2  # of the rows, to stop early by
HIDDEN = 32


class MixtureOfExperts(nn.Module):
    """A softmax gate on x mixes the models' probabilities. A temperature then calibrates them."""

    def __init__(self, inputs: int, models: int) -> None:
        super().__init__()
        self.gate = nn.Sequential(nn.Linear(inputs, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, models))
        self.sharpness = nn.Parameter(torch.ones(()))

    def forward(self, x: Tensor, proba: Tensor) -> Tensor:
        mixed = (self.gate(x).softmax(1)[..., None] * proba).sum(1)
        return self.sharpness * (mixed + 1e-9).log()


class SharedMLP(nn.Module):
    """One small network scores each class from the models' outputs for it, some dropped out."""

    def __init__(self, inputs: int, models: int) -> None:
        super().__init__()
        self.score = nn.Sequential(nn.Linear(2 * models, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 1))

    def forward(self, x: Tensor, proba: Tensor) -> Tensor:
        kept = nn.functional.dropout(torch.ones_like(proba[..., :1]), 0.1, self.training)
        views = torch.cat([kept * proba, kept * (proba + 1e-6).log() / 4], 1)
        return (proba.mean(1) + 1e-9).log() + self.score(views.mT)[..., 0]


def trained(kind: type[nn.Module]) -> Callable[[Rows, Rows], np.ndarray]:
    def combine(train: Rows, test: Rows) -> np.ndarray:
        torch.manual_seed(0)
        centre, size = train.x.mean(0), train.x.std()

        def inputs(rows: Rows) -> tuple[Tensor, Tensor]:
            return torch.tensor((rows.x - centre) / size).float(), torch.tensor(rows.proba).float()

        (x, proba), labels = inputs(train), torch.tensor(train.labels)
        model = kind(x.shape[1], proba.shape[1])
        optimiser = torch.optim.AdamW(model.parameters(), 3e-3)
        held_out = torch.arange(int(HELD_OUT * len(x)))

        def loss(rows: Tensor) -> Tensor:
            return nn.functional.cross_entropy(model(x[rows], proba[rows]), labels[rows])

        best, least, best_epoch = model, np.inf, 0
        for epoch in range(MAX_EPOCHS):
            model.train()
            for batch in (len(held_out) + torch.randperm(len(x) - len(held_out))).split(128):
                optimiser.zero_grad()
                loss(batch).backward()
                optimiser.step()
            model.eval()
            if (value := loss(held_out).item()) < least:
                best, least, best_epoch = copy.deepcopy(model), value, epoch
            elif epoch - best_epoch >= PATIENCE:
                break
        with torch.no_grad():
            return best(*inputs(test)).double().softmax(1).numpy()

    return combine
