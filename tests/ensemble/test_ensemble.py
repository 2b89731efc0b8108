import copy

import numpy as np
import pytest
import torch
from helpers import close, like, make_data, network, numpy
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble, SupportingHyperplaneLayer


def rows(device, classes=2, count=90):
    x, y, _ = make_data(device, rows=count)
    return x, (x[:, :classes] + 0.5 * y[:, :1]).argmax(1)


def test_every_kind_of_output_is_on_one_scale(device):
    x, labels = rows(device)
    model = LogisticRegression().fit(numpy(x), numpy(labels))

    def logit(x):
        return x @ like(x, model.coef_[0]) + model.intercept_[0]

    def two(x):
        return torch.stack([x[:, 0], x[:, 0] + logit(x)], 1)

    y = like(x, 2 * model.predict_proba(numpy(x))[:, 1:] - 1)
    expected = SupportingHyperplaneLayer().fit(x, y, labels)(x, y)
    for base in [
        model,
        logit,
        two,
        lambda x: logit(x)[:, None].sigmoid(),
        lambda x: two(x).softmax(1),
        lambda x: two(x).log_softmax(1),
        lambda x: model.predict_proba(numpy(x)),
    ]:
        for form in (labels, 2 * labels - 1, labels > 0):
            close(SHMEnsemble([base]).fit(x, form)(x), expected)


def test_multiclass_is_one_task_for_each_class(device):
    x, labels = rows(device, 3)
    names = np.array(["ant", "bee", "cat"])[numpy(labels)]
    net, ridge = network(device, 3, 3), RidgeClassifier().fit(numpy(x), names)
    ensemble = SHMEnsemble({"net": net, "ridge": ridge}).fit(x, names)
    scores = torch.stack([net(x), like(x, ridge.decision_function(numpy(x)))], -1)
    y = 2 * scores.softmax(1)[:, 1] - 1
    close(ensemble(x)[:, 1], SupportingHyperplaneLayer().fit(x, y, labels == 1)(x, y))
    assert (ensemble.predict(x) == names).mean() > 0.9
    explanation = ensemble.explain(x)
    assert explanation.names == ["net", "ridge"] and explanation.weights.shape == (90, 3, 2)
    close(explanation.margin, ensemble(x))
    close(ensemble.solve(x, names)(x), ensemble(x))


def test_bases_stay_frozen_until_unfrozen(device):
    x, labels = rows(device)
    norm = nn.BatchNorm1d(4, device=device, dtype=torch.float64)
    frozen = nn.Sequential(network(device, 3, 4), norm, nn.Dropout(), network(device, 4, 1))
    other, before = network(device, 3, 2), copy.deepcopy(frozen.state_dict())
    ensemble = SHMEnsemble({"frozen": frozen, "other": other}).train().fit(x, labels)
    frozen.train()
    close(ensemble(x), ensemble(x), 0)
    ensemble(x).sum().backward()
    assert all(p.grad is None for p in ensemble.base_models.parameters())

    ensemble.unfreeze("other").train().solve(x[:50], labels[:50])(x[50:]).sum().backward()
    assert other.training and all(p.grad.abs().sum() > 0 for p in other.parameters())
    assert not frozen.training and all(p.grad is None for p in frozen.parameters())
    assert all(torch.equal(value, before[key]) for key, value in frozen.state_dict().items())


def test_loaders_and_chunks_give_the_same_fit(device, capsys):
    x, labels = rows(device, 3)
    weight, sizes = like(x, np.linspace(0.5, 2, 90)), []
    gate = network(device, 3, 2)
    gate.register_forward_hook(lambda _, inputs, output: sizes.append(len(output)))
    ensemble = SHMEnsemble([network(device, 3, 3)], SupportingHyperplaneLayer(gate=gate))
    ensemble.fit(x, labels, weight, batch_size=32)
    assert sizes == [32, 32, 26] and capsys.readouterr() == ("", "")
    expected = ensemble(x)
    close(ensemble.solve(x, labels, weight)(x), expected)
    loader = DataLoader(TensorDataset(x, labels, weight), 20, generator=torch.Generator())
    with torch.device("cpu"):  # a DataLoader makes its seed on the default device
        ensemble.fit(loader, verbose=True)
    close(ensemble(x), expected)
    assert "5/5" in capsys.readouterr().err


def test_gating_through_a_base_models_features(device):
    x, labels = rows(device)
    images = x[:, None, None]
    base = nn.Sequential(nn.Flatten(), network(device, 3, 5), network(device, 5, 2))
    tapped = SHMEnsemble({"cnn": base}, gate_features="cnn.1").fit(images, labels)
    called = SHMEnsemble({"cnn": base}, gate_features=lambda x: base[:2](x)).fit(images, labels)
    close(tapped(images), called(images))
    assert tapped.head.W.shape == (6, 1) and not base[1]._forward_hooks


def test_sequences_gate_through_an_embedding(device):
    tokens = torch.tensor(np.random.default_rng(0).integers(0, 9, (60, 4)), device=device)
    labels, gate = tokens[:, 0] > 4, nn.EmbeddingBag(9, 3, device=device)
    ensemble = SHMEnsemble([lambda t: t[:, 0] - 4.5], SupportingHyperplaneLayer(gate=gate))
    assert torch.equal(ensemble.fit(tokens, labels).predict(tokens), labels)


def test_a_logit_that_looked_like_a_probability(device):
    x, labels = rows(device)
    x[:, 0] = x[:, 0].sigmoid()
    bases = {"small": lambda x: x[:, 0]}
    with pytest.raises(ValueError, match=r"output_kinds=\{'small': 'logit'\}"):
        SHMEnsemble(bases).fit(x, labels)(x + 3)
    assert (
        SHMEnsemble(bases, output_kinds={"small": "logit"}).fit(x, labels)(x + 3).isfinite().all()
    )


def test_clear_errors(device):
    x, labels = rows(device, 3)
    good = {"net": network(device, 3, 3)}
    for call, message in [
        (lambda: SHMEnsemble([]), "empty"),
        (lambda: SHMEnsemble([3]), "must be a module"),
        (lambda: SHMEnsemble(good, gate_features="net.7"), "net.0"),
        (lambda: SHMEnsemble(good, output_kinds={"net": "odds"}), "output_kinds"),
        (lambda: SHMEnsemble(good).unfreeze("other"), "not among"),
        (lambda: SHMEnsemble(good)(x), "not fitted"),
        (lambda: SHMEnsemble(good).fit(x), "as many labels"),
        (lambda: SHMEnsemble(good).fit([x]), "Each batch"),
        (lambda: SHMEnsemble(good).fit(x, labels * 0), "only one class"),
        (lambda: SHMEnsemble(good).fit(x, labels / 7), "one class for each row"),
        (lambda: SHMEnsemble(good).fit(x, labels > 0), r"'net' returned shape \(90, 3\)"),
        (lambda: SHMEnsemble({"log": torch.log}).fit(x, labels), "'log' returned NaN"),
        (lambda: SHMEnsemble(good).fit(x, labels).primal_loss(x, labels + 1), "fitted classes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
