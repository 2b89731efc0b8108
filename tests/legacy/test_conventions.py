"""No later tuning or renaming can change what a saved head predicts."""

from dataclasses import dataclass

import pytest
import torch
from clients import clients, new_head
from helpers import ROOT, close
from later_cases import later_cases
from safetensors.torch import load_file

from shm_torch.head import metadata
from shm_torch.head.state import flatten, restore

RETUNED = metadata.Conventions((0.1, 2.0, 9.0), 40.0, 6.0, 2.0, 1e-3, 2, 4, 1, 1.0, 0.1)


def retune(monkeypatch):
    monkeypatch.setattr(metadata.Conventions.__new__, "__defaults__", tuple(RETUNED))
    defaults = metadata.Metadata.__new__.__defaults__
    retuned = [RETUNED if isinstance(each, metadata.Conventions) else each for each in defaults]
    monkeypatch.setattr(metadata.Metadata.__new__, "__defaults__", tuple(retuned))


@pytest.mark.parametrize("kind", ["classes", "number"])
def test_a_fit_predicts_with_the_constants_that_it_saved(kind, monkeypatch):
    rows = clients(kind, [30] * 10)
    head, query = new_head(kind, gate="auto"), (1.3 * rows.x, rows.scores, rows.tasks)
    expected = head.fit(*rows[:3], tasks=rows.tasks)(*query)
    retune(monkeypatch)
    assert torch.equal(head(*query), expected)
    assert not torch.allclose(head.fit(*rows[:3], tasks=rows.tasks)(*query), expected)


@pytest.mark.parametrize("name", ["numbered_tasks", "regression", "targets"])
def test_a_fit_that_saved_none_keeps_those_of_its_release(name, monkeypatch):
    folder = ROOT / "tests/saved/format3"
    head, inputs, _, keywords = later_cases(folder)[name]
    retune(monkeypatch)
    head.load_state_dict(load_file(folder / f"{name}.safetensors"))
    close(head(*inputs, **keywords), load_file(folder / "later.safetensors")[name], 1e-9)


def test_keys_do_not_follow_the_names_of_fields():
    @dataclass
    class Renamed:
        SAVED_AS = ("old",)
        new: torch.Tensor

    state = flatten(Renamed(torch.ones(1)), "part_")
    assert list(state) == ["part_old"] and restore(Renamed, state, "part_").new == 1
