"""The ensemble under the "auto" head, against the head on outputs stacked by hand."""

import numpy as np
import pytest
import torch
from ensemble.pools import head_of, normal, points, quick
from helpers import close, network
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.multioutput import MultiOutputClassifier
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble, SHMHead


def test_auto_is_a_default_head_on_the_raw_outputs(device):
    x, labels = (part.to(device) for part in points())
    models = [network(device, 3, 3), lambda x: (2 * x).softmax(1)]
    scores = torch.stack([model(x) for model in models], 1)
    head, ensemble = SHMHead().fit(x, scores, labels), SHMEnsemble(models, "auto").fit(x, labels)
    close(ensemble(x), head(x, scores))
    close(ensemble.predict_proba(x), head(x, scores).softmax(1))
    close(ensemble.predict(x), head(x, scores).argmax(1))
    explanation = ensemble.explain(x)
    assert explanation.names == ["model0", "model1"] and explanation.weights.shape == (90, 3, 2)
    close(explanation.margin, ensemble(x))


def test_two_classes_keep_the_shape_of_a_models_output():
    x, labels = points(2)
    model = LogisticRegression().fit(x, labels)

    def logit(x):
        return x[:, 1] - x[:, 0]

    def both(x):
        return x[:, :2]

    flat = quick([logit, model]).fit(x, labels)
    column = quick([lambda x: logit(x)[:, None], model]).fit(x, labels[:, None].float())
    close(column(x), flat(x)[:, None])
    close(column.explain(x).margin, column(x))
    close(column.predict(x), flat(x) > 0)
    close(flat.predict_proba(x), flat(x).sigmoid())
    assert quick([logit]).fit(x, labels > 0).predict(x).dtype == torch.bool
    assert quick([logit, model]).fit(x, 2 * labels - 1).classes == [-1, 1]

    expected = quick([both, both]).fit(x, labels).predict_proba(x)
    assert expected.shape == quick([model]).fit(x, labels)(x).shape == (90, 2)
    for one in (logit, lambda x: logit(x).sigmoid(), lambda x: logit(x).sigmoid().log()):
        close(quick([one, both]).fit(x, labels).predict_proba(x), expected, 1e-5)


def test_labels_land_on_their_column_when_a_class_is_absent():
    x, labels = points()
    names, seen = np.array(["ant", "bee", "cat"]), labels != 1
    text = names[labels]
    on_numbers, on_text = (LogisticRegression().fit(x, y) for y in (labels, text))
    expected = quick([lambda x: x, on_numbers]).fit(x[seen], labels[seen])
    assert expected.classes == [0, 1, 2] and (expected.predict(x) == 1).any()

    for model, classes in [(on_text, None), (on_numbers, names)]:
        ensemble = quick([lambda x: x, model]).fit(x[seen], text[seen], classes=classes)
        close(ensemble(x), expected(x))
        assert (ensemble.predict(x) == names[expected.predict(x)]).all()
    backwards = quick([lambda x: x.flip(1), on_text]).fit(x[seen], text[seen], classes=names[::-1])
    close(backwards(x).flip(1), expected(x), 1e-5)
    with pytest.raises(ValueError, match=r"classes=\[...\]"):
        quick([lambda x: x]).fit(x[seen], text[seen])


@pytest.mark.filterwarnings("error")
def test_labels_in_another_order_than_the_columns_are_noticed():
    x, labels = points()
    names = np.array(["low", "middle", "high"])
    for rows, wrong in [(labels >= 0, names[labels]), (labels < 2, labels + 1)]:
        with pytest.warns(UserWarning, match="another order"):
            quick([lambda x: x]).fit(x[rows], wrong[rows])
    quick([lambda x: x]).fit(x, names[labels], classes=names)
    quick([lambda x: x]).fit(x, np.sort(names)[labels])


def test_an_estimator_that_knows_only_some_classes():
    x, labels = points()
    partial = LogisticRegression().fit(x[labels > 0], labels[labels > 0])

    def padded(x):
        return nn.functional.pad(torch.tensor(partial.predict_proba(x)), (1, 0))

    expected = quick([lambda x: x, padded]).fit(x, labels)(x)
    close(quick([lambda x: x, partial]).fit(x, labels)(x), expected)
    ridge = RidgeClassifier().fit(x, labels)
    by_hand = {"ridge": lambda x: ridge.decision_function(x)}
    expected = quick(by_hand, output_kinds={"ridge": "score"}).fit(x, labels)(x)
    close(quick([ridge]).fit(x, labels)(x), expected)


def test_multilabel():
    x, _ = points()
    targets = (x + normal(90, 3, seed=2) > 0).double()
    model = MultiOutputClassifier(LogisticRegression()).fit(x, targets)
    ensemble = quick([lambda x: x, model]).fit(x, targets, batch_size=40)
    by_hand = torch.tensor(np.stack(model.predict_proba(x), 1)[..., 1])
    scores = torch.stack([x, by_hand], 1)
    expected = head_of("auto").fit(x, scores, targets)(x, scores)
    close(ensemble(x), expected)
    close(ensemble.predict_proba(x), expected.sigmoid())
    close(ensemble.predict(x), expected > 0)
    targets[0] = -100
    close(quick([lambda x: x]).fit(x, targets)(x), quick([lambda x: x]).fit(x[1:], targets[1:])(x))
    with pytest.warns(UserWarning, match="argmax"):
        quick([lambda x: x]).fit(x, nn.functional.one_hot(x.argmax(1)))


def test_groups_and_splits_follow_their_rows_past_ignored_ones(given):
    x, labels = points()
    labels[:10] = -100
    groups = np.array(list("abc")).repeat(30)
    ensemble = quick([lambda x: x])
    ensemble.fit(DataLoader(TensorDataset(x, labels), 32), groups=groups)
    assert list(given.groups) == list(groups[10:])
    close(given.labels, labels[10:])
    quick([lambda batch: batch["x"]]).fit([{"x": x, "labels": labels, "groups": groups[::-1]}])
    assert list(given.groups) == list(groups[::-1][10:])

    ensemble.fit(x, labels, splits=iter([(np.arange(50), torch.arange(50, 90))]))
    ((train, test),) = given.splits
    assert list(train) == list(range(40)) and list(test) == list(range(40, 80))
    with pytest.raises(ValueError, match="shuffle=False"):
        ensemble.fit(DataLoader(TensorDataset(x, labels), 32, shuffle=True), groups=groups)


def pixels():
    images = normal(12, 3, 5, 4)
    return images, (images + 0.5 * normal(12, 3, 5, 4, seed=1)).argmax(1)


def test_pixels_are_rows_and_an_image_is_a_group(given):
    images, labels = pixels()
    labels[:, 0] = 255
    models = [lambda x: x, lambda x: {"out": x.roll(1, 3).softmax(1)}]
    ensemble = quick(models, ignore_index=255).fit(
        images, labels, torch.arange(1, 13), batch_size=5
    )
    close(given.scores[:, 0], images[:, :, 1:].permute(0, 2, 3, 1).flatten(0, 2))
    close(given.x[:, :3], given.scores[:, 0])
    close(given.labels, labels[:, 1:].flatten())
    close(given.groups, np.arange(12).repeat(16))
    close(given.weight, given.groups + 1)

    logits = ensemble(images)
    close(logits[:, :, 1:].movedim(1, -1).flatten(0, 2), ensemble.head(given.x, given.scores))
    close(ensemble.predict_proba(images), logits.softmax(1))
    close(ensemble.predict(images), logits.argmax(1))
    close(ensemble.explain(images).margin, logits)
    assert ensemble(normal(2, 3, 7, 9)).shape == (2, 3, 7, 9)
    with pytest.raises(ValueError, match="ignore_index"):
        quick(models).fit(images, labels.where(labels != 2, 255))


def test_many_pixels_are_sampled_evenly_whatever_the_batches(given):
    images, labels = pixels()
    samples = []
    for size in (12, 1):
        quick([lambda x: x]).fit(images, labels, max_positions=120, batch_size=size)
        samples.append(given.scores)
    close(*samples, 0)
    assert len(given.labels) == 120 and 45 < (given.groups < 6).sum() < 75
    truth = dict(zip(images[:, 0].flatten().tolist(), labels.flatten().tolist(), strict=True))
    assert [truth[value] for value in given.scores[:, 0, 0].tolist()] == given.labels.tolist()


@pytest.mark.parametrize(
    ("model", "target", "predicted"),
    [
        (lambda x: x[:, :1], lambda x: x[:, 0] > 0, (12, 5, 4)),
        (lambda x: x[:, :1], lambda x: (x[:, :1] > 0).float(), (12, 5, 4)),
        (lambda x: x[:, 0], lambda x: x[:, 0] > 0, (12, 5, 4)),
        (lambda x: x, lambda x: x.argmax(1, keepdim=True), (12, 5, 4)),
        (lambda x: x, lambda x: x > 0, (12, 3, 5, 4)),
        (lambda x: x[..., 0], lambda x: x[..., 0].argmax(1), (12, 5)),
        (lambda x: x[:, 0], lambda x: x[:, 0].argmax(2), (12, 5)),
    ],
    ids=["channel", "channels", "bare", "kept", "multilabel", "signal", "tokens"],
)
def test_layouts_of_positions(model, target, predicted):
    images, _ = pixels()
    ensemble = quick([model]).fit(images, target(images))
    assert ensemble(images).shape == model(images).shape
    close(ensemble.explain(images).margin, ensemble(images))
    found = ensemble.predict(images)
    assert found.shape == predicted
    assert (found == target(images).reshape(predicted)).double().mean() > 0.85


@pytest.mark.parametrize("in_dict", [False, True])
def test_logits_smaller_than_the_mask_are_enlarged(in_dict):
    def enlarge(x, size):
        return nn.functional.interpolate(x, size, mode="bilinear")

    def image(x):
        return x["image"] if in_dict else x

    def coarse(x):
        return nn.functional.avg_pool2d(image(x), 4)

    def by_hand(x):
        return enlarge(coarse(x), image(x).shape[2:])

    images, other = enlarge(normal(8, 3, 3, 2), (12, 8)), normal(2, 3, 20, 16)
    x, other = ({"image": each} if in_dict else each for each in (images, other))
    ours, expected = (quick([m, image]).fit(x, images.argmax(1)) for m in (coarse, by_hand))
    close(ours(other), expected(other))
    assert quick([coarse]).fit(x, images.argmax(1)).predict(other).shape == (2, 20, 16)
    unsized = quick([lambda rows: coarse(x)[list(map(int, rows))]])
    assert unsized.fit(list("01234567"), images.argmax(1))(["3"]).shape == (1, 3, 12, 8)


def test_tokens_in_batches_of_unequal_length(given):
    table, rng = nn.Embedding.from_pretrained(normal(20, 3)), np.random.default_rng(0)
    batches = []
    for length in (3, 8, 5):  # the first has as many tokens as there are classes
        ids = torch.from_numpy(rng.integers(0, 20, (10, length)))
        labels = table(ids).argmax(2)
        labels[:, 0] = -100
        batches.append({"input": ids, "labels": labels})
    ensemble = quick({"table": table}).fit(batches)
    assert given.x is None and len(given.labels) == 130
    assert (ensemble.predict(batches[1]) == batches[1]["labels"])[:, 1:].double().mean() > 0.9
    quick({"table": table}, gate_features="table").fit(batches)
    close(given.x, given.scores[:, 0])
    with pytest.raises(ValueError, match=r"\(\(a, b\), labels\)"):
        quick([table]).fit([(ids, torch.ones_like(ids), labels.abs())])
    with pytest.raises(ValueError, match="for batch in loader"):
        ensemble(batches)


def test_solve_keeps_no_state_and_refuses_to_hide_a_missing_gradient():
    x, labels = points()
    ensemble = quick({"net": network("cpu", 3, 3)})
    answer = ensemble.solve(x, labels)
    assert not ensemble.is_fitted and not ensemble.head.is_fitted
    close(answer(x), ensemble.fit(x, labels)(x))
    assert torch.autograd.gradcheck(answer, x[:2].clone().requires_grad_())
    with pytest.raises(ValueError, match="head=None"):
        ensemble.unfreeze("net").solve(x, labels)


def test_clear_errors_leave_the_fit():
    x, labels = points()
    ensemble = quick({"net": lambda x: x}).fit(x, labels)
    before, partly = ensemble(x), (x > 0).long()
    partly[-1, 0] = -100
    for call, message in [
        (lambda: ensemble.primal_loss(x, labels), "cross_entropy"),
        (lambda: ensemble.fit(x, labels + 5 * (x[:, 0] > 0)), "column numbers 0 to 2"),
        (lambda: ensemble.fit(x, x[:, 0]), "argmax"),
        (lambda: ensemble.fit(x, x.softmax(1)), "argmax"),
        (lambda: ensemble.fit(x, x[:, :2] > 0), r"\(N, K\) of 0/1"),
        (lambda: ensemble.fit(x, partly, batch_size=50), "only some"),
        (lambda: ensemble.fit(x, labels * 0 - 100), "no rows"),
        (lambda: ensemble.fit([]), "no rows"),
        (lambda: ensemble.fit(x, labels, groups=labels[:5]), "90 rows"),
        (lambda: ensemble.fit(x, labels, splits=[([0], [90])]), "90 rows"),
        (lambda: ensemble.fit(x, labels, classes=[0, 1]), "3 classes"),
        (lambda: ensemble.fit(x.log(), labels), "'net' has a NaN"),
        (lambda: ensemble(x[0]), r"x\[None\]"),
        (lambda: ensemble(x[:, :2]), r"rows like \(3,\)"),
        (lambda: ensemble(TensorDataset(x)), "DataLoader"),
        (lambda: quick([lambda x: x, lambda x: x[:, :2]]).fit(x, labels), "numbers of classes"),
        (lambda: quick([lambda x: x]).predict_proba(x), "not fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    close(ensemble(x), before, 0)
