"""Each form of x gives what the same models give on one tensor."""

from collections import UserDict, namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from ensemble.pools import HEADS, Pair, Text, head_of, points, sentences
from helpers import close, network
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble, SupportingHyperplaneLayer

Inputs = namedtuple("Inputs", "left right")


@pytest.fixture(scope="module", params=HEADS)
def reference(request):
    """A model with two inputs, and its ensemble's scores when both come in one tensor."""
    x, labels = points()
    pair = Pair()
    joined = SHMEnsemble([lambda x: pair(x[:, :1], x[:, 1:])], head_of(request.param))
    return request.param, pair, x, labels, joined.fit(x, labels)(x)


@pytest.mark.parametrize(
    "form",
    [
        lambda a, b: (a, b),
        lambda a, b: [a.numpy(), b.numpy()],
        Inputs,
        lambda a, b: {"left": a, "right": b, "unread": a.flip(0), "name": ["row"] * len(a)},
        lambda a, b: UserDict(left=a.tolist(), right=b),
    ],
    ids=["tuple", "list", "namedtuple", "dict", "mapping"],
)
def test_several_inputs_whole_and_from_a_loader(reference, form):
    head, pair, x, labels, expected = reference
    whole = form(x[:, :1], x[:, 1:])
    parts = [form(part[:, :1], part[:, 1:]) for part in x.split(44)]  # the last has two rows
    loader = list(zip(parts, labels.split(44), strict=True))
    ensemble = SHMEnsemble([pair], head_of(head)).fit(whole, labels, batch_size=44)
    for query in (whole, loader, iter(loader), iter(parts)):
        close(ensemble(query), expected, 1e-6)
    close(ensemble.explain(loader).margin, expected, 1e-6)
    close(ensemble.predict(loader), expected.argmax(1))
    close(ensemble.solve(loader)(whole), expected, 1e-6)


def test_data_loaders_of_tuples_and_dicts(reference):
    head, pair, x, labels, expected = reference
    tuples = [((row[:1], row[1:]), label) for row, label in zip(x, labels, strict=True)]
    dicts = [{"left": a, "right": b, "y": label} for (a, b), label in tuples]
    for rows in (tuples, dicts):
        loader = DataLoader(rows, 32)
        ensemble = SHMEnsemble([pair], head_of(head), label_key="y").fit(loader)
        close(ensemble(loader), expected, 1e-6)
    close(ensemble(**next(iter(loader))), expected[:32], 1e-6)


def test_how_functions_and_one_input_modules_are_called():
    x, labels = points()
    net = network("cpu", 3, 3)
    expected = SHMEnsemble([net]).fit(x, labels)(x)

    class Whole(nn.Module):
        def forward(self, batch):
            return net(batch["x"])

    for model, batch in [
        (net, {"pixels": x}),
        (lambda x: net(x["x"]), {"x": x}),
        (lambda **named: net(named["x"]), {"x": x}),
        (lambda x, scale: net(x) * scale, {"x": x, "scale": 1.0}),
        (Whole(), {"x": x, "id": labels.flip(0)}),
        (lambda both: net(both[0]), (x, labels.flip(0))),
        (lambda x, _: net(x), (x, labels.flip(0))),
    ]:
        close(SHMEnsemble([model]).fit(batch, labels)(batch), expected)


@pytest.mark.parametrize("head", HEADS)
def test_the_labels_reach_neither_a_model_nor_the_gate(head):
    x, labels = points()
    seen = set()

    def spy(batch):
        seen.update(batch, batch["inner"])
        return batch["inner"]["x"]

    batch = {
        "inner": {"x": x, "labels": labels},
        "y": labels.double(),
        "sample_weight": x[:, 0] ** 2,
    }
    for features in (None, spy):
        ensemble = SHMEnsemble([spy], head_of(head), gate_features=features, label_key="y")
        close(ensemble.fit(batch)(batch), ensemble({"inner": {"x": x}}), 0)
    assert seen == {"inner", "x"}
    weighted = SHMEnsemble([lambda x: x], head_of(head)).fit(x, labels, x[:, 0] ** 2)
    close(ensemble(batch), weighted(x), 1e-6)

    frame = pd.DataFrame({"a": x[:, 0], "target": labels})
    for data, key in [({"x": x, "label": labels}, "label"), (frame, "target")]:
        with pytest.raises(ValueError, match=f"label_key='{key}'"):
            SHMEnsemble([spy], head_of(head)).fit(data, labels)


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("path", ["a.pool", "a.embed"])
def test_padding_does_not_change_the_result(head, path):
    ids, mask, labels = sentences()
    whole = {"input_ids": ids, "attention_mask": mask, "labels": labels}
    batches = []
    for rows in mask.sum(1).argsort().split(30):
        length = int(mask[rows].sum(1).max())
        cut = {key: whole[key][rows, :length] for key in ("input_ids", "attention_mask")}
        batches.append(cut | {"labels": labels[rows]})
    assert len({batch["input_ids"].shape[1] for batch in batches}) > 1

    ensemble = SHMEnsemble({"a": Text(0), "b": Text(1)}, head_of(head), gate_features=path)
    close(ensemble.fit(batches)(batches), ensemble(whole)[mask.sum(1).argsort()], 1e-6)


def test_a_mask_under_another_name_is_not_dropped_in_silence():
    ids, mask, labels = sentences()

    class Model(nn.Module):
        def forward(self, input_ids, mask=None):
            return Text(0)(input_ids, torch.ones_like(input_ids))

    batch = {"input_ids": ids, "attention_mask": mask}
    with pytest.warns(UserWarning, match="runs without .*attention_mask"):
        SHMEnsemble([Model()], gate_features=lambda _: ids.double()).fit(batch, labels)


@pytest.mark.parametrize("head", HEADS)
def test_strings_with_a_preprocessor_for_each_model(head):
    ids, mask, labels = sentences()
    texts = [" ".join(f"w{i}" for i in row[on > 0]) for row, on in zip(ids, mask, strict=True)]

    def tokenize(texts):
        rows = [torch.tensor([int(word[1:]) for word in text.split()]) for text in texts]
        padded = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-1)
        return padded.clamp_min(0), padded >= 0

    words, net = make_pipeline(CountVectorizer(), LogisticRegression()).fit(texts, labels), Text(0)
    models, options = {"net": net, "words": words}, {"gate_features": "net.embed"}
    ensemble = SHMEnsemble(models, head_of(head), preprocess={"net": tokenize}, **options)
    ensemble.fit(DataLoader(list(zip(texts, labels, strict=True)), 16))

    saved = net(ids, mask), torch.tensor(words.predict_proba(texts)), net.mean(ids, mask)
    direct = SHMEnsemble(
        [lambda x: x[0], lambda x: x[1]], head_of(head), gate_features=lambda x: x[2]
    )
    expected = direct.fit(saved, labels)(saved)
    for form in (texts, tuple(texts), np.array(texts), pd.Series(texts), pl.Series(texts)):
        close(ensemble(form), expected, 1e-6)
    with pytest.raises(ValueError, match=r"such as \[text\]"):
        ensemble(texts[0])
    with pytest.raises(ValueError, match=r"preprocess=\{'net'"):
        SHMEnsemble(models, head_of(head)).fit(texts, labels)


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("library", [pd, pl])
def test_a_pipeline_gets_the_frame_and_a_module_its_numbers(head, library):
    if library is pl:
        pytest.importorskip("sklearn", "1.9")  # older pipelines cannot read polars 2
    x, labels = points()
    columns = {"a": x[:, 0].numpy(), "city": ["north", "south"] * 45, "b": x[:, 1].numpy()}
    frame = library.DataFrame(columns | {"c": (x[:, 2] > 0).numpy()})
    encode = make_column_transformer((OneHotEncoder(), ["city"]), ("passthrough", ["b"]))
    pipe = make_pipeline(encode, LogisticRegression()).fit(frame, labels)
    net = network("cpu", 3, 3, dtype=torch.float32)
    ensemble = SHMEnsemble([pipe, net], head_of(head)).fit(frame, labels.numpy(), batch_size=40)

    x[:, 2] = x[:, 2] > 0
    saved = torch.tensor(pipe.predict_proba(frame)), net(x.float()), x
    direct = SHMEnsemble(
        [lambda x: x[0], lambda x: x[1]], head_of(head), gate_features=lambda x: x[2]
    )
    close(ensemble(frame), direct.fit(saved, labels)(saved), 1e-3)
    close(ensemble(frame[["c", "b", "city", "a"]]), ensemble(frame), 0)
    with pytest.raises(ValueError, match=r"lacks \['a'\]"):
        ensemble(frame[["c", "b", "city"]])


# The exception is for the way in which scikit-learn 1.6 calls SciPy.
@pytest.mark.filterwarnings("error", "ignore:.*options of the L-BFGS-B:DeprecationWarning")
def test_a_frame_of_numbers_serves_code_for_frames_and_code_for_tensors():
    x, labels = points()
    frame, model = pd.DataFrame(x.numpy()), LogisticRegression().fit(x.numpy(), labels)
    ensemble = SHMEnsemble([lambda x: x[:, :3], model]).fit(x, labels)
    expected = ensemble(x)
    close(ensemble(frame), expected, 0)
    close(ensemble.fit(frame.assign(labels=labels.numpy()))(frame), expected)
    close(ensemble(x.tolist()), expected)
    by_name = SHMEnsemble([lambda frame: frame[[0, 1, 2]], model]).fit(frame, labels)
    close(by_name(frame), expected)


def test_objects_and_rows_of_unequal_size_reach_a_function_as_they_are():
    x, labels = points()
    rows = [row.repeat(1 + (index > 70)) for index, row in enumerate(x)]
    expected = SHMEnsemble([lambda _: x], head_of("auto")).fit(["a"] * 90, labels)(["a"])

    def pooled(rows):
        return torch.stack([row[:3] for row in rows])

    for model, loader in [
        (pooled, [(rows[:50], labels[:50]), (rows[50:], labels[50:])]),
        (lambda graph: graph.nodes, [(SimpleNamespace(nodes=x), labels)]),
    ]:
        close(SHMEnsemble([model], head_of("auto")).fit(loader)(loader), expected)


def test_packed_sequences_gate_through_their_means(given):
    ids, mask, labels = sentences()
    text = Text(0)

    class Packing(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = nn.Identity()

        def forward(self, ids, mask):
            packed = nn.utils.rnn.pack_padded_sequence(text.embed(ids), mask.sum(1), True, False)
            self.inner((packed, torch.zeros(1, 90, 4)))  # as a GRU returns them
            return text(ids, mask)

    SHMEnsemble({"a": Packing()}, head_of("auto"), gate_features="a.inner").fit((ids, mask), labels)
    close(given.x, text.mean(ids, mask))


def test_sparse_rows_reach_an_estimator():
    x, labels = points()
    model, rows = LogisticRegression().fit(x, labels), sparse.coo_matrix(x.numpy())
    ensemble = SHMEnsemble([model], gate_features=lambda rows: rows.toarray())
    close(ensemble.fit(rows, labels, batch_size=50)(rows), SHMEnsemble([model]).fit(x, labels)(x))


@pytest.mark.parametrize("head", HEADS)
def test_each_module_gets_its_own_dtype(head):
    x, labels = points()
    nets = [network("cpu", 3, 3, dtype=dtype) for dtype in (torch.bfloat16, torch.float32)]
    casting = [lambda x: nets[0](x.bfloat16()), lambda x: nets[1](x.float())]
    found, expected = (SHMEnsemble(m, head_of(head)).fit(x, labels)(x) for m in (nets, casting))
    close(found, expected, 0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda out: (out, out.flip(0)),
        lambda out: [out.sum(), out],
        lambda out: {"hidden": out.flip(0), "logits": out},
        lambda out: {"out": out, "aux": out.flip(0)},
        lambda out: {"scores": out, "loss": out.sum()},
        lambda out: SimpleNamespace(logits=out),
        lambda out: out.tolist(),
    ],
)
def test_every_form_of_output_for_a_model_and_for_the_gating_layer(wrap):
    x, labels = points()

    class Wrapping(nn.Module):
        def forward(self, x):
            return wrap(2 * x)

    model = nn.Sequential(Wrapping())
    expected = SHMEnsemble([lambda x: 2 * x]).fit(x, labels)(x)
    for features in ("a.0", model):
        close(SHMEnsemble({"a": model}, gate_features=features).fit(x, labels)(x), expected)


def test_errors_about_a_form_name_what_accepts_it():
    x, labels = points()
    ids, mask, _ = sentences()
    net, estimator = network("cpu", 3, 3), LogisticRegression().fit(x, labels)
    text = {"input_ids": ids, "attention_mask": mask}
    ragged = [(x[:45], labels[:45]), (x[45:].repeat(1, 2), labels[45:])]
    for call, message in [
        (lambda: SHMEnsemble([net]).fit({"x": x, "label": labels}), "label_key"),
        (lambda: SHMEnsemble([net]).fit([{"x": x, "label": labels}]), "label_key"),
        (lambda: SHMEnsemble([net]).fit(TensorDataset(x, labels)), "DataLoader"),
        (lambda: SHMEnsemble([net]).fit(iter([(x, labels)]), labels), "come from its batches"),
        (lambda: SHMEnsemble([net]).fit((x, x[:9]), labels), "x/1 has 9 rows"),
        (lambda: SHMEnsemble([net]).fit([(x, labels, x[:, 0] ** 2), (x, labels)]), "all or none"),
        (lambda: SHMEnsemble([net]).fit(object(), labels), r"fit\(\[\(x, labels\)\]\)"),
        (lambda: SHMEnsemble([Pair()]).fit([(x, x, labels)]), r"\(\(a, b\), labels\)"),
        (lambda: SHMEnsemble([estimator]).fit((x, x), labels), "preprocess="),
        (lambda: SHMEnsemble([net]).fit({"a": x, "b": x}, labels), "preprocess="),
        (lambda: SHMEnsemble([net], preprocess={"other": abs}), "model0"),
        (lambda: SHMEnsemble([lambda x: {"a": x, "b": x}]).fit(x, labels), "`logits`"),
        (lambda: SHMEnsemble([Text(0)]).fit(text, labels), 'gate_features.*"auto"'),
        (lambda: SHMEnsemble([lambda x: x[:, :3]]).fit(ragged), 'gate_features.*"auto"'),
        (lambda: SHMEnsemble([net]).fit(x, x > 0), '"auto".*multilabel'),
        (lambda: SHMEnsemble([net]).fit(x, labels % 2), '"auto".*absent'),
        (lambda: SHMEnsemble([estimator]).fit(x, labels % 2), '"auto".*absent'),
        (lambda: SHMEnsemble([net]).fit(x, labels, groups=labels), '"auto"'),
        (lambda: SHMEnsemble([net]).fit(x, labels).predict_proba(x), '"auto"'),
        (lambda: SHMEnsemble([net], output_kinds={"model0": "score"}), '"auto"'),
        (lambda: SHMEnsemble([net], "linear"), '"auto"'),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plain_layer_refuses_a_large_gate_at_the_first_batch():
    calls = []

    def model(images):
        calls.append(len(images))
        return images.mean((2, 3))

    images, labels = torch.rand(60, 3, 16, 16), torch.arange(60) % 3
    ensemble = SHMEnsemble([model], SupportingHyperplaneLayer(max_memory=2**23))
    batches = list(zip(images.split(6), labels.split(6), strict=True))
    for loader in (batches * 20, iter(batches * 20), DataLoader([(images[0], 0)] * 1200, 6)):
        calls.clear()
        with pytest.raises(ValueError, match=r'gate_features.*"auto"'):
            ensemble.fit(loader)
        assert calls == [6]
    assert ensemble.fit(batches[:3]).is_fitted
