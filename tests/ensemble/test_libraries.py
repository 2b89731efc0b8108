"""The ensemble with transformers and Lightning themselves, offline."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from ensemble.pools import HEADS, head_of, points, quick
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
        tokenizer_object=tokenizer,
        pad_token="[PAD]",
        model_max_length=64,
        model_input_names=["input_ids", "attention_mask"],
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


def test_an_entry_that_the_model_ignores_does_not_gate(library, given):
    models, tokenizers, texts, labels = library
    batch = dict(tokenizers["words"](texts, padding=True, return_tensors="pt"))
    quick([models["words"]]).fit(batch | {"stars": labels + 0.5}, labels)
    assert given.x is None


@pytest.mark.parametrize("as_pipeline", [False, True])
def test_texts_in_dicts_and_frames(transformers, library, given, as_pipeline):
    models, tokenizers, texts, labels = library
    model, tokenizer = models["words"].eval(), tokenizers["words"]
    ensemble = quick({"m": model}, preprocess={"m": tokenizer})
    if as_pipeline:
        ensemble = quick([transformers.pipeline("text-classification", model, tokenizer=tokenizer)])
    others = texts[::-1]
    for x, arguments in [
        (texts, [texts]),
        ({"sentence": texts, "stars": labels + 0.5}, [texts]),
        ({"id": others, "text": texts}, [texts]),
        (pd.DataFrame({"review": texts}), [texts]),
        ({"text": texts, "text_pair": others}, [texts, others]),
        (list(zip(texts, others, strict=True)), [texts, others]),
        ((texts, others), [texts, others]),
    ]:
        ensemble.fit(x, labels)
        expected = model(**tokenizer(*arguments, padding=True, return_tensors="pt")).logits
        close(given.scores[:, 0], expected, 1e-6)
        assert given.x is None
    with pytest.raises(ValueError, match=r"not clear which.*'text_pair'"):
        ensemble.fit({"premise": texts, "hypothesis": others}, labels)


def test_zero_shot_pipelines(transformers, library, given):
    models, tokenizers, texts, labels = library
    model, names = copy.deepcopy(models["words"]).eval(), ["plot", "good", "film"]
    model.config.label2id = {"contradiction": 0, "neutral": 1, "entailment": 2}

    def build(**options):
        options |= {"tokenizer": tokenizers["words"], "hypothesis_template": "very {}"}
        return transformers.pipeline("zero-shot-classification", model, **options)

    results = [dict(zip(r["labels"], r["scores"], strict=True)) for r in build()(texts, names)]
    expected = torch.tensor([[row[name] for name in names] for row in results])
    chosen = {"zero": dict(enumerate(names))}
    for pipeline, options in [
        (build(candidate_labels=names), {}),
        (build(), {"class_columns": chosen}),
    ]:
        quick({"zero": pipeline}, **options).fit(texts, labels)
        close(given.scores[:, 0], expected, 1e-5)
    ensemble, fresh = quick([build()]).fit(texts, np.array(names)[labels]), quick([build()])
    close(given.scores[:, 0], expected[:, [names.index(name) for name in ensemble.classes]], 1e-5)
    fresh.load_state_dict(ensemble.state_dict())
    close(fresh(texts[:3]), ensemble(texts[:3]))
    with pytest.raises(ValueError, match="candidate_labels"):
        quick([build()]).fit(texts, labels)
    tagger = transformers.BertForTokenClassification(model.config)
    with pytest.raises(ValueError, match="Pass its model"):
        quick([transformers.pipeline("ner", tagger, tokenizer=tokenizers["words"])]).fit(
            texts, labels
        )


@pytest.mark.parametrize("as_pipeline", [False, True])
@pytest.mark.parametrize(
    "fault", ["left", "another pad id", "no pad id", "no pad token", "no mask"]
)
def test_a_text_scores_the_same_in_any_batch(transformers, library, given, fault, as_pipeline):
    _, tokenizers, texts, labels = library
    tokenizer = copy.deepcopy(tokenizers["words"])
    sizes = {"vocab_size": 32, "num_labels": 3, "initializer_range": 0.5, "pad_token_id": 0}
    sizes |= {"hidden_size": 8, "num_hidden_layers": 1}
    if fault == "no mask":
        model = transformers.FNetForSequenceClassification(transformers.FNetConfig(**sizes))
        tokenizer.model_input_names = ["input_ids"]
    else:
        config = transformers.GPT2Config(n_head=1, **sizes)
        config.pad_token_id = {"another pad id": 1, "no pad id": None}.get(fault, 0)
        model = transformers.GPT2ForSequenceClassification(config)
    tokenizer.padding_side = "left" if fault == "left" else "right"
    tokenizer.pad_token = None if fault == "no pad token" else tokenizer.pad_token
    inputs = [tokenizer(text, return_tensors="pt", return_token_type_ids=False) for text in texts]
    tokenizer.model_input_names = list(inputs[0])
    if as_pipeline:
        ensemble = quick([transformers.pipeline("text-classification", model, tokenizer=tokenizer)])
    else:
        layer = f"m.{model.base_model_prefix}" if fault != "no mask" else None
        ensemble = quick({"m": model}, preprocess={"m": tokenizer}, gate_features=layer)
    ensemble.fit(texts, labels)
    close(given.scores[:, 0], torch.cat([model.eval()(**each).logits for each in inputs]), 1e-5)
    close(ensemble(texts[:1]), ensemble(texts)[:1], 1e-4)


def test_a_pipelines_own_options_hold(transformers, library, given):
    models, tokenizers, texts, labels = library
    model, sizes = copy.deepcopy(models["words"]).eval(), []
    options = {"truncation": "only_first", "max_length": 8, "batch_size": 4, "top_k": None}
    pipeline = transformers.pipeline(
        "text-classification",
        model,
        tokenizer=tokenizers["words"],
        function_to_apply="sigmoid",
        **options,
    )
    pairs = [(text, "good bad fine film plot very") for text in texts]
    results = pipeline([{"text": first, "text_pair": second} for first, second in pairs])
    own = [[e["score"] for e in sorted(row, key=lambda e: e["label"])] for row in results]
    model.register_forward_hook(lambda _, __, output: sizes.append(len(output.logits)))
    quick([pipeline]).fit(pairs, labels)
    close(given.scores[:, 0].sigmoid(), own, 1e-6)
    assert max(sizes) == 4
    noise = 0.01 * np.random.default_rng(0).normal(size=np.shape(own))
    SHMEnsemble([pipeline], "regression").fit(pairs, own + noise)
    close(given.scores[:, 0], own, 1e-6)


def test_threads_share_a_tokenizer(transformers, library):
    models, tokenizers, texts, labels = library
    model, tokenizer = models["words"].eval(), tokenizers["words"]
    pipeline = transformers.pipeline(
        "text-classification", model, tokenizer=tokenizer, max_length=3
    )
    ensemble = quick({"a": model, "b": pipeline}, preprocess={"a": tokenizer}).fit(texts, labels)
    expected = ensemble.predict_proba(texts[:8])
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(ensemble.predict_proba, [texts[:8]] * 100):
            close(found, expected)


def test_images_through_a_processor_and_a_pipeline(transformers, given):
    from PIL import Image

    rng, labels = np.random.default_rng(0), torch.arange(40) % 3
    images = [Image.fromarray(rng.integers(0, 255, (9, 7 + i % 3, 3), np.uint8)) for i in range(40)]
    sizes = {"hidden_size": 12, "intermediate_size": 8, "num_hidden_layers": 1}
    names = dict(enumerate(["crane", "owl", "crane"]))  # as in ImageNet, a name may repeat
    config = transformers.ViTConfig(image_size=8, patch_size=4, id2label=names, **sizes)
    model = transformers.ViTForImageClassification(config).eval()
    processor = transformers.ViTImageProcessor(size={"height": 8, "width": 8})
    pipeline = transformers.pipeline("image-classification", model, image_processor=processor)
    expected = model(**processor(images, return_tensors="pt")).logits
    for x in (images, {"img": images, "file": ["name"] * 40, "id": labels.flip(0)}):
        quick({"a": model, "b": pipeline}, preprocess={"a": processor}).fit(x, labels)
        close(given.scores, torch.stack([expected, expected], 1), 1e-5)


def test_clips_of_unequal_length_are_heard_without_padding(transformers, given):
    rng, labels = np.random.default_rng(0), torch.arange(24) % 2
    clips = [rng.normal(size=200 + 50 * (index % 3)).astype(np.float32) for index in range(24)]
    sizes = {"hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 8}
    layers = {"conv_dim": [4], "conv_stride": [20], "conv_kernel": [20], "num_hidden_layers": 1}
    config = transformers.Wav2Vec2Config(initializer_range=0.5, **sizes, **layers)
    model = transformers.Wav2Vec2ForSequenceClassification(config).eval()
    extractor = transformers.Wav2Vec2FeatureExtractor()
    pipeline = transformers.pipeline("audio-classification", model, feature_extractor=extractor)
    inputs = [extractor(clip, sampling_rate=16000, return_tensors="pt") for clip in clips]
    expected = torch.cat([model(**each).logits for each in inputs])
    features = torch.cat([model.wav2vec2(**each).last_hidden_state.mean(1) for each in inputs])

    options = {"preprocess": {"a": extractor}, "gate_features": "a.wav2vec2"}
    ensemble = quick({"a": model, "b": pipeline}, **options)
    for x in (clips, [{"array": clip, "sampling_rate": 16000} for clip in clips]):
        ensemble.fit(x, labels)
        close(given.scores, torch.stack([expected, expected], 1), 1e-4)
        close(given.x, features, 1e-4)
        close(ensemble.predict_proba(x[::3]), ensemble.predict_proba(x)[::3], 1e-4)
    with pytest.raises(ValueError, match="16000 Hz"):
        ensemble([{"array": clips[0], "sampling_rate": 8000}])


@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_the_trainer_keeps_every_row_of_a_wrapped_ensemble(transformers, library, tmp_path):
    pytest.importorskip("accelerate")
    models, tokenizers, texts, labels = library
    tokenizer = tokenizers["words"]
    rows = [dict(tokenizer(text), labels=int(y)) for text, y in zip(texts, labels, strict=True)]
    whole = tokenizer(texts, padding=True, return_tensors="pt")
    ensemble = SHMEnsemble(models, "auto").fit(whole, labels)
    before = ensemble(whole)

    class WithLoss(nn.Module):
        def __init__(self):
            super().__init__()
            self.ensemble = ensemble

        def forward(self, input_ids, attention_mask, labels):
            logits = self.ensemble(input_ids=input_ids, attention_mask=attention_mask)
            return {"loss": nn.functional.cross_entropy(logits, labels), "logits": logits}

    def trainer(model, **options):
        settings = transformers.TrainingArguments(
            tmp_path,
            num_train_epochs=1,
            use_cpu=True,
            label_names=["labels"],
            remove_unused_columns=False,
        )
        return transformers.Trainer(
            model, settings, processing_class=tokenizer, train_dataset=rows, **options
        )

    wrapped = trainer(WithLoss())
    wrapped.train()
    close(wrapped.predict(rows).predictions, ensemble(whole), 1e-6)
    assert (ensemble(whole) - before).abs().max() > 1e-5
    bare = trainer(
        ensemble, compute_loss_func=lambda logits, y, **_: nn.functional.cross_entropy(logits, y)
    )
    if int(transformers.__version__.split(".")[0]) >= 5:  # 4.50's call looks like any other
        with pytest.warns(UserWarning, match="drops"):
            bare.predict(rows)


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
