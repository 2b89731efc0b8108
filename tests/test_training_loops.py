"""The promises of docs/training.md, against loops and means that are written out here."""

import copy
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import ROOT, close, run_python, through_safetensors
from torch import optim
from torch.optim import swa_utils
from training import LOADER, X, build, guides_code, train, train_in_lightning

from shm_torch.fitted import FittedModule

HEADS = pytest.mark.parametrize("head", ["auto", None])
AVERAGES = {
    "mean": {},
    "fused mean": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    "moving": {"avg_fn": swa_utils.get_ema_avg_fn(0.9)},
    "fused moving": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
}


def by_hand(head="auto", steps=2):
    """The ensemble after each of some steps of SGD, the first being the fit."""
    history = [build(head).fit(LOADER)]
    for _ in range(steps):
        history.append(copy.deepcopy(history[-1]))
        train(history[-1], optim.SGD(history[-1].parameters(), 0.05), 1)
    return history


def mixture(ensembles, shares):
    mixed = copy.deepcopy(ensembles[0])
    for name, parameter in mixed.head.named_parameters():
        parts = [each.head.get_parameter(name).data for each in ensembles]
        parameter.data = sum(share * part for share, part in zip(shares, parts, strict=True))
    return mixed


@pytest.mark.parametrize(
    "name",
    "Adadelta Adafactor Adagrad Adam Adamax AdamW ASGD NAdam RAdam RMSprop Rprop SGD".split(),  # noqa: SIM905
)
def test_an_early_optimiser_trains_as_a_late_one(name):
    options = {"initial_accumulator_value": 0.3} if name == "Adagrad" else {}
    early, late = build(), build().fit(LOADER)
    fitted, optimiser = late(X), getattr(optim, name)(early.parameters(), 0.01, **options)
    optimiser.step()
    early.load_state_dict(late.state_dict())
    expected = train(late, getattr(optim, name)(late.parameters(), 0.01, **options))
    close(train(early, optimiser), expected, 1e-12)
    assert not torch.allclose(expected, fitted)


@HEADS
@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("kind", AVERAGES)
def test_weight_averaging(head, kind, use_buffers):
    history = by_hand(head)
    averaged = swa_utils.AveragedModel(history[0], use_buffers=use_buffers, **AVERAGES[kind])
    for each in history:
        averaged.update_parameters(each)
    shares = [1 / 3] * 3 if "mean" in kind else [0.81, 0.09, 0.1]
    close(averaged(X), mixture(history, shares)(X), 1e-6)


class Lookup(FittedModule):
    _PARAMETERS, _UNREGISTERED = ("W",), ("ids",)

    def _saved_options(self):
        return {}


@pytest.mark.parametrize("kind", AVERAGES)
def test_masks_and_integers_survive_averaging_and_saving(kind):
    counts = torch.arange(3000)
    weights = torch.ones(2, dtype=torch.float64)
    tensors = {"W": weights, "counts": counts, "mask": counts > 9, "ids": 2**62 + counts}
    module, loaded = Lookup(), Lookup()
    module._store_fit(tensors, {})
    averaged = swa_utils.AveragedModel(module, use_buffers=True, **AVERAGES[kind])
    for _ in range(20):
        averaged.update_parameters(module)
    loaded.load_state_dict(through_safetensors(averaged.module.half().state_dict()))
    torch.testing.assert_close(loaded._fit_tensors(), tensors, rtol=0, atol=1e-6)
    assert torch.equal(loaded._fit_tensors()["ids"], tensors["ids"])


@HEADS
def test_an_average_that_was_started_before_the_fit_is_reported(head):
    averaged = swa_utils.AveragedModel(ensemble := build(head))
    ensemble.fit(LOADER)
    try:
        with pytest.warns(UserWarning, match="copied before its fit"):
            train(ensemble, optim.SGD(ensemble.parameters(), 0.05))
    finally:
        del averaged


@pytest.mark.parametrize("loaded", [False, True])
def test_update_bn_leaves_frozen_models_alone_and_updates_others(loaded):
    ensemble = build(normed=True).fit(LOADER)
    if loaded:
        state, ensemble = ensemble.state_dict(), build(normed=True)
        for model in ensemble.base_models.values():
            model[1].reset_running_stats()
        ensemble.load_state_dict(state)
    averaged = swa_utils.AveragedModel(ensemble)
    swa_utils.update_bn(LOADER, averaged)
    close(averaged(X), ensemble(X), 0)
    swa_utils.update_bn([X], averaged.module.unfreeze(0))
    linear, norm = averaged.module.base_models[ensemble.names[0]]
    close(norm.running_mean, linear(X).mean(0))


@pytest.mark.slow
@HEADS
def test_a_distributed_checkpoint_loads_into_a_fresh_ensemble(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ensemble, names = by_hand(head)[-1], {"models": None, "SHMEnsemble": lambda *_: build(head)}
    fresh = guides_code("dcp.save", ensemble=ensemble, x=X, **names)["fresh"]
    assert torch.equal(fresh.predict(X), ensemble.predict(X))


@pytest.mark.slow
def test_training_resumes_from_a_distributed_checkpoint(tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    def whole(ensemble, optimiser):
        return dict(zip(["model", "optimiser"], get_state_dict(ensemble, optimiser), strict=True))

    ensemble, fresh = build().fit(LOADER), build()
    train(ensemble, optimiser := optim.Adam(ensemble.parameters(), 0.01))
    dcp.save(whole(ensemble, optimiser), checkpoint_id=tmp_path)

    entries = dcp.FileSystemReader(tmp_path).read_metadata().state_dict_metadata
    model = {
        key.removeprefix("model."): torch.empty(each.size, dtype=each.properties.dtype)
        for key, each in entries.items()
        if key.startswith("model.")
    }
    dcp.load({"model": model}, checkpoint_id=tmp_path)
    fresh.load_state_dict(model)
    dcp.load(
        state := whole(fresh, resumed := optim.Adam(fresh.parameters())), checkpoint_id=tmp_path
    )
    set_state_dict(
        fresh, resumed, model_state_dict=state["model"], optim_state_dict=state["optimiser"]
    )
    close(train(fresh, resumed), train(ensemble, optimiser), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("head", "hook"),
    [("auto", None), ("auto", "setup"), ("auto", "on_fit_start"), (None, None), (None, "setup")],
)
def test_lightning_trains_as_a_plain_loop(head, hook):
    train_in_lightning(ensemble := build(head), hook)
    close(ensemble(X), by_hand(head)[-1](X))


@pytest.mark.slow
@HEADS
def test_lightnings_weight_averaging_resumes(head, tmp_path):
    from lightning.pytorch.callbacks import WeightAveraging

    trainer = train_in_lightning(build(head), callbacks=WeightAveraging())
    trainer.save_checkpoint(path := tmp_path / "last.ckpt")
    (restored := build(head)).load_state_dict(
        {k.removeprefix("ensemble."): t for k, t in torch.load(path)["state_dict"].items()}
    )
    history = by_hand(head)
    close(restored(X), mixture(history[1:], [1 / 2] * 2)(X), 1e-6)
    # Training ends by taking on the average, so that is where the next step starts.
    train_in_lightning(resumed := build(head), None, 3, path, callbacks=WeightAveraging())
    stepped = copy.deepcopy(restored)
    train(stepped, optim.SGD(stepped.parameters(), 0.05), 1)
    close(resumed(X), mixture([restored, stepped], [2 / 3, 1 / 3])(X), 1e-6)


@pytest.mark.slow
def test_lightnings_stochastic_weight_averaging():
    from lightning.pytorch.callbacks import StochasticWeightAveraging

    ensemble, normed = build(), build(normed=True)
    statistics = copy.deepcopy(list(normed.base_models.buffers()))
    for each in ensemble, normed:
        train_in_lightning(each, epochs=4, callbacks=StochasticWeightAveraging(0.05, 2))
    close(ensemble(X), mixture(by_hand(steps=3)[1:], [1 / 3] * 3)(X), 1e-6)
    torch.testing.assert_close(list(normed.base_models.buffers()), statistics, rtol=0, atol=0)


@pytest.mark.slow
def test_two_ranks_train_as_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with ThreadPoolExecutor(2) as pool:
        script = ROOT / "tests/training.py"
        list(pool.map(lambda rank: run_python(script, rank, tmp_path, timeout=400), (0, 1)))
    history, plain = by_hand(steps=3), by_hand(None)[-1]
    expected = dict.fromkeys(["before", "setup", "by hand", "checkpoint"], history[2])
    expected |= {"plain before": plain, "plain setup": plain}
    expected["averaged"] = mixture(history[1:], [1 / 3] * 3)
    for rank in (0, 1):
        found = json.loads((tmp_path / f"{rank}.json").read_text())
        for name, ensemble in expected.items():
            logits, warned = found[name]
            assert not warned and isinstance(logits, list), (name, logits, warned)
            close(logits, ensemble(X), 1e-6)
        error, (warning,) = found["on_fit_start"]
        assert isinstance(error, str) and "Fit or load first, and wrap afterwards" in warning
