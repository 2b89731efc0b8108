"""Pools of pretrained models from the Hugging Face hub, on real texts and images.

The texts are Hutto and Gilbert's four rated corpora (VADER, ICWSM 2014). SST-2, on which DistilBERT
was tuned, comes from the same film reviews, so one pool leaves those out. The images are
Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research, 2017).
"""

import csv
import subprocess
import sys
import tarfile
from collections.abc import Callable
from functools import cache as remember
from pathlib import Path
from typing import Any

import networks
import numpy as np
import pandas as pd
import torch
from datasets import CACHE, Rows, cache
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from torch import Tensor, nn

POOLS = ["text", "text without films", "images"]
DRAWS = 3  # each deals the unseen rows anew: half to fit a combiner on, and half to test it
BASE_ROWS, UNSEEN_ROWS = 1600, 4000  # the logistic regressions train on the first

SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
EMBEDDER = "sentence-transformers/all-MiniLM-L6-v2"
FILMS = "movieReviewSnippets"
CORPORA = ["tweets", "amazonReviewSnippets", FILMS, "nytEditorialSnippets"]

# Each backbone, and the side that the 28-pixel images are enlarged to.
BACKBONES = {
    "resnet": ("microsoft/resnet-50", 64),
    "vit": ("google/vit-base-patch16-224", 64),
    "dinov2": ("facebook/dinov2-small", 84),
}


@remember
def texts() -> pd.DataFrame:
    """As many texts of each corpus, shuffled, with a mean rating of at least 0.5 either way."""
    archive = CACHE / "vaderSentiment-3.3.2.tar.gz"
    if not archive.exists():  # the wheel lacks the corpora
        download = ["download", "--quiet", "--no-deps", "--no-binary", "vaderSentiment"]
        command = [sys.executable, "-m", "pip", *download, "--dest", CACHE, "vaderSentiment==3.3.2"]
        subprocess.run(command, check=True)
    inner = "vaderSentiment-3.3.2/additional_resources/hutto_ICWSM_2014.tar.gz"
    with tarfile.open(archive) as source, tarfile.open(fileobj=source.extractfile(inner)) as files:
        tables = [
            pd.read_table(
                files.extractfile(f"hutto_ICWSM_2014/{corpus}_GroundTruth.txt"),
                names=["id", "rating", "text"],
                quoting=csv.QUOTE_NONE,
            ).assign(corpus=corpus)
            for corpus in CORPORA
        ]
    rated = pd.concat(tables).dropna().drop_duplicates("text").query("abs(rating) >= 0.5")
    each = (BASE_ROWS + UNSEEN_ROWS) // len(CORPORA)
    chosen = rated.groupby("corpus").sample(each, random_state=0).sample(frac=1, random_state=0)
    return chosen.assign(label=(chosen.rating > 0).astype(int)).reset_index(drop=True)


@cache
def _embedded(sentences: list[str]) -> np.ndarray:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(EMBEDDER, device="cpu").encode(sentences)


@cache
def _positive(sentences: list[str]) -> np.ndarray:
    """DistilBERT's probability that each sentence is positive."""
    from transformers import pipeline

    order = np.argsort([len(sentence) for sentence in sentences])  # for less padding
    classify = pipeline("text-classification", SENTIMENT, device="cpu", batch_size=32)
    answers = classify([sentences[index] for index in order], truncation=True)
    found = [a["score"] if a["label"] == "POSITIVE" else 1 - a["score"] for a in answers]
    return np.array(found)[order.argsort()]


class Lexicon:
    """VADER's rating, from -1 to 1, as the probabilities of two classes."""

    def __init__(self) -> None:
        from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

        self.analyser = SentimentIntensityAnalyzer()

    def __call__(self, sentences: list[str]) -> np.ndarray:
        rating = np.array([self.analyser.polarity_scores(each)["compound"] for each in sentences])
        return np.column_stack([1 - rating, 1 + rating]) / 2


@remember
def text_regressions() -> tuple[Any, Any]:
    """Logistic regressions on TF-IDF and on MiniLM's embedding."""
    base = texts()[:BASE_ROWS]
    words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True)
    on_words = make_pipeline(words, LogisticRegression(C=10)).fit(list(base.text), base.label)
    return on_words, LogisticRegression(C=3).fit(_embedded(list(base.text)), base.label)


def text_models() -> dict[str, Callable[[list[str]], Any]]:
    """The text pool itself, to be timed."""
    from sentence_transformers import SentenceTransformer
    from transformers import pipeline

    embed = SentenceTransformer(EMBEDDER, device="cpu").encode
    classify = pipeline("text-classification", SENTIMENT, device="cpu", batch_size=32)
    on_words, on_embedding = text_regressions()
    return {
        "lexicon": Lexicon(),
        "distilbert": lambda sentences: classify(sorted(sentences, key=len)),
        "tfidf": on_words.predict_proba,
        "minilm": lambda sentences: on_embedding.predict_proba(embed(sentences)),
    }


@remember
def _unseen_texts() -> Rows:
    unseen = texts()[BASE_ROWS:]
    sentences = list(unseen.text)
    on_words, on_embedding = text_regressions()
    embedding, positive = _embedded(sentences), _positive(sentences)
    outputs = [
        Lexicon()(sentences),
        np.column_stack([1 - positive, positive]),
        on_words.predict_proba(sentences),
        on_embedding.predict_proba(embedding),
    ]
    return Rows(embedding, np.stack(outputs, 1), unseen.label.to_numpy())


class Backbone(nn.Module):
    """A pretrained model's vector for each grey image (N, 1, 28, 28)."""

    def __init__(self, name: str, side: int) -> None:
        from transformers import AutoModel

        super().__init__()
        self.model, self.side = AutoModel.from_pretrained(name).eval(), side

    def forward(self, images: Tensor) -> Tensor:
        pixels = nn.functional.interpolate(2 * images - 1, self.side, mode="bilinear")
        pixels = pixels.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)
        if self.model.config.model_type == "vit":  # its checkpoint has no pooler
            return self.model(pixels, interpolate_pos_encoding=True).last_hidden_state.mean(1)
        return self.model(pixels).pooler_output.flatten(1)


@remember
def images(folder: Path | None = None) -> tuple[Tensor, Tensor]:
    """Grey images (N, 1, 28, 28) and their classes."""
    count = BASE_ROWS + UNSEEN_ROWS
    pixels, labels = (networks.find_images(folder) / name for name in networks.FILES)
    grey = networks._read(pixels, 16).view(-1, 1, 28, 28)[:count] / 255
    return grey, networks._read(labels, 8).long()[:count]


@cache
def _features(name: str, side: int, grey: np.ndarray) -> np.ndarray:
    backbone = Backbone(name, side)
    with torch.no_grad():
        return torch.cat([*map(backbone, torch.tensor(grey).split(32))]).numpy()


def _probe(model: str, folder: Path | None) -> tuple[nn.Linear, Tensor]:
    """A logistic regression on a backbone's vectors, and the vectors of the unseen images."""
    grey, labels = images(folder)
    base, unseen = np.split(_features(*BACKBONES[model], grey.numpy()), [BASE_ROWS])
    mean, scale = base.mean(0), base.std(0).mean() * base.shape[1] ** 0.5
    fitted = LogisticRegression(C=30, max_iter=500).fit((base - mean) / scale, labels[:BASE_ROWS])
    weight = fitted.coef_ / scale
    probe = nn.Linear(*weight.T.shape).requires_grad_(False)
    probe.weight.copy_(torch.tensor(weight))
    probe.bias.copy_(torch.tensor(fitted.intercept_ - weight @ mean))
    return probe, torch.tensor(unseen)


def image_models(folder: Path | None = None) -> dict[str, nn.Module]:
    """The image pool itself: each backbone with its linear probe, giving probabilities."""
    return {
        model: nn.Sequential(Backbone(*backbone), _probe(model, folder)[0], nn.Softmax(1))
        for model, backbone in BACKBONES.items()
    }


@remember
def _unseen_images(folder: Path | None) -> Rows:
    grey, labels = (part[BASE_ROWS:] for part in images(folder))
    logits = [probe(vectors) for probe, vectors in (_probe(model, folder) for model in BACKBONES)]
    proba = torch.stack(logits, 1).double().softmax(2)
    return Rows(grey.flatten(1).numpy(), proba.numpy(), labels.numpy())


def row_numbers(pool: str, draw: int) -> list[np.ndarray]:
    """Which of the unseen rows a combiner is fitted on, and which it is tested on."""
    numbers = np.random.default_rng(draw).permutation(UNSEEN_ROWS)
    if pool == "text without films":
        numbers = numbers[texts().corpus.to_numpy()[BASE_ROWS + numbers] != FILMS]
    return np.array_split(numbers, 2)


def split(pool: str, draw: int, folder: Path | None = None) -> tuple[Rows, Rows]:
    """The rows to fit a combiner on, and the test rows. x is MiniLM's embedding, or the pixels."""
    rows = _unseen_images(folder) if pool == "images" else _unseen_texts()
    fit, test = (Rows(rows.x[n], rows.proba[n], rows.labels[n]) for n in row_numbers(pool, draw))
    return fit, test
