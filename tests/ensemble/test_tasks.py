"""task_key and adapt, against the head on outputs stacked by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from ensemble.pools import head_of, normal, quick
from helpers import close, network, through_safetensors
from sklearn.linear_model import LogisticRegression
from torch import nn

from shm_torch import SHMEnsemble


def sites(rows=120):
    """Each site favours one class, which no model knows."""
    x, ids = normal(rows, 3), torch.arange(rows) % 6
    return x, ids, (x + normal(rows, 3, seed=1) + 2 * torch.eye(3)[ids % 3]).argmax(1)


def as_dict(x, ids):
    return {"input": x, "site": ids}


def as_frame(x, ids):
    return pd.DataFrame(x.numpy(), columns=list("abc")).assign(site=np.asarray(ids))


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("form", [as_dict, as_frame])
def test_the_id_corrects_the_head_and_reaches_no_gate(form, text):
    x, ids, labels = sites()
    ids = [f"site {each}" for each in ids.tolist()] if text else ids
    head, data = head_of("auto").fit(x, x[:, None], labels, tasks=ids), form(x, ids)
    expected = head(x, x[:, None], tasks=ids)
    assert (expected - head(x, x[:, None])).abs().max() > 0.3
    ensemble = quick([nn.Identity()], task_key="site").fit(data, labels, batch_size=50)
    close(ensemble(data), expected)
    close(ensemble.predict_proba(data), expected.softmax(1))
    close(ensemble.explain(data).margin, expected)
    close(ensemble(form(x, ["new" if text else 99] * 120)), head(x, x[:, None]))
    with pytest.warns(UserWarning, match="no entry 'site'") as caught:
        found = ensemble.explain({"input": x} if form is as_dict else data[list("abc")]).margin
    assert len(caught) == 1
    close(found, head(x, x[:, None]))

    fresh = quick([nn.Identity()], task_key="site")
    fresh.load_state_dict(through_safetensors(ensemble.state_dict()))
    close(fresh(data), expected)
    with pytest.raises(ValueError, match="task_key"):
        quick([nn.Identity()]).load_state_dict(ensemble.state_dict())


def test_only_a_model_that_asks_gets_the_id():
    x, ids, labels = sites()
    seen = {}

    def whole(batch):
        seen["whole"] = list(batch.keys())
        return x

    def spread(**entries):
        seen["spread"] = list(entries)
        return x

    class Asking(nn.Module):
        def forward(self, input, site=None):
            seen["asking"] = site.tolist()
            return input

    quick([whole, spread, Asking()], task_key="site").fit(as_dict(x, ids), labels)
    assert seen == {"whole": ["input"], "spread": ["input"], "asking": ids.tolist()}
    seen.clear()
    frame = as_frame(x, ids)
    estimators = [LogisticRegression().fit(each, labels) for each in (frame, frame[list("abc")])]
    quick([Asking(), *estimators], gate_features=whole, task_key="site").fit(frame, labels)
    assert seen == {"whole": list("abc"), "asking": ids.tolist()}


def test_pixels_have_the_task_of_their_image():
    images, ids = normal(12, 3, 4, 4), torch.arange(12) % 3
    labels = (images + normal(12, 3, 4, 4, seed=1) + 2 * torch.eye(3)[ids, :, None, None]).argmax(1)
    ensemble = quick([nn.Identity()], task_key="site").fit(as_dict(images, ids), labels)
    gain = ensemble(as_dict(images, ids)) - ensemble(as_dict(images, [None] * 12))
    close(gain.mean((2, 3)).argmax(1), ids)


def test_adapt_is_the_heads_for_each_task():
    x, ids, labels = sites()
    names = np.array(list("abc"))
    ensemble = quick([nn.Identity()], task_key="site").fit(as_dict(x, ids), names[labels])
    new = torch.tensor([70, 80, 70, 70, 80, 90, 70])
    weight = 1.0 + torch.arange(7)
    adapted = ensemble.adapt(as_dict(x[:7], new), names[labels[:7]], weight)
    asked = torch.tensor([80, 2, 70, 99, 80, 90])
    found = adapted(as_dict(x[20:26], asked))
    for row, task in enumerate(asked):
        query, own = x[20 + row][None], (new == task).nonzero()[:, 0]
        expected = ensemble(as_dict(query, task[None]))
        if len(own):
            expected = ensemble.head.adapt(x[own], x[own, None], labels[own], weight[own])(
                query, query[:, None]
            )
        close(found[row], expected[0], 1e-6)
    with pytest.raises(ValueError, match="do not name theirs"):
        adapted({"input": x})
    twin, query = pickle.loads(pickle.dumps(adapted)), as_dict(x[20:26], asked)
    close(twin.predict_proba([query]), found.softmax(1))
    close(twin.explain(query).margin, found, 1e-6)


def test_adapt_without_ids_is_one_task_and_trains_a_base_model():
    x, _, labels = sites()
    ensemble = quick({"net": network("cpu", 3, 3), "same": nn.Identity()}).fit(x, labels)
    assert (ensemble.adapt(x[:9], labels[:9] * 0)(x) - ensemble(x))[:, 0].mean() > 0.05
    close(ensemble.adapt(x[:0], labels[:0])(x), ensemble(x))
    support = (x[:4] / 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda rows: ensemble.adapt(rows, labels[:4])(x[9:11]), support)
    ensemble.unfreeze("net").adapt(x[:9], labels[:9])(x[9:]).square().sum().backward()
    assert ensemble.base_models["net"][0].weight.grad.abs().sum() > 0


def test_bad_ids_leave_the_fit():
    x, ids, labels = sites()
    ensemble = quick([nn.Identity()], task_key="site").fit(as_dict(x, ids), labels)
    before = ensemble(as_dict(x, ids))
    for call, message in [
        (lambda: ensemble.fit(as_dict(x, ids / 2), labels), "'site'"),
        (lambda: ensemble.fit(as_dict(x, [None, *ids[1:].tolist()]), labels), "gap"),
        (lambda: ensemble.fit(as_dict(x, ids[:9]), labels), "9 rows"),
        (lambda: ensemble.fit(x, labels), "no entry 'site'"),
        (lambda: ensemble(as_dict(x, ids[:9])), "each of the 120 rows"),
        (lambda: ensemble.adapt(as_dict(x, ids), labels + 1), "not among the classes"),
        (lambda: SHMEnsemble([abs], task_key="site"), '"auto"'),
        (lambda: SHMEnsemble([abs]).fit(x, labels).adapt(x, labels), '"auto"'),
        (lambda: quick([abs]).adapt(x, labels), "not fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    close(ensemble(as_dict(x, ids)), before, 0)
