"""Pools of small networks on Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research, 2017)."""

import gzip
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from datasets import CACHE, Rows, cache
from torch import Tensor, nn

POOLS = ["diverse", "seeds", "domains", "pairs"]
FIT_ROWS = [5000, 600]
BASE_ROWS, TEST_ROWS = 15_000, 8_000
DRAWS = 3  # of the rows that the combiners are fitted on
FILES = ["train-images-idx3-ubyte.gz", "train-labels-idx1-ubyte.gz"]

Images = Callable[[Tensor], Tensor]
DOMAINS: dict[str, Images] = {
    "clean": lambda images: images,
    "rotated": lambda images: images.rot90(1, (2, 3)),
    "noisy": lambda images: images + 0.5 * torch.randn_like(images),
    "inverted": lambda images: 1 - images,
}


def find_images(folder: Path | None) -> Path:
    """A folder with the idx files: the given one, or else one unpacked from Debian's package."""
    if folder is not None:
        return folder
    unpacked = CACHE / "fashion-mnist"
    if not unpacked.exists():
        CACHE.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory() as work:
            try:
                subprocess.run(
                    ["apt-get", "download", "dataset-fashion-mnist"], cwd=work, check=True
                )
                subprocess.run(["dpkg", "-x", next(Path(work).glob("*.deb")), unpacked], check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise SystemExit(
                    "Could not get Debian's dataset-fashion-mnist. Run `apt-get update`, or pass "
                    f"--images with a folder that holds {' and '.join(FILES)}."
                ) from error
    return unpacked / "usr/share/datasets/fashion-mnist"


def _read(path: Path, header: int) -> Tensor:
    plain = path.with_suffix("")
    content = plain.read_bytes() if plain.exists() else gzip.decompress(path.read_bytes())
    return torch.tensor(np.frombuffer(content, np.uint8, offset=header))


def _mlp(inputs: int, hidden: int, classes: int) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, classes)
    )


def _cnn(width: int, channels: int, side: int, classes: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, channels, side, 2, side // 2),
        nn.ReLU(),
        nn.Conv2d(channels, 2 * channels, 3, 2, 1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(2 * channels * 7 * width // 4, classes),
    )


def _linear(inputs: int, classes: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(inputs, classes))


@torch.enable_grad()
def _train(network: nn.Module, images: Tensor, labels: Tensor, epochs: int = 5) -> nn.Module:
    optimiser = torch.optim.Adam(network.parameters(), 2e-3)
    for _ in range(epochs):
        for batch in torch.randperm(len(images)).split(128):
            optimiser.zero_grad()
            nn.functional.cross_entropy(network(images[batch]), labels[batch]).backward()
            optimiser.step()
    return network.eval()


@cache(ignore=["folder"])
def _unseen_rows(pool: str, folder: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Images that the pool did not train on, its logits (N, models, classes), and the labels."""
    torch.manual_seed(POOLS.index(pool))
    count = BASE_ROWS + TEST_ROWS + DRAWS * max(FIT_ROWS)
    images = _read(folder / FILES[0], 16).view(-1, 1, 28, 28)[:count] / 255
    labels = _read(folder / FILES[1], 8).long()[:count]
    if pool == "pairs":  # a partner comes from the same part: base, test or fit
        parts = torch.arange(count).split([BASE_ROWS, TEST_ROWS, DRAWS * max(FIT_ROWS)])
        partner = torch.cat([part[torch.randperm(len(part))] for part in parts])
        images, labels = torch.cat([images, images[partner]], 3), 10 * labels + labels[partner]
    (seen, unseen), answers = images.tensor_split([BASE_ROWS]), labels[:BASE_ROWS]

    if pool == "domains":
        networks = [_train(_mlp(784, 128, 10), view(seen), answers) for view in DOMAINS.values()]
        domain = torch.randint(len(DOMAINS), (len(unseen),))
        for index, view in enumerate(DOMAINS.values()):
            unseen[domain == index] = view(unseen[domain == index])
    else:
        untrained = {
            "diverse": [
                _cnn(28, 8, 3, 10),
                _cnn(28, 12, 5, 10),
                _mlp(784, 128, 10),
                _linear(784, 10),
            ],
            "seeds": [_mlp(784, 128, 10) for _ in range(5)],
            "pairs": [_cnn(56, 8, 3, 100), _mlp(1568, 128, 100), _linear(1568, 100)],
        }
        networks = [_train(network, seen, answers) for network in untrained[pool]]
    with torch.no_grad():
        logits = [torch.cat([*map(network, unseen.split(1000))]) for network in networks]
    return unseen.flatten(1), torch.stack(logits, 1), labels[BASE_ROWS:]


def split(pool: str, rows: int, draw: int, folder: Path) -> tuple[Rows, Rows]:
    """The rows to fit a combiner on, and the test rows."""
    x, logits, labels = _unseen_rows(pool, folder)

    def part(start: int, count: int) -> Rows:
        chosen = slice(start, start + count)
        proba = logits[chosen].double().softmax(2)
        return Rows(x[chosen].numpy(), proba.numpy(), labels[chosen].numpy())

    return part(TEST_ROWS + draw * max(FIT_ROWS), rows), part(0, TEST_ROWS)
