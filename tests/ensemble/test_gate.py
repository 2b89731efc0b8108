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
    close(gate_of(given, frame).T, [[44, *range(89)], [1] + 89 * [0]], 0)  # a median, and a flag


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


class Reader(nn.Module):
    """Token 0 is padding. The mask is an argument, or else made here."""

    def __init__(self, batch_first=True):
        super().__init__()
        layer = nn.TransformerEncoderLayer(4, 2, 4, batch_first=batch_first)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=batch_first)
        self.embed, self.batch_first = nn.Embedding(13, 4), batch_first

    def forward(self, ids, mask=None):
        tokens = self.embed(ids) if self.batch_first else self.embed(ids).transpose(0, 1)
        self.encoder(tokens, src_key_padding_mask=ids == 0)
        return nn.functional.one_hot((ids[:, 0] - 1) % 3, 3).float()


def mean_without_padding(model, path, ids):
    """The layer's mean output for each text alone."""
    means = []
    hook = model.get_submodule(path).register_forward_hook(
        lambda _, inputs, output: means.append(output.reshape(-1, 4).mean(0))
    )
    for row in ids:
        model.encoder(model.embed(row[row > 0]))
    hook.remove()
    return torch.stack(means)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("path", ["encoder", "encoder.layers.0", "encoder.layers.1.linear1"])
def test_a_layer_of_torchs_encoder_gates_by_its_real_tokens(given, path, batch_first):
    ids, mask, labels = sentences(30)
    ids, model = nn.functional.pad((ids + 1) * mask.long(), (0, 2)), Reader(batch_first)
    ensemble = SHMEnsemble({"m": model}, head_of("auto"), gate_features=f"m.{path}")
    ensemble.fit(ids, labels)
    close(given.x, mean_without_padding(model, path, ids), 1e-5)
    close(ensemble(nn.functional.pad(ids, (0, 3))), ensemble(ids), 1e-4)


@pytest.mark.parametrize("extra", [0, 2])
@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("src_key_padding_mask", lambda real: ~real),
        ("padding_mask", lambda real: ~real),
        ("padding_mask", lambda real: real),
        ("mask", lambda real: ~real),
        ("mask", lambda real: real.flip(1).long()),
        ("attention_mask", lambda real: real.double().log()),
        (None, lambda real: ~real),
    ],
)
def test_masks_are_read_the_right_way_up(given, key, make, extra):
    ids, real, labels = sentences(30)
    ids, real = (nn.functional.pad(each, (0, extra)) for each in (ids, real > 0))
    mask = make(real)
    if mask.dtype == torch.long:  # padded on the left
        ids, real = ids.flip(1), real.flip(1)

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed = nn.Embedding.from_pretrained(normal(12, 3))

        def forward(self, ids, *_, **__):
            self.embed(ids)
            return nn.functional.one_hot(labels).double()

    ensemble = SHMEnsemble({"m": Model()}, head_of("auto"), gate_features="m.embed")
    ensemble.fit({"ids": ids, key: mask} if key else (ids, mask), labels)
    close(given.x, (normal(12, 3)[ids] * real[..., None]).sum(1) / real.sum(1, keepdim=True))


@pytest.mark.parametrize("features", ["default", "module", "m.0"])
def test_autocast_does_not_reach_the_gate(given, features):
    x, labels = normal(30, 5000).float(), torch.arange(30) % 3
    model = nn.Sequential(nn.Linear(5000, 3))
    features = {"default": None, "module": nn.Linear(5000, 3)}.get(features, features)
    ensemble = SHMEnsemble({"m": model}, head_of("auto"), gate_features=features)
    ensemble.fit(x, labels)
    expected = given.x
    with torch.autocast("cpu", torch.bfloat16):
        ensemble.fit(x, labels)
    close(given.x, expected, 0)


def test_sparse_columns_of_a_frame_count_as_numbers(given):
    x, labels = points()
    dense = pd.DataFrame({"a": x[:, 0], "b": x[:, 1].relu(), "c": x[:, 2] > 0})
    sparse = dense.astype({"b": pd.SparseDtype(float, 0), "c": pd.SparseDtype(bool, False)})
    expected = SHMEnsemble([nn.Identity()], head_of("auto")).fit(dense, labels)
    ensemble = SHMEnsemble([nn.Identity()], head_of("auto")).fit(sparse, labels, batch_size=40)
    close(given.x, dense.to_numpy(float))
    close(ensemble.predict_proba(sparse), expected.predict_proba(dense))
    close(expected(sparse), ensemble(dense))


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
