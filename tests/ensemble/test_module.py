"""The ensemble behaves as any module does, under either head."""

import copy
import pickle

import numpy as np
import pytest
import torch
from ensemble.pools import HEADS, Pair, head_of, normal, points
from helpers import close, network, through_safetensors, through_torch
from torch import nn

from shm_torch import SHMEnsemble

pytestmark = pytest.mark.parametrize("head", HEADS)


def build(head, seed=0, dtype=torch.float64, **options):
    models = {
        name: network("cpu", 3, 4, 3, seed=seed + len(name), dtype=dtype) for name in ("a", "bb")
    }
    return SHMEnsemble(models, head_of(head), **options)


def test_a_state_holds_the_form_of_the_input_and_the_preprocessors(head):
    x, labels = points()
    x = [x[:, :1], x[:, 1:]]

    def make(seed):
        models = {"pair": Pair(), "net": network("cpu", 3, 3, seed=seed)}
        return SHMEnsemble(models, head_of(head), preprocess={"net": Pair()})

    ensemble = make(0)
    ensemble.preprocess["net"].net[0].bias += 1
    ensemble.fit(x, ["abc"[label] for label in labels])
    twins = [copy.deepcopy(ensemble), pickle.loads(pickle.dumps(ensemble)), make(1), make(2)]
    twins[2].load_state_dict(through_torch(ensemble.state_dict()))
    twins[3].load_state_dict(through_safetensors(ensemble.state_dict()))
    for twin in twins:
        close(twin(x), ensemble(x), 0)
        assert twin.is_fitted and twin.classes == ["a", "b", "c"]
    twins[3].load_state_dict(make(0).state_dict())
    assert not twins[3].is_fitted


def test_a_refused_state_changes_nothing(head):
    x, labels = points()
    ensemble = build(head).fit(x, labels)
    before, state = ensemble(x), build(head, 5).fit(x, labels + 1).state_dict()
    (other,) = set(HEADS) - {head}
    for refused in [
        build(other, 5).fit(x, labels + 1).state_dict(),
        build(head, 5, gate_features="a.0").fit(x, labels + 1).state_dict(),
        state | {"base_models.a.0.bias": torch.zeros(9)},
        {key: value for key, value in state.items() if key != "_extra_state"},
    ]:
        with pytest.raises(RuntimeError):
            ensemble.load_state_dict(refused)
        close(ensemble(x), before, 0)
        assert ensemble.classes == [0, 1, 2]


def test_partial_loads_keep_the_fit(head):
    x, labels = points()
    ensemble, other = build(head).fit(x, labels), build(head, 5).fit(x, labels + 1)
    bases = {k: v for k, v in other.state_dict().items() if k.startswith("base_models.a.")}
    result = ensemble.load_state_dict(bases, strict=False)
    assert "_extra_state" in result.missing_keys and not result.unexpected_keys
    close(ensemble.base_models["a"](x), other.base_models["a"](x), 0)
    assert ensemble.classes == [0, 1, 2] and ensemble.is_fitted

    fresh = build(head, 5)
    rest = {k: v for k, v in other.state_dict().items() if not k.startswith("base_models.")}
    fresh.load_state_dict(rest, strict=False)
    close(fresh.predict(x), other.predict(x), 0)


def test_assign_fills_an_ensemble_on_the_meta_device(head):
    x, labels = points()
    ensemble, empty = build(head).fit(x, labels), build(head, 5).to("meta")
    empty.load_state_dict(ensemble.state_dict(), assign=True)
    close(empty(x), ensemble(x), 0)
    assert not any(p.requires_grad for p in empty.base_models.parameters())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_cast_does_not_damage_the_fit(head, dtype):
    x, labels = points()
    functions = SHMEnsemble([lambda x: x, lambda x: x.roll(1, 0)], head_of(head)).fit(x, labels)
    close(copy.deepcopy(functions).to(dtype)(x), functions(x), 0)
    ensemble = build(head, dtype=torch.float32).fit(x.float(), labels)
    close(copy.deepcopy(ensemble).to(dtype)(x.to(dtype)), ensemble(x.float()), 0.15)


def test_an_optimiser_built_before_the_fit_trains_the_head_or_warns(head, recwarn):
    x, labels = points()
    ensemble = build(head)
    optimiser = torch.optim.Adam(ensemble.parameters(), 0.1)
    before = ensemble.fit(x, labels)(x)
    nn.functional.cross_entropy(ensemble(x), labels).backward()
    optimiser.step()
    if head == "auto":
        assert (ensemble(x) - before).abs().max() > 0.01 and not recwarn
    else:
        assert "optimi" in str(recwarn.pop().message)


def test_requires_grad_survives_a_fit(head):
    x, labels = points()
    assert not build(head).requires_grad_(False).fit(x, labels)(x).requires_grad
    assert build(head).fit(x, labels)(x).requires_grad


@pytest.mark.parametrize("features", [None, "a.1"])
def test_vmap_and_gradients_of_the_input(head, features):
    x, labels = points()
    ensemble = build(head, gate_features=features).fit(x, labels)
    close(torch.vmap(ensemble)(x.unflatten(0, (9, 10))).flatten(0, 1), ensemble(x))
    query = normal(2, 3, seed=3).requires_grad_()
    assert torch.autograd.gradcheck(ensemble, query, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(ensemble, query)


def test_predictions_run_no_dropout_after_unfreeze(head):
    x, labels = points()
    ensemble = SHMEnsemble({"net": nn.Dropout(0.5)}, head_of(head)).fit(x, labels)
    expected = ensemble(x)
    ensemble.unfreeze("net")
    close(ensemble.predict(x), expected.argmax(1))
    close(ensemble.explain(x, batch_size=40).margin, expected)
    assert ensemble.training and (ensemble(x) - expected).abs().max() > 0.1


def test_the_fit_is_saved_without_frozen_weights(head):
    x, labels = points()
    ensemble = build(head, gate_features=network("cpu", 3, 2)).fit(x, labels)
    for tuned in ([], ["a"]):
        ensemble.unfreeze(*tuned)
        for parameter in (each for each in ensemble.parameters() if each.requires_grad):
            parameter.data += 0.1
        state = ensemble.fit_state_dict()
        assert {key.split(".")[1] for key in state if "base_models" in key} == set(tuned)
        for route in (through_torch, through_safetensors):  # the second saves what was loaded
            fresh = build(head, gate_features=network("cpu", 3, 2))
            fresh.load_state_dict(route(state))
            close(fresh(x), ensemble(x), 0)
            state = fresh.fit_state_dict()


def test_an_ensemble_is_a_base_model_that_loads_its_own_fit(head):
    x, labels = points()
    names = np.array(["c", "a", "b"])[labels]

    def outer(inner):
        return SHMEnsemble({"inner": inner, "same": lambda x: x[:, [1, 2, 0]]}, head_of(head))

    inner = SHMEnsemble([nn.Identity()], head_of("auto")).fit(x, names, classes=["c", "a", "b"])
    ensemble = outer(inner).fit(x, names, **({"classes": list("abc")} if head == "auto" else {}))
    close(ensemble(x), outer(lambda x: inner(x)[:, [1, 2, 0]]).fit(x, names)(x), 1e-6)
    fresh = outer(SHMEnsemble([nn.Identity()], "auto"))
    fresh.load_state_dict(through_safetensors(ensemble.state_dict()))
    close(fresh(x), ensemble(x), 0)


def test_an_entry_that_an_inner_ensemble_ignores_does_not_gate(head):
    x, labels = points()
    batch = {"input": x, "stars": labels + 0.5}
    inner = SHMEnsemble([nn.Identity()], head_of("auto")).fit(batch, labels)
    ensemble = SHMEnsemble([inner], head_of(head)).fit(batch, labels)
    close(ensemble({"input": x}), ensemble(batch), 0)


def test_a_base_model_may_take_its_shapes_from_a_load(head):
    class Resizing(nn.Module):
        def __init__(self, size):
            super().__init__()
            self.register_buffer("scale", torch.full((size,), float(size)))

        def forward(self, x):
            return x * self.scale

        def _load_from_state_dict(self, state, prefix, *rest):
            self.scale.resize_(state[prefix + "scale"].shape)
            super()._load_from_state_dict(state, prefix, *rest)

    x, labels = points()
    ensemble, fresh = (SHMEnsemble([nn.Sequential(Resizing(n))], head_of(head)) for n in (3, 1))
    fresh.load_state_dict(ensemble.fit(x, labels).state_dict())
    close(fresh(x), ensemble(x), 0)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["compiled", "compiled in place", "exported", "program"])
def test_compiled_and_exported_base_models(head, way):
    x, labels = points()
    batch = {"input": x, "spare": x.flip(0)}
    model, original = (network("cpu", 3, 4, 3).requires_grad_(False).eval() for _ in range(2))
    path = "m.0" if "compiled" in way else None
    if way == "compiled":
        model = torch.compile(model, backend="eager")
    elif way == "compiled in place":
        model.compile(backend="eager")
    else:
        given = ((x,), {}) if way == "program" else ((), {"input": x})
        model = torch.export.export(model, *given, dynamic_shapes=[{0: torch.export.Dim("rows")}])
        model = model.module() if way == "exported" else model
    if path:
        model(x)  # so that it is compiled before anything listens to it
    ours, expected = (
        SHMEnsemble({"m": each}, head_of(head), gate_features=path).train().fit(batch, labels)
        for each in (model, original)
    )
    close(ours.eval()(batch), expected(batch))
    close(ours.fit(x, labels)(x), expected(batch))


@pytest.mark.slow
def test_an_ensemble_that_a_layer_gates_compiles_to_one_graph(head):
    x, labels = points()
    ensemble = build(head, gate_features="a.1").fit(x, labels)
    compiled = torch.compile(ensemble, backend="eager", fullgraph=True)
    for rows in (x, x.flip(0)):
        close(compiled(rows), ensemble(rows))
    close(copy.deepcopy(ensemble)(x), ensemble(x))


def test_a_fit_under_inference_mode_can_be_trained(head):
    x, labels = points()
    ensemble = build(head)
    with torch.inference_mode():
        ensemble.fit(x, labels)
    ensemble.unfreeze("a")(x).square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in ensemble.base_models["a"].parameters())
