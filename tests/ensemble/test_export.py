"""Exported ensembles agree with the eager ones, at other batch sizes too."""

import pytest
import torch
from ensemble.pools import HEADS, Text, head_of, normal, points, sentences
from helpers import close, network
from torch import nn

from shm_torch import SHMEnsemble

pytestmark = pytest.mark.filterwarnings("ignore:While compiling, we found certain side effects")


def small(head, columns, features):
    x, labels = points(max(columns, 2))
    models = {name: network("cpu", 3, 4, columns, seed=len(name)) for name in ("a", "bb")}
    forms = {"module": network("cpu", 3, 2).float(), "function": lambda x: x.diff().sin()}
    ensemble = SHMEnsemble(models, head_of(head), gate_features=forms.get(features, features))
    return ensemble.float().fit(x.float(), labels), x.float()


def text(head):
    ids, mask, labels = sentences()
    batch = {"input_ids": ids, "attention_mask": mask}
    ensemble = SHMEnsemble({"a": Text(0), "b": Text(1)}, head_of(head), gate_features="a.embed")
    return ensemble.float().fit(batch, labels), batch


def large_images():
    images = normal(40, 3, 45, 40).float()
    model = nn.Sequential(nn.AvgPool2d(40), nn.Flatten())
    return SHMEnsemble([model], head_of("auto")).fit(images, model(images).argmax(1)), images


def pixels():
    images = normal(12, 3, 6, 5).float()
    models = [nn.Identity(), nn.AvgPool2d(3, 1, 1)]
    return SHMEnsemble(models, head_of("auto")).fit(images, images.argmax(1)), images


def case(make, *arguments):
    name = "-".join(map(str, [make.__name__, *arguments]))
    quick = name == "small-auto-3-a.1"
    return pytest.param(make, arguments, id=name, marks=() if quick else pytest.mark.slow)


# An export takes seconds, so each head meets each number of columns and each form of gate once.
GATES = [(1, None), (2, "module"), (3, "function"), (3, "a.1")]
CASES = [
    *(case(small, head, *gate) for head in HEADS for gate in GATES),
    *(case(text, head) for head in HEADS),
    case(large_images),
    case(pixels),
]


def first(x, rows):
    return {key: value[:rows] for key, value in x.items()} if isinstance(x, dict) else x[:rows]


def any_batch_size(x):
    rows = {0: torch.export.Dim("rows")}
    return {"x": dict.fromkeys(x, rows) if isinstance(x, dict) else rows}


@pytest.mark.parametrize(("make", "arguments"), CASES)
def test_strict_export(make, arguments):
    ensemble, x = make(*arguments)
    if isinstance(ensemble.gate_features, str) and torch.__version__ < "2.7":
        pytest.skip("this torch cannot strictly export a model whose layer is listened to")
    shapes = any_batch_size(x)
    program = torch.export.export(ensemble, (first(x, 5),), dynamic_shapes=shapes, strict=True)
    for size in (1, 11):
        close(program.module()(first(x, size)), ensemble(first(x, size)), 1e-5)
    assert not any("forward" in vars(module) for module in ensemble.modules())


@pytest.mark.parametrize("rows", [2, 3])
def test_an_example_with_as_many_rows_as_models_or_classes(rows):
    ensemble, x = small("auto", 3, None)
    program = torch.export.export(ensemble, (x[:rows],), dynamic_shapes=any_batch_size(x))
    for size in (2, 3, 11):
        close(program.module()(x[:size]), ensemble(x[:size]), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "arguments"), CASES)
def test_onnx(make, arguments, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    (ensemble, x), path = make(*arguments), str(tmp_path / "ensemble.onnx")
    options = {"kwargs": {"x": first(x, 5)}, "dynamic_shapes": any_batch_size(x), "dynamo": True}
    torch.onnx.export(ensemble.eval(), (), path, **options)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for size in (1, 11):
        query = first(x, size)
        values = query.values() if isinstance(query, dict) else [query]
        feed = {i.name: v.numpy() for i, v in zip(session.get_inputs(), values, strict=True)}
        close(session.run(None, feed)[0], ensemble(query), 1e-4)
