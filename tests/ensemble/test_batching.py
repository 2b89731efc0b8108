"""Whole data are predicted a batch at a time, with the results of a single batch."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from ensemble.pools import HEADS, head_of, normal, points, quick
from helpers import close, network, run_python, through_torch
from torch import nn
from torch.utils.data import DataLoader

from shm_torch import SHMEnsemble


def texts(count=60):
    rng = np.random.default_rng(0)
    made = ["".join(rng.choice(list("ab"), rng.integers(1, 12))) for _ in range(count)]
    return made, torch.tensor(
        [text.count("a") + rng.normal() > len(text) / 2 for text in made]
    ).long()


class Counter:
    def __init__(self):
        self.calls = []

    def __call__(self, x):
        x = x["text"] if hasattr(x, "keys") or hasattr(x, "columns") else x
        self.calls.append(list(x))
        return torch.tensor([[text.count("b"), text.count("a")] for text in x]).double()


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize(
    "form", [lambda x: x, torch.Tensor.numpy, lambda x: pd.DataFrame(x.numpy())]
)
def test_batches_give_the_results_of_the_whole(head, form, capsys):
    x, labels = points()
    model, sizes = network("cpu", 3, 3), []
    ensemble = SHMEnsemble([model, nn.Identity()], head_of(head)).fit(form(x), labels)
    expected = ensemble(x)
    model.register_forward_hook(lambda _, inputs, output: sizes.append(len(output)))
    close(ensemble.predict(form(x), batch_size=40), expected.argmax(1))
    assert sizes == [40, 40, 10] and capsys.readouterr().err == ""
    close(ensemble.explain(form(x), batch_size=7, verbose=True).margin, expected)
    assert "13/13" in capsys.readouterr().err


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda x: {"text": x},
        lambda x: pd.DataFrame({"text": x}),
        lambda x: pl.DataFrame({"text": x}),
    ],
)
def test_texts_go_by_length_and_come_back_in_order(form, given):
    (x, labels), model = texts(), Counter()
    weight, groups = 1 + torch.arange(60.0), np.arange(60) // 3
    ensemble = quick([model]).fit(form(x), labels, weight, groups=groups, batch_size=16)
    close(given.scores[:, 0], Counter()(x))
    assert [given.labels.tolist(), given.weight.tolist()] == [labels.tolist(), weight.tolist()]
    close(given.groups, groups)

    model.calls.clear()
    found = ensemble.predict_proba(form(x))
    assert list(map(len, model.calls)) == [16, 16, 16, 12]
    assert [len(text) for call in model.calls for text in call] == sorted(map(len, x))[::-1]
    close(found, ensemble(form(x)).softmax(1))


def test_the_usual_batch_follows_the_data_and_the_fit():
    (x, labels), model = texts(), Counter()

    def largest(ensemble, x):
        model.calls.clear()
        ensemble.predict(x)
        return max(map(len, model.calls))

    assert largest(quick([model]).fit(x, labels), x * 5) == 128
    assert largest(quick([model]).fit([(x * 3, labels.repeat(3))]), x * 5) == 180
    loaded = quick([model])
    loaded.load_state_dict(through_torch(quick([model]).fit(x, labels, batch_size=9).state_dict()))
    assert largest(loaded, x) == 9

    def brightness(images):
        model.calls.append(images)
        return images[:, :2, 0, 0]

    images = normal(60, 3, 1, 1).float().expand(-1, -1, 224, 224)
    ensemble = quick([brightness], gate_features=brightness).fit(
        images, brightness(images).argmax(1)
    )
    assert largest(ensemble, images) == 27


def test_x_that_must_stay_whole():
    x, labels = points()
    graph = {"nodes": x, "edges": torch.zeros(2, 7).long()}
    ensemble = quick([lambda nodes, edges: nodes]).fit([(graph, labels)])
    close(ensemble.predict_proba(graph), ensemble(graph).softmax(1))
    for size, message in [(5, "cannot be cut"), (0, "at least 1"), (2.5, "whole number")]:
        with pytest.raises(ValueError, match=message):
            ensemble.predict(graph, batch_size=size)


def test_batches_keep_no_graph_and_still_give_gradients():
    x, labels = points()
    ensemble = quick({"net": network("cpu", 3, 3)}).fit(x, labels).unfreeze("net")
    saved, gradients = [], []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        ensemble.predict_proba(x, batch_size=20)
    assert not saved
    for size in (20, None):
        for query in (x, x.clone().requires_grad_()):
            ensemble.zero_grad()
            ensemble.predict_proba(query, batch_size=size)[:, 0].log().sum().backward()
            gradients.append(torch.cat([p.grad.flatten() for p in ensemble.parameters()]))
            close(gradients[-1], gradients[0])
        assert query.grad.abs().min() > 0


@pytest.mark.parametrize("size", [None, 16])
def test_tokens_of_texts_in_batches(size, given):
    x, _ = texts()

    def letters(batch):
        rows = [torch.tensor([1 + (letter == "b") for letter in text]) for text in batch]
        return nn.utils.rnn.pad_sequence(rows, batch_first=True)

    tagger, ids = nn.Embedding.from_pretrained(normal(3, 2)), letters(x)
    labels = (ids - 1).masked_fill(ids == 0, -100)
    ensemble = quick({"tagger": tagger}, preprocess={"tagger": letters}).fit(
        x, labels, batch_size=size
    )
    close(given.scores[:, 0], tagger(ids)[ids > 0])
    close(ensemble.predict_proba(x, batch_size=7)[ids > 0], ensemble(x).softmax(2)[ids > 0])


def test_taggers_whose_tokens_do_not_line_up_are_refused():
    def tokenizer(extra):
        def tokenize(batch):
            mask = torch.arange(13) < torch.tensor([len(text) + extra for text in batch])[:, None]
            return {"input": mask.long(), "attention_mask": mask}

        return tokenize

    models = {name: nn.Embedding(2, 3) for name in "ab"}
    with pytest.raises(ValueError, match="'a' and 'b' split the texts differently"):
        ensemble = quick(models, preprocess={"a": tokenizer(0), "b": tokenizer(1)})
        ensemble.fit(texts()[0], torch.arange(780).reshape(60, 13) % 3)


@pytest.mark.parametrize("fitted_on", ["pairs", "columns", "loader"])
def test_pairs_of_texts_in_every_form(fitted_on):
    firsts, labels = texts(22)
    seconds = firsts[::-1]
    pairs = list(zip(firsts, seconds, strict=True))

    def model(x):
        first, second = zip(*x, strict=True) if fitted_on == "pairs" else x
        return Counter()(first) + 0.1 * Counter()(second)

    labelled = DataLoader(list(zip(pairs, labels, strict=True)), 4)  # its last batch is 2 x 2
    data = {"pairs": (pairs, labels), "columns": ((firsts, seconds), labels), "loader": (labelled,)}
    ensemble = quick([model]).fit(*data[fitted_on])
    expected = ensemble.head(None, (Counter()(firsts) + 0.1 * Counter()(seconds))[:, None])
    for query in (
        pairs,
        (firsts, seconds),
        labelled,
        DataLoader(pairs, 4),
        DataLoader(pairs, 1),
        DataLoader(pairs, 4, collate_fn=list),
    ):
        close(ensemble.predict_proba(query, batch_size=2), expected.softmax(1))
    if fitted_on == "pairs":
        close(ensemble(pairs[:2]), expected[:2])
    else:
        with pytest.warns(UserWarning, match="not as rows"):
            ensemble(pairs[:2])


def test_a_loader_of_clips_without_labels():
    x, labels = points()
    clips = [row.repeat(1 + index % 2) for index, row in enumerate(x)]
    ensemble = quick([lambda clips: torch.stack([clip[:3] for clip in clips])]).fit(clips, labels)
    for size in (1, 2, 7):
        close(ensemble(DataLoader(clips, size, collate_fn=list)), ensemble(clips))


@pytest.mark.slow
def test_ten_times_the_rows_take_only_the_memory_of_their_results():
    script = """if True:
        import resource, numpy as np, torch
        from torch import nn
        from shm_torch import SHMEnsemble
        peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        x = np.random.default_rng(0).standard_normal((200_000, 100), np.float32)
        model = nn.Sequential(nn.Linear(100, 1000), nn.ReLU(), nn.Linear(1000, 2))
        ensemble = SHMEnsemble([model], "auto").fit(x[:300], x[:300, 0] > 0)
        ensemble.predict_proba(x[:20_000])
        before = peak()
        ensemble.predict_proba(x)
        print(peak() - before)
    """
    assert int(run_python("-c", script).stdout) < 2e7  # x itself has 8e7
