"""The modules that formats 3 and 4 added."""

import json
import pickle

import torch
from safetensors.torch import load_file, save_file
from torch import nn

from shm_torch import SHMEnsemble, SHMHead, SHMRegressionHead

ROWS = 400


class Columns(nn.Module):
    def __init__(self, start, stop):
        super().__init__()
        self.start, self.stop = start, stop

    def forward(self, x):
        return x[:, self.start : self.stop]


def later_cases(folder):
    """For each name an unfitted module, its inputs, its labels, and the keywords of every call."""
    signal, first, second, habit = load_file(folder / "later.safetensors")["numbers"]
    site = torch.arange(ROWS) % 20
    names = [f"site {number}" for number in site.tolist()]
    outputs = torch.stack([signal + 0.7 * first, signal + second], 1)
    values = signal + 0.5 * habit
    shifted = values + habit[site]
    x, classes, local = outputs.flatten(1), values.argmax(1), shifted.argmax(1)

    def head(kind=SHMHead, gate="linear"):
        return kind(gate=gate, cv=2)

    def ensemble(head, **options):
        return SHMEnsemble({"a": Columns(0, 3), "b": Columns(3, 6)}, head, **options)

    merged = {name: {"one": 0, "rest": [1, 2]} for name in "ab"}
    words = ["rest" if label else "one" for label in classes.tolist()]
    exits = {"early_exit": 0.02, "costs": {"a": 1, "b": 1}}
    cases = {
        "numbered_tasks": (head(), (first, outputs), local, {"tasks": site}),
        "named_tasks": (head(), (None, outputs[..., 0]), shifted[:, 0] > 0, {"tasks": names}),
        "monotone": (head(gate="monotone"), (first, outputs), classes, {}),
        "regression": (head(SHMRegressionHead, "auto"), (first, outputs[..., 0]), values[:, 0], {}),
        "targets": (head(SHMRegressionHead), (first, outputs), shifted, {"tasks": site}),
        "regressors": (ensemble(head(SHMRegressionHead)), (x,), values, {}),
        "task_key": (ensemble(head(), task_key="at"), ({"x": x, "at": names},), local, {}),
        "class_columns": (ensemble(head(), class_columns=merged), (x,), words, {}),
        "early_exit": (ensemble(head(), **exits), (x,), classes, {}),
    }
    if folder.name == "format3":
        return cases
    return cases | format4_ensembles(x, values, site) | format4_heads(x, shifted[:, 0], site)


def format4_heads(x, values, site):
    """Raw scores, rows in their own units, robust averages, outages and updates."""
    scores = torch.stack([x[:, 0], x[:, 3], (x[:, 0] + x[:, 3]) / 2 + x[:, 1] / 4], 1)
    gaps, size = scores.masked_fill(x[:, 3:] > 2, torch.nan), (site / 3).exp()
    options, tasks = {"gate": "linear", "cv": 2, "allow_missing": True}, {"tasks": site}
    numbers = SHMRegressionHead(loss="absolute", **options)
    in_own_units = (x[:, 1:3], size[:, None] * (9 + gaps)), size * (9 + values)
    return {
        "updated_raw_scores": (SHMHead(**options), (x[:, 1:3], 100 - gaps), values > 0, tasks),
        "updated_own_units": (numbers, *in_own_units, tasks),
    }


def format4_ensembles(x, values, site):
    """Gaps in x and in the outputs, a dropped model, time and quantiles."""
    gaps, day = x.masked_fill(x > 2.5, torch.nan), torch.arange(ROWS) // 4
    classifiers = {"a": Columns(0, 3), "b": Columns(3, 6), "c": Columns(1, 4)}
    pruned = SHMEnsemble(classifiers, SHMHead(gate="linear", cv=2), on_failure="skip", max_models=2)
    options = {"quantiles": [0.2, 0.8], "task_key": "at", "time_key": "day"}
    regressors = {"a": Columns(0, 1), "b": Columns(3, 4)}
    timed = SHMEnsemble(regressors, SHMRegressionHead(gate="linear", cv=2), **options)
    return {
        "pruned_ensemble": (pruned, (gaps,), values.argmax(1), {}),
        "timed_ensemble": (timed, ({"x": x, "at": site, "day": day},), values[:, 0], {}),
    }


def bounds_of(head, inputs, keywords):
    if isinstance(head, SHMHead):
        return head.predict_set(*inputs, **keywords).double()
    return torch.stack(head.predict_interval(*inputs, **keywords)).detach()


def write_later_modules(folder):
    expected, reports = {"numbers": torch.randn(4, ROWS, 3).double()}, {}
    save_file(expected, folder / "later.safetensors")
    for name, (module, inputs, labels, keywords) in later_cases(folder).items():
        module.fit(*inputs, labels, **keywords)
        if name.startswith("updated"):
            module.update(*inputs, labels, **keywords)
            bounds = bounds_of(module, inputs, keywords)
            expected[f"{name}.bounds"] = bounds.contiguous()
        expected[name] = module(*inputs, **keywords).detach().contiguous()
        reports[name] = [module.report(), module.report().notes]
        save_file(module.state_dict(), folder / f"{name}.safetensors")
        (folder / f"whole_{name}.pickle").write_bytes(pickle.dumps(module, 5))
    save_file(expected, folder / "later.safetensors")
    (folder / "reports.json").write_text(json.dumps(reports))
