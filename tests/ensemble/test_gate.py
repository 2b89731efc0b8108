"""What the "auto" head's default gate makes of each kind of input."""

import numpy as np
import pandas as pd
import pytest
import torch
from ensemble.pools import head_of, normal, points, sentences
from helpers import close, run_python
from torch import nn

from shm_torch import SHMEnsemble
from shm_torch.ensemble.gate.reduction import resample


def gate_of(given, x, **options):
    """The head's x for these 90 rows, under a model that does not look at them."""
    scores, labels = points()
    SHMEnsemble([lambda _: scores], head_of("auto"), **options).fit(x, labels)
    return given.x


def test_small_inputs_reach_the_head_whole(given):
    images, column = normal(90, 3, 20, 20), normal(90)
    close(gate_of(given, images), images.flatten(1), 0)
    close(
        gate_of(given, (column, images[:, 0, 0])), torch.cat([column[:, None], images[:, 0, 0]], 1)
    )
    pixels = (40 * images[:, 0].abs()).to(torch.uint8)
    close(gate_of(given, pixels), pixels.flatten(1), 0)
    frame = pd.DataFrame({"n": pd.array([None, *range(89)], "Int64"), "text": "a"})
    close(gate_of(given, frame)[:, 0], [0, *range(89)], 0)


def test_token_ids_masks_and_padded_sequences_do_not_gate(given):
    ids, mask, _ = sentences()
    extra, vectors = normal(90, 2), normal(90, 7, 2)
    for x in (ids, (ids, mask), {"ids": ids, "attention_mask": mask}, (vectors, mask), ["a"] * 90):
        assert gate_of(given, x) is None
    close(gate_of(given, (ids, mask, extra)), extra, 0)


def test_a_sequence_whose_length_varies_does_not_gate(given):
    x, labels = points()
    batches = [((x[:45], normal(45, 6, 2)), labels[:45]), ((x[45:], normal(45, 9, 2)), labels[45:])]
    SHMEnsemble([lambda x: x[0]], head_of("auto")).fit(batches)
    close(given.x, x, 0)


@pytest.mark.parametrize("shape", [(3, 64, 48), (64, 48, 3), (2, 9, 20, 30), (70, 80), (9000,)])
def test_large_inputs_are_reduced(given, shape):
    brightness = torch.arange(90.0).reshape(90, *[1] * len(shape))
    features = gate_of(given, brightness.expand(90, *shape))
    assert 100 < features.shape[1] <= 1024
    close(features[:, 0], np.arange(90), 1e-3)
    close(features[:, -1], 0, 0)


def test_a_feature_maps_channels_stay_apart(given):
    maps = normal(90, 300, 4, 4)
    features = gate_of(given, ["a"] * 90, gate_features=lambda _: maps)
    close(features[:, :300], maps.mean((2, 3)))


def test_resampling_is_the_mean_over_each_cell():
    images = normal(2, 3, 12, 10)
    close(resample(images, [3, 4, 5]), nn.functional.avg_pool2d(images, (3, 2)))
    close(resample(images, [3, 5, 3]).mean((2, 3)), images.mean((2, 3)))
    signal = normal(2, 8192)
    close(resample(signal, [4]), signal.unflatten(1, (4, -1)).mean(2))


def test_reduced_images_tell_the_head_which_specialist_to_trust():
    """Four models are equally confident, and each is right on one kind of image alone."""
    rng = np.random.default_rng(0)

    def draw(rows, size):
        coarse = torch.from_numpy(rng.random((rows, 1, 6, 6))).float()
        coarse[..., :2] *= 0.2  # upright pictures have a dark left edge
        images = 0.6 * nn.functional.interpolate(coarse, size, mode="bilinear")
        noise = 0.15 * torch.from_numpy(rng.normal(size=images.shape)).float()
        kinds = torch.stack([images, images.rot90(1, (2, 3)), images + noise, 1 - images], 1)
        kind, labels = (torch.from_numpy(rng.integers(0, count, rows)) for count in (4, 3))
        guesses = torch.from_numpy(rng.integers(0, 3, (rows, 4)))
        guesses[range(rows), kind] = labels
        return (kinds[range(rows), kind], guesses), labels, kind

    models = [lambda x, z=z: 3.0 * nn.functional.one_hot(x[1][:, z], 3) for z in range(4)]
    x, labels, _ = draw(600, 72)
    ensemble = SHMEnsemble(models, "auto").fit(x, labels)
    for size in (72, 80):
        x, labels, kind = draw(400, size)
        right = (ensemble.predict(x) == labels).double()
        assert min(right[kind == k].mean() for k in range(4)) > 0.85


@pytest.mark.slow
def test_five_thousand_large_images_fit_in_little_memory():
    script = """if True:
        import resource, torch
        from torch import nn
        from shm_torch import SHMEnsemble
        peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        pool = lambda: nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(12, 10))
        ensemble, before = SHMEnsemble([pool(), pool()], "auto"), peak()
        ensemble.fit((torch.rand(250, 3, 224, 224), torch.randint(10, (250,))) for _ in range(20))
        print(peak() - before, sum(t.nbytes for t in ensemble.head.state_dict().values()))
    """
    memory, size = map(int, run_python("-c", script).stdout.split())
    assert memory < 1e9 and size < 5e6
