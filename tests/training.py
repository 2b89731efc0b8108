"""Models for test_training_loops.py. Each of its ranks runs `python training.py RANK FOLDER`."""

import json
import os
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from helpers import ROOT, network
from manual import BLOCK
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble, SHMHead

generator = torch.Generator().manual_seed(0)
X = torch.randn(96, 4, generator=generator, dtype=torch.float64)
LABELS = (X[:, :3] + torch.randn(96, 3, generator=generator) / 2).argmax(1)
LOADER = DataLoader(TensorDataset(X, LABELS), batch_size=48)


def build(head="auto", normed=False):
    """An unfitted ensemble of two sound models, which have batch norm if `normed`."""
    models = [network("cpu", 4, 3, seed=seed)[:1] for seed in (0, 1)]
    for model in models:
        model[0].weight.data += 2 * torch.eye(3, 4)
        if normed:
            model.append(nn.BatchNorm1d(3, dtype=torch.float64))
            model(3 * X + 1)
    return SHMEnsemble(models, SHMHead(1.0, "linear", 0.1, cv=2) if head else None)


def train(module, optimiser, steps=2):
    for _ in range(steps):
        optimiser.zero_grad()
        cross_entropy(module(X), LABELS).backward()
        optimiser.step()
    return module(X)


def train_in_lightning(ensemble, hook=None, epochs=2, checkpoint=None, **options):
    """Fit in that hook, or before the trainer starts. Each epoch is one step on all rows."""
    import lightning

    class Stack(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.ensemble = ensemble

        def training_step(self, batch):
            return cross_entropy(self.ensemble(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

    def fit_once(self, stage=None):
        if not self.ensemble.is_fitted:
            self.ensemble.fit(LOADER)

    setattr(Stack, hook, fit_once) if hook else ensemble.fit(LOADER)
    quiet = ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"]
    options |= dict.fromkeys(quiet, False)
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **options)
    trainer.fit(Stack(), DataLoader(LOADER.dataset, len(X)), ckpt_path=checkpoint)
    return trainer


def guides_code(word, **namespace):
    """What the block of docs/training.md that holds this word defines."""
    (block,) = [b for b in BLOCK.findall((ROOT / "docs/training.md").read_text()) if word in b]
    exec(block, namespace := {"torch": torch, "nn": nn, **namespace})
    return namespace


def outcome(run):
    """The logits after a run, or its error, and our warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = run()(X).tolist()
        except RuntimeError as error:
            result = str(error)
    return result, [str(each.message) for each in caught if "shm_torch" in each.filename]


def run_rank(rank, folder):
    from lightning.pytorch.callbacks import StochasticWeightAveraging

    os.environ |= {"LOCAL_RANK": str(rank), "MASTER_ADDR": "127.0.0.1"}
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), 2, rank)

    def lightning(head="auto", hook=None, **options):
        train_in_lightning(ensemble := build(head), hook, devices=2, strategy="ddp", **options)
        return ensemble

    def by_hand():
        wrapped = guides_code("def wrap", loader=LOADER)["wrap"](build())
        optimiser = torch.optim.SGD(wrapped.parameters(), 0.05)
        for _ in range(2):
            optimiser.zero_grad()
            cross_entropy(wrapped(X[rank::2]), LABELS[rank::2]).backward()
            optimiser.step()
        return wrapped.module

    def through_a_checkpoint():
        os.chdir(folder)
        found = guides_code(
            "dcp.save", ensemble=by_hand(), x=X, models=None, SHMEnsemble=lambda *_: build()
        )
        return found["fresh"]

    runs = {
        "before": lightning,
        "setup": lambda: lightning(hook="setup"),
        "plain before": lambda: lightning(None),
        "plain setup": lambda: lightning(None, "setup"),
        "averaged": lambda: lightning(epochs=4, callbacks=StochasticWeightAveraging(0.05, 2)),
        "by hand": by_hand,
        "checkpoint": through_a_checkpoint,
        "on_fit_start": lambda: lightning(hook="on_fit_start"),
    }
    found = {name: outcome(run) for name, run in runs.items()}
    (folder / f"{rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    run_rank(int(sys.argv[1]), Path(sys.argv[2]))
