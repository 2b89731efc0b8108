"""The ensemble with transformers and Lightning themselves, offline."""

import numpy as np
import pytest
import torch
from ensemble.pools import HEADS, head_of, points
from helpers import close, network
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble

pytestmark = pytest.mark.slow  # importing either library takes several seconds
WORDS = ["good", "bad", "fine", "film", "plot", "very"]


@pytest.fixture(scope="module")
def transformers():
    return pytest.importorskip("transformers")


def make_tokenizer(transformers, pieces, pattern):
    from tokenizers import Regex, Tokenizer, models, pre_tokenizers

    vocabulary = {piece: index for index, piece in enumerate(["[PAD]", "[UNK]", *pieces])}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, "[UNK]"))
    tokenizer.pre_tokenizer = pre_tokenizers.Split(Regex(pattern), "removed", invert=True)
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, pad_token="[PAD]", model_max_length=64
    )


@pytest.fixture(scope="module")
def library(transformers):
    """A BERT on words, a DistilBERT on letters, their tokenizers, and labelled texts."""
    rng = np.random.default_rng(0)
    texts = [" ".join(rng.choice(WORDS, rng.integers(2, 8))) for _ in range(90)]
    texts = list(dict.fromkeys(texts))  # whether the head finds a copy depends on its last bits
    labels = torch.tensor([WORDS.index(text.split()[0]) % 3 for text in texts])
    sizes = {"vocab_size": 32, "num_labels": 3, "initializer_range": 0.5}
    sizes |= {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        bert = transformers.BertConfig(intermediate_size=8, **sizes)
        distil = transformers.DistilBertConfig(hidden_dim=8, **sizes)
        models = {
            "words": transformers.BertForSequenceClassification(bert).double(),
            "letters": transformers.DistilBertForSequenceClassification(distil).double(),
        }
    tokenizers = {
        "words": make_tokenizer(transformers, WORDS, r"\w+"),
        "letters": make_tokenizer(transformers, sorted(set("".join(WORDS))), r"\w"),
    }
    return models, tokenizers, texts, labels


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("path", ["words.bert", "letters.distilbert"])
def test_two_models_with_a_tokenizer_each(library, head, path):
    models, tokenizers, texts, labels = library
    ensemble = SHMEnsemble(models, head_of(head), gate_features=path, preprocess=tokenizers)
    ensemble.fit(texts, labels, batch_size=16)

    def alone(name, text):
        """Without any padding."""
        encoded = tokenizers[name]([text], return_tensors="pt")
        ids, model = encoded["input_ids"], models[name]
        inner = model.base_model(ids)
        features = inner.pooler_output if name == "words" else inner.last_hidden_state.mean(1)
        return model(ids).logits, features

    logits, features = {}, {}
    for name in models:
        rows = [alone(name, text) for text in texts]
        logits[name], features[name] = (torch.cat(part) for part in zip(*rows, strict=True))
    saved = *logits.values(), features[path.split(".")[0]]
    direct = SHMEnsemble(
        [lambda x: x[0], lambda x: x[1]], head_of(head), gate_features=lambda x: x[2]
    )
    close(ensemble(texts), direct.fit(saved, labels)(saved), 1e-4)


def test_collated_batches_with_the_default_gate(transformers, library):
    models, tokenizers, texts, labels = library
    tokenizer = tokenizers["words"]
    rows = [dict(tokenizer(text), label=int(y)) for text, y in zip(texts, labels, strict=True)]
    loader = DataLoader(rows, 8, collate_fn=transformers.DataCollatorWithPadding(tokenizer))
    ensemble = SHMEnsemble(models, "auto").fit(loader)
    whole = tokenizer(texts, padding=True, return_tensors="pt")
    scores = torch.stack([model(**whole).logits for model in models.values()], 1)
    close(ensemble(loader), ensemble.head(None, scores), 1e-6)
    close(ensemble.predict_proba(whole), ensemble(loader).softmax(1), 1e-6)


def test_token_classification(transformers, library):
    models, tokenizers, texts, _ = library
    tagger = transformers.BertForTokenClassification(models["words"].config)
    rows = [dict(tokenizers["words"](text)) for text in texts]
    rows = [row | {"labels": [index % 3 for index in row["input_ids"]]} for row in rows]
    collate = transformers.DataCollatorForTokenClassification(tokenizers["words"])
    loader = DataLoader(rows, 8, collate_fn=collate)
    ensemble = SHMEnsemble({"tagger": tagger}, "auto", gate_features="tagger.bert").fit(loader)
    batch = next(iter(loader))
    real = batch["labels"] != -100
    ours, own = ensemble(batch), tagger(**batch).logits
    assert ours.shape == own.shape
    losses = [nn.functional.cross_entropy(z[real], batch["labels"][real]) for z in (ours, own)]
    assert losses[0] < losses[1]


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.filterwarnings("ignore:.*(num_workers|eval mode|exists and is not empty)")
def test_lightning_fits_saves_and_resumes(head, tmp_path):
    lightning = pytest.importorskip("lightning")
    x, labels = points()
    loader = DataLoader(TensorDataset(x, labels), 30)

    class Stack(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            models = [network("cpu", 3, 3, seed=seed) for seed in (0, 1)]
            self.ensemble = SHMEnsemble(models, head_of(head))

        def on_fit_start(self):
            if not self.ensemble.is_fitted:
                self.ensemble.fit(loader)

        def setup(self, stage):
            if head == "plain":  # its parameters must exist before the optimiser is built
                self.on_fit_start()

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.ensemble(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    def train(epochs, checkpoint=None):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(
            accelerator="cpu", max_epochs=epochs, enable_checkpointing=False, **quiet
        )
        trainer.fit(Stack(), loader, ckpt_path=checkpoint)
        return trainer

    halfway, path = train(1), tmp_path / "stack.ckpt"
    halfway.save_checkpoint(path)
    close(Stack.load_from_checkpoint(path).ensemble(x), halfway.model.ensemble(x), 0)
    straight, resumed = train(2).model.ensemble(x), train(2, path).model.ensemble(x)
    close(resumed, straight, 1e-10)
    assert (straight - halfway.model.ensemble(x)).abs().max() > 1e-3
