"""Early exit beside the full ensemble, the best single model and a plain cascade.

The base models' outputs are looked up, and their work is counted. The networks cost the same. The
pretrained models cost what they take on this machine.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networks
import numpy as np
import pandas as pd
import pretrained
import torch
from datasets import Rows
from sklearn.metrics import log_loss
from timing import best_time

from shm_torch import SHMEnsemble

PROMISES = [0.005]
PLOTTED = [0.002, 0.005, 0.01, 0.02, 0.05]
POOLS = [*networks.POOLS, "images", "text"]
GATE, ENCODER = "gate_features", "minilm"  # the text pool's gate is that model's embedding
BATCH = 32


class Stored:
    """Serves a model's outputs for the rows that it is given, and counts them."""

    def __init__(self, numbers: dict[Any, int], outputs: np.ndarray) -> None:
        self.numbers, self.outputs, self.rows = numbers, torch.tensor(outputs).float(), 0

    def __call__(self, x: Any) -> torch.Tensor:
        self.rows += len(x)
        return self.outputs[[self.numbers[key] for key in keys(x)]]


def keys(x: Any) -> list[Any]:
    return x if isinstance(x, list) else [row.tobytes() for row in x.numpy()]


@dataclass(frozen=True)
class Problem:
    fit: Rows
    test: Rows
    inputs: list[Any]  # of each: texts, or a tensor
    costs: dict[str, float]

    def ensemble(self, promise: float) -> tuple[SHMEnsemble, dict[str, Stored]]:
        """A fit, and what counts the rows for each of the costs."""
        numbers = {key: n for n, key in enumerate(keys(self.inputs[0]) + keys(self.inputs[1]))}
        outputs = np.vstack([self.fit.proba, self.test.proba]).swapaxes(0, 1)
        steps = {name: Stored(numbers, p) for name, p in zip(self.costs, outputs, strict=True)}
        models, options = dict[str, Any](steps), {"costs": self.costs}
        if ENCODER in steps:
            encoder = steps[ENCODER] = Stored(numbers, np.vstack([self.fit.x, self.test.x]))
            models[ENCODER] = pretrained.text_regressions()[1]
            options = {"costs": self.costs | {GATE: 0}, GATE: encoder}
            options["preprocess"] = {ENCODER: encoder}
        ensemble = SHMEnsemble(models, "auto", early_exit=promise, **options)
        return ensemble.fit(self.inputs[0], self.fit.labels), steps

    def shares(self) -> np.ndarray:
        """Each model's part of the full ensemble's cost."""
        return np.array(list(self.costs.values())) / sum(self.costs.values())


def measured(steps: dict[str, Callable[[Any], Any]], x: Any) -> dict[str, float]:
    return {name: best_time(lambda step=step: step(x), 1)[0] for name, step in steps.items()}


def problems(pool: str, draws: int, folder: Path) -> Iterator[Problem]:
    if pool == "images":
        pixels = pretrained.images(folder)[0][pretrained.BASE_ROWS :]
        costs = measured(pretrained.image_models(folder), pixels[:BATCH])
    elif pool == "text":
        texts = pretrained.texts().text.to_numpy()[pretrained.BASE_ROWS :]
        costs = measured(pretrained.text_models(), list(texts[: 2 * BATCH]))
    for draw in range(draws):
        if pool in networks.POOLS:
            fit, test = networks.split(pool, max(networks.FIT_ROWS), draw, folder)
            equal = {f"model{z}": 1.0 for z in range(fit.proba.shape[1])}
            yield Problem(fit, test, [torch.tensor(fit.x), torch.tensor(test.x)], equal)
        else:
            parts = pretrained.row_numbers(pool, draw)
            inputs = [pixels[part] if pool == "images" else list(texts[part]) for part in parts]
            yield Problem(*pretrained.split(pool, draw, folder), inputs, costs)


def accuracy(p: np.ndarray, rows: Rows) -> float:
    return 100 * float(np.mean(p.argmax(1) == rows.labels))


def best_first(problem: Problem) -> np.ndarray:
    return np.argsort([-accuracy(p, problem.fit) for p in problem.fit.proba.swapaxes(0, 1)])


def cascade(problem: Problem, order: np.ndarray) -> np.ndarray:
    """The work and the accuracy, at each of many bars on the confidence of the running mean."""
    means = problem.test.proba[:, order].cumsum(1) / np.arange(1, len(order) + 1)[:, None]
    right, confidence = means.argmax(2) == problem.test.labels[:, None], means.max(2)
    spent, points = problem.shares()[order].cumsum(), []
    for bar in [*np.quantile(confidence, np.linspace(0, 1, 400)), 2]:
        sure = confidence >= bar
        sure[:, -1] = True
        stop = sure.argmax(1)
        points.append([spent[stop].mean(), right[np.arange(len(stop)), stop].mean()])
    return 100 * np.array(points).T


def cascade_at(problem: Problem, work: Any) -> np.ndarray:
    """Its accuracy at some work: best model first or cheapest first, whichever tests better."""
    best = best_first(problem)
    cheapest = best[np.argsort(problem.shares()[best], kind="stable")]
    found = [np.interp(work, *cascade(problem, order), left=np.nan) for order in (best, cheapest)]
    return np.fmax(*found)


def measure(problem: Problem, promise: float) -> dict[str, float]:
    (ensemble, steps), test = problem.ensemble(promise), problem.test
    for step in steps.values():
        step.rows = 0
    ours = ensemble.predict_proba(problem.inputs[1]).numpy()
    spent = sum(problem.costs[name] * step.rows for name, step in steps.items())
    work = 100 * spent / sum(problem.costs.values()) / len(ours)
    ensemble.early_exit = None
    full = ensemble.predict_proba(problem.inputs[1]).numpy()
    return {
        "Work %": work,
        "Labels changed %": 100 * np.mean(ours.argmax(1) != full.argmax(1)),
        "Accuracy": accuracy(ours, test),
        "Full ensemble": accuracy(full, test),
        "Best model": accuracy(test.proba[:, best_first(problem)[0]], test),
        "Plain cascade, same work": float(cascade_at(problem, work)),
        "Log loss / full": log_loss(test.labels, ours) / log_loss(test.labels, full),
    }


def print_table(promise: float, table: pd.DataFrame) -> None:
    means = table.groupby("pool", sort=False).mean()
    if set(networks.POOLS) <= set(means.index):
        means.loc["Mean of the networks"] = means.loc[networks.POOLS].mean()
    print(f"\n| `early_exit={promise}` | {' | '.join(means)} |\n" + "| --- " * 8 + "|")
    for pool, (work, *cells, loss) in means.iterrows():
        print(f"| {pool} | {work:.1f} | {' | '.join(f'{c:.2f}' for c in cells)} | {loss:.3f} |")
    print(f"\nAt most {table['Labels changed %'].max():.2f}% of labels changed in any draw.")


def wall_time(problem: Problem, folder: Path, count: int) -> None:
    """The same fit over the real image models. The two sides take turns, batch by batch."""
    real = SHMEnsemble(pretrained.image_models(folder), "auto", early_exit=PROMISES[0])
    real.load_state_dict(problem.ensemble(PROMISES[0])[0].state_dict(), strict=False)
    seconds = dict.fromkeys([PROMISES[0], None], 0.0)
    for batch in problem.inputs[1][:count].split(BATCH):
        for real.early_exit in seconds:
            start = time.perf_counter()
            real.predict(batch)
            seconds[real.early_exit] += time.perf_counter() - start
    ours, full = seconds.values()
    print(f"\n| {count} images, in batches of {BATCH} | Full ensemble | Early exit | Speed-up |")
    print("| --- " * 4 + f"|\n| Wall time | {full:.1f} s | {ours:.1f} s | {full / ours:.2f}x |")


def planning_time(counts: list[int]) -> None:
    """What early exit adds to a fit on 2,000 rows of 3 classes, with models of like skill."""
    print("\n| Models | Planning, s | Work % | Labels changed % |\n" + "| --- " * 4 + "|")
    for count in counts:
        torch.manual_seed(0)
        labels, rows, x = torch.randint(3, (9000,)), torch.arange(9000), torch.randn(9000, 4)
        shared = 1.5 * torch.eye(3)[labels] + 0.8 * torch.randn(9000, 3)
        logits = shared + torch.randn(count, 9000, 3) * (0.5 + torch.rand(count, 1, 1))
        models = {f"model{z}": own.__getitem__ for z, own in enumerate(logits)}
        costs, seconds = dict.fromkeys(models, 1) | {GATE: 0}, []
        for options in ({}, {"early_exit": 0.01, "costs": costs}):
            ensemble = SHMEnsemble(models, "auto", gate_features=x.__getitem__, **options)
            start = time.process_time()
            ensemble.fit(rows[:2000], labels[:2000])
            seconds.append(time.process_time() - start)
        work = np.mean(ensemble.report()["rows"][:count])
        quick, ensemble.early_exit = ensemble.predict(rows[2000:]), None
        changed = (quick != ensemble.predict(rows[2000:])).float().mean()
        print(
            f"| {count} | {seconds[1] - seconds[0]:.1f} | {100 * work:.0f} | {100 * changed:.2f} |"
        )


def plot(found: dict[str, list[Problem]], results: pd.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 3, figsize=(10, 5.6), sharex=True, layout="constrained")
    work = np.arange(1, 101)
    for panel, (pool, drawn) in zip(panels.flat, found.items(), strict=False):
        ours = results[results.pool == pool].drop(columns="pool").groupby("promise").mean()
        full, best = ours.iloc[0][["Full ensemble", "Best model"]]
        curve = np.mean([cascade_at(problem, work) for problem in drawn], 0)
        cost = np.mean([100 * problem.shares()[best_first(problem)[0]] for problem in drawn])
        panel.plot(ours["Work %"], ours.Accuracy, "o-", ms=4, label="Early exit, 0.05 to 0.002")
        panel.plot(*ours.loc[PROMISES[0], ["Work %", "Accuracy"]], "*C0", ms=13, label="At 0.005")
        panel.plot(work, curve, "C1", label="Plain cascade")
        panel.plot(cost, best, "sC2", label="Best model")
        panel.plot(100, full, "Dk", label="Full ensemble")
        panel.axhline(full, color="k", linestyle=":", linewidth=0.8)
        panel.set(title=pool, xlim=(0, 105), ylim=(best - 0.3 * (full - best), None))
    figure.supxlabel("Work, in % of the full ensemble's")
    figure.supylabel("Accuracy, %")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", nargs="*", default=POOLS, choices=POOLS)
    parser.add_argument("--draws", type=int, default=networks.DRAWS)
    parser.add_argument("--timed", type=int, default=256, help="how many images are timed")
    parser.add_argument("--images", type=Path, help="a folder with Fashion-MNIST's idx files")
    parser.add_argument("--plot", type=Path, help="where to draw accuracy against work")
    parser.add_argument(
        "--planning", type=int, nargs="+", help="only time plans for so many models"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.planning:
        return planning_time(args.planning)
    folder = networks.find_images(args.images)

    found = {pool: list(problems(pool, args.draws, folder)) for pool in args.pools}
    results = pd.DataFrame(
        {"pool": pool, "promise": promise} | measure(problem, promise)
        for pool, drawn in found.items()
        for problem in drawn
        for promise in (PLOTTED if args.plot else PROMISES)
    )
    for promise in PROMISES:
        print_table(promise, results[results.promise == promise].drop(columns="promise"))
    if "images" in found and args.timed:
        wall_time(found["images"][0], folder, args.timed)
    if args.plot:
        plot(found, results, args.plot)


if __name__ == "__main__":
    main()
