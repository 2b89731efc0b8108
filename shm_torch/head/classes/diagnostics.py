"""Spot base models that are near chance, or that have seen the rows."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..assessment import near_chance, too_good
from ..imputation import DENSE
from ..job import Job
from ..search.learners import Learner
from . import scale
from .inputs import ClassInputs
from .measures import hits
from .shortlist import Shortlist

WEAK, SOUND = 0.15, 1.0  # as `Skill.gaps`: a ROC AUC of about 0.54, and of 0.76
PERFECT, FEWER_ERRORS = 0.01, 15  # at most this share of errors, and so many times fewer
CAUSES = (
    "its columns are in another order than the labels or stand for other classes (SHMEnsemble "
    "takes class_columns= and fit(classes=))"
)


class Skill(NamedTuple):
    """How the models' probabilities go with the labels, whatever the classes' odds."""

    gaps: list[float]  # how much higher they are for a true class, in their own deviations
    noise: float  # the standard error of a gap
    idle: list[bool]  # they hardly vary, or their squared error is above a constant's
    elsewhere: list[bool]  # they go to classes that the rows do not have

    @classmethod
    def measure(cls, rows: Shortlist) -> "Skill":
        p, truth = scale.probabilities(rows.logs, rows.exclusive), rows.targets.double()[..., None]
        count = rows.effective_weight.sum()
        share = (rows.effective_weight[:, None] * rows.expansion / count)[..., None]

        def by_class(values: Tensor) -> Tensor:
            totals = values.new_zeros(rows.class_count, values.shape[2])
            return totals.index_add(0, rows.classes.flatten(), (share * values).flatten(0, 1))

        odds, means = by_class(truth), by_class(p)
        base = (odds * (1 - odds)).sum().clamp_min(1e-12)  # a constant's squared error
        covariance = (by_class(p * truth) - odds * means).sum(0)
        variance = (by_class(p.square()) - means.square()).sum(0).clamp_min(1e-24)
        gaps = covariance / base / (variance / rows.class_count).sqrt()
        errors = by_class((p - truth).square()).sum(0)
        independent = (
            count.square() / rows.effective_weight.square().sum() * rows.effective_weight.mean()
        )
        noise = float((independent * base).rsqrt())
        # A model that was fitted on as little evidence is often that much worse than a constant.
        forgiven = 1.02 + (3.5 * noise) ** 3
        idle = (errors > forgiven * base) | (variance < 1e-6 * base)
        elsewhere = ((means * (odds > 0)).sum(0) < 0.1) & rows.exclusive
        return cls(gaps.tolist(), noise, idle.tolist(), elsewhere.tolist())

    def is_near_chance(self, model: int, out_of_fold: bool) -> bool:
        """A model that is weak but knows it, like a linear one on a ring, is no mistake."""
        gap, slack = self.gaps[model], 2 * self.noise
        if gap > max(WEAK, slack):
            return False
        beside_sound = max(self.gaps) > max(SOUND, gap + 2 * slack)
        if out_of_fold:  # its classes are right, and the rows may just be hard
            return self.idle[model] and beside_sound
        surely_weak = self.idle[model] and (beside_sound or gap + slack < WEAK)
        return surely_weak or self.elsewhere[model]


def diagnose(inputs: ClassInputs, learners: Sequence[Learner], job: Job) -> list[str]:
    rows, warnings = inputs.rows, []
    skill, count = Skill.measure(rows), len(rows.effective_weight)
    errors = (1 - rows.hits[:, :-1].mean(0)).tolist()
    coverage = rows.answered.double().mean(0).tolist()
    skilled = [gap > max(WEAK, 4 * skill.noise) for gap in skill.gaps]
    sound = [error for error, ok in zip(errors, skilled, strict=True) if ok and error > PERFECT]
    # If x alone tells the labels as well, the task is simply easy.
    rival = min([*sound, *_errors_of_x_alone(inputs, learners)]) if sound else 0
    for model, (source, name) in enumerate(zip(job.sources, job.metadata.quoted, strict=True)):
        if coverage[model] < DENSE:  # its stand-ins would be judged, not its answers
            continue
        found = f"its accuracy is {1 - errors[model]:.1%}"
        far_ahead = errors[model] <= PERFECT and FEWER_ERRORS * (errors[model] + 1 / count) < rival
        if skill.is_near_chance(model, source.out_of_fold):
            warnings.append(near_chance(name, found, CAUSES))
        elif far_ahead and not source.out_of_fold:
            warnings.append(
                too_good(name, f"{found}, against {1 - min(sound):.1%} for a sound one")
            )
    return warnings


def _errors_of_x_alone(inputs: ClassInputs, learners: Sequence[Learner]) -> list[float]:
    rows, tested = inputs.rows, inputs.folds.tested
    alone = [
        each.held_out.mT
        for each in learners
        if each.setting and each.setting.features == "offset" and each.baseline is None
    ]
    found = [hits(margins, rows.targets, rows.expansion, rows.exclusive) for margins in alone]
    return [1 - float(each[tested].mean()) for each in found if tested.any()]
