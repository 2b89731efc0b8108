"""Time the public calls beside their peers, and print the table in docs/benchmarks.md.

Our time includes whitening and all checks. The peers get the lifted features for free.
"""

import argparse
import math
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import qp_layers
import torch
from datasets import load, make_pool
from sklearn.ensemble import StackingClassifier
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC, LinearSVC
from synthetic import Data, synthetic
from timing import best_time, peak_growth, race
from torch import Tensor

from shm_torch import ConvergenceWarning, SHMStackingClassifier, Solution, SupportingHyperplaneLayer

Row = tuple[str, float, float, str]  # the peer, our time, its time, a note


def real(tasks: int, rows: int, inputs: int, outputs: int) -> Data:
    """Rows of the magic data set, with out-of-fold outputs of the cheap pool."""
    x, labels = load("magic")
    x = scale(x)
    pool = make_pool("cheap", x.shape[1], 0)[:outputs]
    y = np.stack(
        [cross_val_predict(m, x, labels, method="predict_proba")[:, 1] for _, m in pool], 1
    )
    chosen = np.random.default_rng(0).permutation(len(x))[: tasks * rows].reshape(tasks, -1)
    arrays = x[chosen, :inputs], 2 * y[chosen] - 1, 2.0 * labels[chosen] - 1
    return tuple(map(torch.from_numpy, arrays))


def ours(data: Data, device: str, **options: Any) -> Callable[[], Solution]:
    layer = SupportingHyperplaneLayer(**options)
    return partial(layer.solve, *(t.to(device) for t in data))


def lifted(solution: Solution, x: Tensor, y: Tensor) -> Tensor:
    g = solution.gate(x.to(solution.b.device)).detach().cpu()
    return (g[..., None] * torch.nn.functional.pad(y, (0, 1), value=1)[..., None, :]).flatten(-2)


def excess(solution: Solution, features: Tensor, d: Tensor, w: Tensor) -> str:
    """How far a peer's objective is above ours, with its bias set to the best one for its w."""
    scores = (features @ w[..., None])[..., 0].detach()
    b = (d - scores).sort(-1).values.gather(-1, (d > 0).sum(-1, keepdim=True) - 1)
    objective = w.detach().square().sum(-1) / 2 + (1 - d * (scores + b)).relu().sum(-1)
    return f"peer's objective {(objective / solution.objective.cpu() - 1).mean():+.0e}"


def against_layers(data: Data, device: str, peers: list[str], backward: bool) -> Iterator[Row]:
    x, y, d = data

    def finish(w: Tensor) -> Tensor:
        if backward:
            w.square().sum().backward()
        return w

    solution = ours(data, device)()
    solve = ours((*(t.detach().requires_grad_(backward) for t in (x, y)), d), device)
    features = lifted(solution, x, y)
    F = (features * d[..., None]).requires_grad_(backward)
    for name in filter(find_spec, peers):
        peer = getattr(qp_layers, name)(*F.shape)
        *times, _, w = race(lambda: finish(solve().W), lambda peer=peer: finish(peer(F, d, 1.0)))
        yield name, *times, excess(solution, features, d, w)


def against_svm(data: Data, device: str, name: str) -> Iterator[Row]:
    solve = ours(data, device)
    features, d = lifted(solve(), *data[:2]), data[2]
    model = {"libsvm": partial(SVC, kernel="linear"), "liblinear": partial(LinearSVC, loss="hinge")}
    tasks = list(zip(features.numpy(), d.numpy(), strict=True))
    *times, solution, models = race(solve, lambda: [model[name]().fit(*task) for task in tasks])
    w = torch.tensor(np.concatenate([fitted.coef_ for fitted in models]))
    yield name, *times, excess(solution, features, d, w)


def episodes(device: str, count: int = 8, classes: int = 5, shots: int = 5) -> Iterator[Row]:
    """Few-shot learning: each class against the rest, on embeddings of 640 columns."""
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    labels, C = torch.arange(classes).repeat(shots), 0.1
    y = (normal(count, 1, classes, 640)[:, :, labels] / 2 + normal(count, 1, len(labels), 640)) / 8
    d = (
        torch.where(labels == torch.arange(classes)[:, None], 1.0, -1.0)
        .double()
        .repeat(count, 1, 1)
    )
    x, theirs = torch.zeros_like(y[..., :1]), y.clone().requires_grad_()
    solve = ours((x, y.to(device).requires_grad_(), d), device, C=C, gate_strength=0.0)

    def finish(w: Tensor) -> Tensor:
        w.square().sum().backward()
        return w.detach().cpu()

    def against(peer: Callable[..., Tensor]) -> tuple[float, float, Tensor, Tensor]:
        return race(lambda: finish(solve().W[..., 0, :]), lambda: finish(peer(theirs, d, C)), 4)

    *times, w, peers_w = against(qp_layers.qpth_on_gram)
    yield "qpth on the Gram matrix", *times, f"weights differ by {(w - peers_w).abs().max():.0e}"
    yield "qpth, one joint QP", *against(qp_layers.qpth_joint)[:2], "MetaOptNet's; another loss"


def kernel(data: Data, rows: int, device: str) -> Iterator[Row]:
    train, (x, y, d) = tuple(t[0, :rows] for t in data), tuple(t[0, rows:] for t in data)
    solve = ours(train, device, kernel="rbf", gamma=0.5)
    solution = solve()
    accuracy = (solution(x.to(device), y.to(device)).cpu() * d > 0).double().mean()

    def gram(x: Tensor, y: Tensor) -> np.ndarray:
        g, g_train = (solution.gate(t.to(device)).cpu() for t in (x, train[0]))
        matrix = torch.cdist(y, train[1]).square_().mul_(-0.5).exp_().add_(1)
        return matrix.mul_(g @ g_train.T).numpy()

    building, matrix = best_time(lambda: gram(*train[:2]), 0)
    *times, _, model = race(solve, lambda: SVC(kernel="precomputed").fit(matrix, train[2]))
    blocks = zip(x.split(1000), y.split(1000), d.split(1000), strict=True)
    theirs = np.mean([model.score(gram(x, y), d) for x, y, d in blocks])
    note = f"accuracy {accuracy:.2%} against {theirs:.2%}; its kernel takes {building:.0f} s more"
    yield "libsvm, precomputed", *times, note


def peak_memory() -> None:
    """Print the growth in peak memory, in GB, that the large solve causes in a fresh process."""
    print(f"{peak_growth(ours(synthetic(1, 1_000_000, 10, 4), 'cpu')):.2f}")


def scaling(device: str) -> Iterator[Row]:
    solve = ours(synthetic(1, 1_000_000, 10, 4), device)
    large, small, *_ = race(solve, ours(synthetic(1, 100_000, 10, 4), device))
    with torch.profiler.profile(with_flops=True) as profile:
        solve()
    rate = sum(event.flops for event in profile.key_averages() if "mm" in event.key) / large
    square = torch.randn(2000, 2000, device=device)
    peak = 2 * 2000**3 / best_time(lambda: square @ square, 3)[0]
    command = [sys.executable, "-c", "import speed; speed.peak_memory()"]
    memory = subprocess.check_output(command, cwd=sys.path[0], text=True).strip()
    note = f"{large / small:.1f}x the time; {memory} GB above the inputs; {rate / peak:.0%} of the"
    yield "ourselves at 100,000", large, small, f"{note} matmul rate ({peak / 1e9:.0f} GFLOP/s)"


def stacking(name: str, device: str) -> Iterator[Row]:
    x, labels = load(name)
    split = train_test_split(scale(x), labels, train_size=5000, stratify=labels, random_state=0)
    x, x_test, labels, labels_test = split
    pool = make_pool("strong", x.shape[1], 0)
    stackers = SHMStackingClassifier(pool, device=device), StackingClassifier(pool)
    seconds, theirs, *_ = race(*(partial(m.fit, x, labels) for m in stackers), seconds=25)
    scores = [f"{m.score(x_test, labels_test):.2%}" for m in stackers]
    note = f"{seconds / theirs:.2f}x the time; accuracy {' against '.join(scores)}"
    yield "StackingClassifier", seconds, theirs, note


@torch.no_grad()
def prediction(dtype: torch.dtype, device: str) -> Iterator[Row]:
    x, y, d = (t[0].to(device, dtype) for t in synthetic(1, 1_000_000, 10, 4))
    layer = SupportingHyperplaneLayer().fit(x[:2000], y[:2000], d[:2000])
    W = layer.solution.W[1:]
    seconds, theirs, *_ = race(lambda: layer(x, y), lambda: ((x @ W) * y).sum(-1), seconds=4)
    yield "the bare product", seconds, theirs, f"{seconds / theirs:.2f}x the time"


def solvers(data: Data, device: str, **options: Any) -> Iterator[Row]:
    calls = (ours(data, device, solver=name, **options) for name in ("lowrank", "qpth"))
    seconds, theirs, *_ = race(*calls, seconds=3)
    yield 'solver="qpth"', seconds, theirs, ""


def benchmarks(on: str) -> dict[str, Callable[[], Iterator[Row]]]:
    layers = ["proxsuite", "cvxpylayers", "moreau"]
    found = {}
    for source, make in {"synthetic": synthetic, "magic": real}.items():
        tall = 20_000 if make is synthetic else 19_020
        found |= {
            f"256 x 64, 4, 3, with backward ({source})": lambda make=make: against_layers(
                make(256, 64, 4, 3), on, layers, backward=True
            ),
            f"256 x 64, 4, 3 ({source})": lambda make=make: against_svm(
                make(256, 64, 4, 3), on, "libsvm"
            ),
            f"1 x {tall:,}, 10, 4 ({source})": lambda make=make, tall=tall: against_svm(
                make(1, tall, 10, 4), on, "libsvm"
            ),
        }
    return found | {
        "8 x 40, 4, 3": lambda: against_svm(synthetic(8, 40, 4, 3), on, "libsvm"),
        "8 episodes of 5 classes, 25 rows, Z = 640, with backward": lambda: episodes(on),
        "256 x 128, 8, 3": lambda: against_layers(synthetic(256, 128, 8, 3), on, ["qpth"], False),
        "1 x 100,000, 16, 5": lambda: against_svm(synthetic(1, 100_000, 16, 5), on, "liblinear"),
        "1 x 1,000,000, 10, 4": lambda: scaling(on),
        "RBF kernel, 1 x 20,000, 10, 4": lambda: kernel(synthetic(1, 50_000, 10, 4), 20_000, on),
        "Stacker, 5,000 rows (magic)": lambda: stacking("magic", on),
        "Stacker, 5,000 rows (phoneme)": lambda: stacking("phoneme", on),
        "Stacker, 5,000 rows (twonorm)": lambda: stacking("twonorm", on),
        "Prediction, 1,000,000 rows, float32": lambda: prediction(torch.float32, on),
        "Prediction, 1,000,000 rows, float64": lambda: prediction(torch.float64, on),
        "Solvers, 16 x 64, 4, 3": lambda: solvers(synthetic(16, 64, 4, 3), on),
        "Solvers, RBF kernel, 1 x 256, 4, 3": lambda: solvers(
            synthetic(1, 256, 4, 3), on, kernel="rbf"
        ),
        "Solvers, 16 x 64, 16, 7": lambda: solvers(synthetic(16, 64, 16, 7), on),
        "Solvers, 16 x 64, 16, 15": lambda: solvers(synthetic(16, 64, 16, 15), on),
        "Solvers, 16 x 64, 16, 31": lambda: solvers(synthetic(16, 64, 16, 31), on),
    }


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1e3:.{int(seconds < 0.01)}f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for shm_torch; the peers run on the CPU")
    parser.add_argument("--only", nargs="*", default=[""], help="run rows whose name has this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", ConvergenceWarning)
    print(
        "| Work (tasks x N, m, Z) | Peer | Ours | Peer's | Speed-up | Note |\n" + "| --- " * 6 + "|"
    )
    for work, run in benchmarks(args.device).items():
        if any(text in work for text in args.only):
            for peer, seconds, theirs, note in run():
                ratio = theirs / seconds
                shown = f"{ratio:.{max(0, 1 - math.floor(math.log10(ratio)))}f}x"
                shown = "" if peer.startswith("ourselves") else shown
                cells = [work, peer, duration(seconds), duration(theirs), shown, note]
                print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
