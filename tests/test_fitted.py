"""A module that holds a fit behaves like any other: casts, partial loads, optimisers."""

import copy
import pickle
import warnings

import pytest
import torch
from helpers import close, make_data, make_layer, through_safetensors
from torch import nn

from shm_torch import SupportingHyperplaneLayer
from shm_torch.fitted import FittedModule


class LeastSquares(FittedModule):
    """The smallest subclass, with its parameter reserved."""

    _PARAMETERS = ("W",)

    def _saved_options(self):
        return {}

    def fit(self, x, y, d):
        self._store_fit({"W": torch.linalg.pinv(y) @ d, "mean": x.mean()}, {"rows": len(d)})
        return self

    def forward(self, x, y):
        return y @ self.W + self._fit_tensors()["mean"]


BOTH = pytest.mark.parametrize("build", [LeastSquares, SupportingHyperplaneLayer])


@pytest.fixture
def data():
    return make_data("cpu")


def step(module, optimiser, x, y):
    """Whether the step moved W."""
    before = module.W.detach().clone()
    module(x, y).square().sum().backward()
    optimiser.step()
    return not torch.equal(before, module.W)


@pytest.mark.parametrize(
    "cast",
    [nn.Module.half, nn.Module.bfloat16, nn.Module.float, lambda m: m.type(torch.float16)],
)
@pytest.mark.parametrize("kernel", ["poly", "rbf", "module"])
def test_no_cast_rounds_the_fit_or_what_it_was_fitted_under(data, cast, kernel):
    x, y, _ = data
    gamma = nn.Parameter(torch.tensor(0.3, dtype=torch.float64))
    layer = make_layer("cpu", kernel=kernel, C=torch.tensor(1e5), gamma=gamma).fit(*data)
    margins, loss = layer(x, y), layer.primal_loss(*data)
    loss.backward()
    cast(nn.Sequential(layer))
    close(layer(x, y), margins, 0)
    close(layer.primal_loss(*data), loss, 0)
    assert layer.W.grad.dtype == torch.float64 and layer.solution.status.dtype == torch.long


def test_a_gate_module_follows_a_cast(data):
    layer = make_layer("cpu", "module").fit(*data)
    expected = layer(*data[:2])
    margins = layer.bfloat16()(*(t.bfloat16() for t in data[:2]))
    assert margins.dtype == layer.gate[0].weight.dtype == torch.bfloat16
    close(margins.double(), expected, 0.05)


@BOTH
@pytest.mark.parametrize("fitted_first", [False, True])
def test_the_meta_device(data, build, fitted_first):
    source = build().fit(*data)
    state, expected = source.state_dict(), source(*data[:2])

    def on_meta():
        return (copy.deepcopy(source) if fitted_first else build()).to("meta")

    assigned, emptied = on_meta(), on_meta().to_empty(device="cpu")
    assigned.load_state_dict(copy.deepcopy(state), assign=True)
    emptied.load_state_dict(through_safetensors(dict(state)))
    for module in (assigned, emptied):
        close(module.to("cpu")(*data[:2]), expected, 0)
    assert source.to("meta")(*(t.to("meta") for t in data[:2])).shape == expected.shape


@BOTH
def test_assign_shares_memory_and_a_plain_load_does_not(data, build):
    for assign in (False, True):
        state, module = build().fit(*data).state_dict(), build()
        module.load_state_dict(state, assign=assign)
        assert (module.W.data_ptr() == state["W"].data_ptr()) == assign and module.W.requires_grad


@pytest.mark.parametrize("nested", [False, True])
def test_partial_loads(data, nested):
    layer, other = (make_layer("cpu", "module", seed=seed).fit(*data) for seed in (0, 1))
    parent, prefix = (nn.Sequential(layer), "0.") if nested else (layer, "")
    W = layer.W.clone()
    found = parent.load_state_dict(other.gate.state_dict(prefix=prefix + "gate."), strict=False)
    assert prefix + "W" in found.missing_keys and not found.unexpected_keys
    close(layer.gate[0].weight, other.gate[0].weight, 0)
    close(layer.W, W, 0)
    parent.load_state_dict({prefix + "W": 2 * W}, strict=False)
    close(layer.W, 2 * W, 0)
    with pytest.raises(RuntimeError, match="saved with shape"):
        parent.load_state_dict({prefix + "b": 0 * layer.b, prefix + "W": W[1:]}, strict=False)
    assert layer.b != 0


@BOTH
def test_a_strict_load_of_wrong_keys_changes_nothing(data, build):
    x, y, d = data
    module, state = build().fit(*data), build().fit(x, y, -d).state_dict()
    expected = module(x, y)
    for wrong in (state | {"more": x}, {"W": state["W"]}, {"_extra_state": state["_extra_state"]}):
        with pytest.raises(RuntimeError):
            module.load_state_dict(wrong)
        close(module(x, y), expected, 0)
    assert module.load_state_dict(state | {"more": x}, strict=False).unexpected_keys == ["more"]


@BOTH
def test_an_unfitted_state_and_the_facts(data, build):
    module, fresh = build().fit(*data), build()
    fresh.load_state_dict(module.state_dict())
    assert fresh.is_fitted and fresh._fit_facts == module._fit_facts
    module.load_state_dict(through_safetensors(build().state_dict()))
    assert not module.is_fitted and not list(module.buffers())
    assert not pickle.loads(pickle.dumps(module)).is_fitted


@BOTH
def test_freezing_survives_fits_of_any_shape(data, build):
    x, y, d = data
    before, after = build().requires_grad_(False), build().fit(*data)
    nn.Sequential(after).requires_grad_(False)
    for module in (before, after):
        for columns in (2, 1):
            assert not module.fit(x, y[:, :columns], d).W.requires_grad
        assert module.requires_grad_().fit(*data).W.requires_grad


@pytest.mark.parametrize("loading", [False, True])
def test_an_early_optimiser_trains_reserved_parameters(data, loading):
    module = LeastSquares()
    optimiser = torch.optim.Adam(module.parameters())
    optimiser.step()
    module.load_state_dict(LeastSquares().fit(*data).state_dict()) if loading else module.fit(*data)
    with warnings.catch_warnings(action="error"):
        assert step(module, optimiser, *data[:2])


def test_an_optimiser_that_misses_the_fit_is_reported_once(data):
    x, y, d = data
    layer = make_layer("cpu", "module")
    early = torch.optim.SGD(layer.parameters(), 0.01)
    assert layer.W is None and len(early.param_groups[0]["params"]) == 2
    with pytest.warns(UserWarning, match="No optimiser holds W, w0, b"):
        assert not step(layer.fit(*data), early, x, y)
    with warnings.catch_warnings(action="error"):
        step(layer, early, x, y)
    stale = torch.optim.SGD(layer.parameters(), 0.01)
    with pytest.warns(UserWarning, match="No optimiser holds W of"):
        step(layer.fit(x, y[:, :1], d), stale, x, y[:, :1])


def test_a_second_optimiser_or_a_frozen_head_is_no_fault(data):
    trained, frozen = (make_layer("cpu", "module").fit(*data) for _ in range(2))
    heads = torch.optim.SGD(trained.parameters(recurse=False), 0.01)
    frozen.requires_grad_(False).gate.requires_grad_()
    with warnings.catch_warnings(action="error"):
        for layer in (trained, frozen):
            assert not step(layer, torch.optim.SGD(layer.gate.parameters(), 0.01), *data[:2])
        assert step(trained, heads, *data[:2])


@BOTH
def test_an_interrupt_while_storing_leaves_one_whole_fit(data, build, monkeypatch):
    x, y, d = data
    module, original, calls = build().fit(*data), FittedModule._set_parameter, []

    def interrupted(self, *arguments):
        original(self, *arguments)
        calls.append(1)
        if len(calls) == 1:
            raise KeyboardInterrupt

    expected = build().fit(2 * x, y, -d)(x, y)
    monkeypatch.setattr(FittedModule, "_set_parameter", interrupted)
    with pytest.raises(KeyboardInterrupt):
        module.fit(2 * x, y, -d)
    close(module(x, y), expected, 0)


def test_a_fit_refuses_to_be_lost_in_a_parametrised_weight(data):
    layer = SupportingHyperplaneLayer().fit(*data)
    nn.utils.parametrize.register_parametrization(layer, "W", nn.Tanh())
    expected = layer(*data[:2])
    with pytest.raises(ValueError, match="W is computed"):
        layer.fit(*data[:2], -data[2])
    close(layer(*data[:2]), expected, 0)


def test_a_gates_own_hook_may_rename_its_keys(data):
    plain, normed = (make_layer("cpu", "module", seed=seed).fit(*data) for seed in (0, 1))
    nn.utils.parametrizations.weight_norm(normed.gate[0])
    state = plain.state_dict()
    weight = state.pop("gate.0.weight")
    older = {"gate.0.weight_v": weight, "gate.0.weight_g": weight.norm(dim=1, keepdim=True)}
    normed.load_state_dict(state | older)
    close(normed(*data[:2]), plain(*data[:2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "hook"), [(SupportingHyperplaneLayer, "setup"), (LeastSquares, "on_fit_start")]
)
def test_lightning_resumes_from_a_checkpoint(data, build, hook, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.head = build()

        def training_step(self, batch):
            return (self.head(*batch[:2]) - batch[2]).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    def fit_once(self, stage=None):
        if not self.head.is_fitted:
            self.head.fit(*data)

    setattr(Model, hook, fit_once)

    def train(epochs, checkpoint=None):
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        model, trainer = Model(), lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
        trainer.fit(model, torch.utils.data.DataLoader([data], None), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return model.head.W

    straight, halfway = train(4), train(2)
    assert not torch.equal(straight, halfway)
    close(train(4, tmp_path / "last.ckpt"), straight, 1e-12)
    close(Model.load_from_checkpoint(tmp_path / "last.ckpt").head.W, straight, 1e-12)
