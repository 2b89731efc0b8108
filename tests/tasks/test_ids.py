"""Which ids a head takes, and that they are saved and exported with their corrections."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from clients import clients, new_head
from safetensors.torch import load_file, save_file
from torch.optim.swa_utils import AveragedModel

from shm_torch.head.tasks import task_codes

FORMS = {
    "list": lambda ids: ids.tolist(),
    "int32": lambda ids: ids.astype("i4") - 10,
    "huge": lambda ids: torch.from_numpy(ids) + 2**62,
    "unsigned": lambda ids: ids.astype("u8") + np.uint64(2**63 + 1),
    "text": lambda ids: [f"Malmö {each:02}" for each in ids],
    "text array": lambda ids: np.char.zfill(ids.astype(str), 2),
    "categorical": lambda ids: pd.Series([f"{each:02}" for each in ids], dtype="category"),
    "nullable": lambda ids: pd.Series(ids, dtype="Int64"),
    "polars": lambda ids: pl.Series([f"{each:02}" for each in ids]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_id_gives_the_same_fit(fitted, form):
    head, rows = fitted("binary")
    ids = FORMS[form](np.array(rows.tasks.tolist()))
    ids = ids.to(rows.x.device) if torch.is_tensor(ids) else ids
    again = new_head("binary").fit(*rows[:3], tasks=ids)
    assert torch.equal(again(*rows[:2], ids), head(*rows[:2], rows.tasks))
    assert task_codes(ids).tolist() == rows.tasks.tolist()


@pytest.mark.parametrize("name", [lambda task: 3 * task, str], ids=["integers", "text"])
def test_an_unknown_id_or_none_gets_the_shared_planes(name):
    rows = clients("binary", [20] * 30)
    head = new_head("binary").fit(*rows[:3], tasks=[name(task) for task in rows.tasks.tolist()])
    x, scores = rows.x[:5], rows.scores[:5]
    ids = [name(0), name(29), name(-1), name(30), None]
    assert (head(x, scores, ids) == head(x, scores)).tolist() == [False, False, True, True, True]
    assert torch.equal(head(x, scores, [None] * 5), head(x, scores))
    assert head(x[:0], scores[:0], []).shape == (0,)
    if name is not str:
        assert torch.equal(head(x, scores, [1, 2, 4, 85, 86]), head(x, scores))
    with pytest.raises(ValueError, match="same type as in the fit"):
        head(x, scores, [0] * 5 if name is str else ["0"] * 5)


BAD = {
    "None": ([*["a"] * 599, None], "gap .None. at row 599"),
    "NaN among text": ([*["a"] * 599, float("nan")], "gap .nan. at row 599"),
    "NA": (pd.Series([1] * 599 + [None], dtype="Int64"), "gap .* at row 599"),
    "floats": (np.ones(600), "only integers or only text"),
    "float tensor": (torch.ones(600), "only integers or only text"),
    "mixed": ([1, "1"] * 300, "int and str"),
    "dates": (np.arange(600).astype("datetime64[ns]"), "datetime64"),
    "too large": ([2**70] * 600, "beyond 64 bits"),
    "too few": ([1] * 599, "one id for each row"),
    "one": ("a", "one id for each row"),
    "a column": (np.ones((600, 1), int), "one id for each row"),
}


@pytest.mark.parametrize("fault", BAD)
def test_bad_ids_are_refused_and_the_fit_stays(fitted, fault):
    head, rows = fitted("binary")
    ids, message = BAD[fault]
    before = head(*rows[:2], rows.tasks)
    with pytest.raises(ValueError, match=message):
        head.fit(*rows[:3], tasks=ids)
    assert torch.equal(head(*rows[:2], rows.tasks), before)
    if fault not in ("None", "NA", "one"):
        with pytest.raises(ValueError, match=message):
            head(*rows[:2], ids)


def test_a_fit_without_tasks_forgets_them(fitted):
    head, rows = fitted("binary")
    head = copy.deepcopy(head).fit(*rows[:3])
    with pytest.raises(ValueError, match="fitted without tasks"):
        head(*rows[:2], rows.tasks)
    assert not [name for name in head.state_dict() if "task" in name]


@pytest.mark.parametrize("kind", ["classes", "number"])
@pytest.mark.parametrize("form", ["huge", "text"])
def test_ids_and_corrections_are_saved(kind, form, tmp_path):
    rows = clients(kind, [20] * 15)
    ids = FORMS[form](rows.tasks.numpy())
    head = new_head(kind).fit(*rows[:3], tasks=ids)
    torch.save(head.state_dict(), tmp_path / "head.pt")
    save_file(head.state_dict(), tmp_path / "head.safetensors")
    averaged = AveragedModel(head, use_buffers=True)
    for _ in range(3):
        averaged.update_parameters(head)
    twins = [new_head(kind), new_head(kind), pickle.loads(pickle.dumps(head)), averaged.module]
    twins[0].load_state_dict(torch.load(tmp_path / "head.pt", weights_only=True))
    twins[1].load_state_dict(load_file(tmp_path / "head.safetensors"))

    expected = head(*rows[:2], ids)
    assert not torch.equal(expected, head(*rows[:2]))
    for twin in [*twins, copy.deepcopy(head).half()]:
        assert torch.equal(twin(*rows[:2], ids), expected) and twin.report() == head.report()
        assert torch.equal(twin.adapt(*rows[:3]).coefficients, head.adapt(*rows[:3]).coefficients)


def test_vmap_over_ids(fitted):
    head, rows = fitted("classes")
    batch = rows.stacked(30)
    mapped = torch.vmap(head)(batch.x, batch.scores, batch.tasks)
    torch.testing.assert_close(mapped.flatten(0, 1), head(*rows[:2], rows.tasks))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "number"])
def test_export_and_onnx_with_integer_ids(kind):
    import onnxruntime

    rows = clients(kind, [20] * 15)
    x, scores, ids = rows.x.float(), rows.scores.float(), 2**60 + 3 * rows.tasks
    head = new_head(kind).fit(x, scores, rows.labels, tasks=ids).eval()
    shapes = [{0: torch.export.Dim("rows")}] * 3
    example = x[:5], scores[:5], ids[:5]
    program = torch.export.export(head, example, dynamic_shapes=shapes, strict=True)
    model = torch.onnx.export(program, example, dynamo=True, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())

    inputs = x, scores, ids + torch.arange(300) % 2  # every other id is unknown
    expected = head(*inputs).detach()
    feed = {
        each.name: part.numpy() for each, part in zip(session.get_inputs(), inputs, strict=True)
    }
    torch.testing.assert_close(program.module()(*inputs), expected)
    torch.testing.assert_close(
        torch.tensor(session.run(None, feed)[0]), expected, atol=1e-4, rtol=1e-4
    )
