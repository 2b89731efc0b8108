"""Predicting on many texts: the time beside a hand-written loop, the memory, and the saved fit."""

import argparse
import io
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pretrained
import torch
from timing import peak_growth
from transformers import AutoModelForSequenceClassification, AutoTokenizer, pipeline

from shm_torch import SHMEnsemble

BATCH = 32
FIT_ROWS = 100


def mixed_texts(count: int) -> list[str]:
    """Real sentences. One text in twenty joins eight of them, as a long review would."""
    sentences = list(pretrained.texts().text)
    starts = np.arange(count) % (len(sentences) - 8)
    return [" ".join(sentences[n : n + (8 if n % 20 == 0 else 1)]) for n in starts]


@torch.inference_mode()
def by_hand(texts: list[str], model: Any, tokenizer: Any, words: Any) -> torch.Tensor:
    """The mean of the two models. The texts are sorted by length, so that little is padding."""
    order = np.argsort([len(text) for text in texts])
    found = torch.empty(len(texts), 2)
    for rows in np.array_split(order, range(BATCH, len(texts), BATCH)):
        batch = [texts[row] for row in rows]
        tokens = tokenizer(batch, padding=True, truncation=True, return_tensors="pt")
        found[rows] = model(**tokens).logits.softmax(1)
    return (found + torch.from_numpy(words.predict_proba(texts))) / 2


def seconds(call: Callable[[list[str]], Any], texts: list[str]) -> float:
    start = time.perf_counter()
    call(texts)
    return time.perf_counter() - start


def megabytes(state: dict[str, torch.Tensor]) -> float:
    torch.save(state, buffer := io.BytesIO())
    return buffer.tell() / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--texts", type=int, default=2000)
    parser.add_argument("--pipeline", action="store_true", help="pass DistilBERT as a pipeline")
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    model = AutoModelForSequenceClassification.from_pretrained(pretrained.SENTIMENT).eval()
    tokenizer = AutoTokenizer.from_pretrained(pretrained.SENTIMENT)
    words, _ = pretrained.text_regressions()
    models, steps = {"distilbert": model, "tfidf": words}, {"distilbert": tokenizer}
    if args.pipeline:
        models["distilbert"] = pipeline("text-classification", model, tokenizer=tokenizer)
        steps = {}
    rated = pretrained.texts()[-FIT_ROWS:]
    ensemble = SHMEnsemble(models, "auto", preprocess=steps).fit(list(rated.text), rated.label)

    texts, ours = mixed_texts(args.texts), []
    few = peak_growth(lambda: ensemble.predict(texts[: len(texts) // 10]))
    many = peak_growth(lambda: ours.append(seconds(ensemble.predict, texts)))
    theirs = seconds(lambda texts: by_hand(texts, model, tokenizer, words), texts)
    fit, whole = megabytes(ensemble.fit_state_dict()), megabytes(ensemble.state_dict())

    print("| Measure | Ours | Beside | Its figure | Ratio |\n" + "| --- " * 5 + "|")
    for measure, figure, peer, other, unit in [
        (f"`predict` on {len(texts):,} texts", ours[0], "A loop, sorted by length", theirs, "s"),
        ("Its peak memory", 1e3 * many, "A tenth of the texts", 1e3 * few, "MB"),
        ("`fit_state_dict()`", fit, "`state_dict()`", whole, "MB"),
    ]:
        print(f"| {measure} | {figure:.3g} {unit} | {peer} | {other:.3g} {unit} ", end="")
        print(f"| {figure / other:.3g}x |")


if __name__ == "__main__":
    main()
