"""Stack a tuned DistilBERT, a lexicon and two logistic regressions on rated tweets and reviews.

Run it with `scripts/run text`. It downloads two models, 360 MB in all, from the Hugging Face hub.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sentence_transformers import SentenceTransformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from transformers import pipeline
from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer

from shm_torch import SHMEnsemble

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--rows", type=int, default=1500)
args = parser.parse_args()

rated = pd.read_csv(Path(__file__).parent / "data/rated_texts.csv", nrows=args.rows)
# The stack needs texts that the regressions have not trained on.
base, held_out, test = (rated[start::3] for start in range(3))

sentiment = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
minilm = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device=args.device)
analyser = SentimentIntensityAnalyzer()


def lexicon(texts):
    """VADER's rating, from -1 to 1, as the probability of the second class."""
    return np.array([(1 + analyser.polarity_scores(text)["compound"]) / 2 for text in texts])


words = make_pipeline(TfidfVectorizer(), LogisticRegression(C=10))
models = {
    "distilbert": pipeline("text-classification", sentiment, device=args.device),
    "lexicon": lexicon,
    "tfidf": words.fit(list(base.text), base.label),
    "minilm": LogisticRegression(C=10).fit(minilm.encode(list(base.text)), base.label),
}

ensemble = SHMEnsemble(models, "auto", preprocess={"minilm": minilm}, gate_features=minilm)
ensemble.fit(list(held_out.text), list(held_out.label))
print(ensemble.report())

probabilities = ensemble.predict_proba(list(test.text)).detach().cpu().numpy()
accuracy = np.mean(np.array(ensemble.classes)[probabilities.argmax(1)] == test.label)
loss = log_loss(test.label, probabilities)
print(f"\nOn {len(test)} new texts: accuracy {accuracy:.1%}, log loss {loss:.3f}")
