"""`cv_results`: how each setting did on the rows that it was not trained on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import NamedTuple

import torch
from torch import Tensor

from ..metadata import Table
from .learners import Learner
from .settings import Setting


class SettingResult(NamedTuple):
    values: Tensor  # (T, N): the mean of its learners' held-out values
    weight: float  # theirs in the blend, added up


def by_setting(
    learners: Sequence[Learner], weights: Sequence[float]
) -> dict[Setting, SettingResult]:
    results = {}
    for setting in dict.fromkeys(each.setting for each in learners if each.setting is not None):
        own = [index for index, each in enumerate(learners) if each.setting == setting]
        values = torch.stack([learners[index].values for index in own]).mean(0)
        results[setting] = SettingResult(values, sum(weights[index] for index in own))
    return results


def tabulate(
    results: Mapping[Setting, SettingResult], score: Callable[[Tensor], Mapping[str, float]]
) -> Table:
    table: Table = {}
    for setting, (values, weight) in results.items():
        row = {"params": asdict(setting)} | {f"param_{k}": v for k, v in asdict(setting).items()}
        for title, cell in {**row, **score(values), "blend_weight": weight}.items():
            table.setdefault(title, []).append(cell)
    return table
