"""Real models, loaded by name, against their own libraries' results."""

import numpy as np
import pytest
import torch
from ensemble.pools import quick
from helpers import close, through_safetensors
from torch import nn
from torch.utils.data import DataLoader

from shm_torch import SHMEnsemble

pytestmark = pytest.mark.slow
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
PRAISE = ["lovely", "awful", "great", "boring", "a superb", "a very dull", "fine", "poor"]
TEXTS = [f"{word} {thing}" for thing in ("film", "book", "meal", "song") for word in PRAISE]
LIKED = ["positive", "negative"] * 16


@pytest.fixture(scope="module")
def encoder():
    library = pytest.importorskip("sentence_transformers")
    return library.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")


def test_a_pipeline_beside_a_probe_on_the_embedding_that_gates(encoder, given):
    transformers = pytest.importorskip("transformers")
    pipeline = transformers.pipeline("text-classification", SENTIMENT, device="cpu")
    probe, calls = nn.Linear(384, 2), []
    poles = encoder.encode(["bad", "good"], convert_to_tensor=True)
    probe.weight.data, probe.bias.data = 10 * poles.clone(), torch.zeros(2)

    def build():
        models = {"sst": pipeline, "probe": probe}
        return SHMEnsemble(models, "auto", gate_features=encoder, preprocess={"probe": encoder})

    hook = encoder[0].register_forward_hook(lambda *_: calls.append(1))
    ensemble = build().fit(TEXTS, LIKED)
    hook.remove()
    assert len(calls) == 1 and ensemble.classes == ["negative", "positive"]
    close(given.x, encoder.encode(TEXTS), 1e-5)
    close(given.scores[:, 0].softmax(1).amax(1), [row["score"] for row in pipeline(TEXTS)], 1e-5)
    new = ["wonderful", "dreadful " * 600, "I loved it"]
    assert ensemble.predict(new, batch_size=2).tolist() == ["positive", "negative", "positive"]
    assert "by name" in str(ensemble.report()) and "SentenceTransformer" in str(ensemble.report())

    state, fresh = ensemble.fit_state_dict(), build()
    assert sum(tensor.nbytes for tensor in state.values()) < 1e6
    fresh.load_state_dict(through_safetensors(state))
    close(fresh(TEXTS[:4]), ensemble(TEXTS[:4]), 0)

    frozen = ensemble.eval()(TEXTS[:4])
    tuned = ensemble.unfreeze("probe")(TEXTS[:4])
    close(tuned, frozen, 1e-3)
    tuned.square().sum().backward()
    assert next(encoder.parameters()).grad.abs().sum() > 0


def test_a_cross_encoder_on_pairs(given):
    library = pytest.importorskip("sentence_transformers")
    ranker = library.CrossEncoder("cross-encoder/ms-marco-MiniLM-L6-v2", device="cpu")
    facts = {"France": "Paris", "Italy": "Rome", "Japan": "Tokyo", "Peru": "Lima", "Cuba": "Havana"}
    pairs = [
        (f"capital of {a}", f"{facts[b]} is the capital of {b}.") for a in facts for b in facts
    ]
    labels = torch.eye(5).flatten().long()
    ranker.activation_fn = nn.Sigmoid()
    before = ranker.predict(pairs)
    ensemble = quick({"ranker": ranker}).fit(pairs, labels)
    close(ranker.predict(pairs), before, 0)
    close(given.scores[:, 0], ranker.predict(pairs, activation_fn=nn.Identity()), 1e-4)
    close(ensemble.predict(DataLoader(pairs, 2)), labels)
    frozen = ensemble.eval()(pairs)
    close(ensemble.unfreeze("ranker")(pairs), frozen, 1e-3)
    with pytest.raises(ValueError, match="pairs of texts"):
        ensemble(TEXTS)


def test_a_few_of_imagenets_classes(given):
    transformers = pytest.importorskip("transformers")
    from PIL import Image
    from sklearn.datasets import load_sample_image

    flower, temple = (load_sample_image(f"{name}.jpg") for name in ("flower", "china"))
    crops = [
        photo[shift:, 100 + shift : 520] for shift in range(0, 60, 12) for photo in (flower, temple)
    ]
    images, labels = list(map(Image.fromarray, crops)), [0, 1] * 5
    pipeline = transformers.pipeline("image-classification", "microsoft/resnet-50", device="cpu")
    chosen = {0: ["daisy", "pot, flowerpot"], 1: [698, 663, 832]}  # palace, monastery, stupa
    ensemble = quick({"resnet": pipeline}, class_columns={"resnet": chosen}).fit(images, labels)
    assert ensemble.predict(images[:4]).tolist() == labels[:4]
    scores = {row["label"]: row["score"] for row in pipeline(images[0], top_k=1000)}
    names = pipeline.model.config.id2label
    sums = np.array([sum(scores[names.get(c, c)] for c in columns) for columns in chosen.values()])
    close(given.scores[0, 0].softmax(0), sums / sums.sum(), 1e-4)
