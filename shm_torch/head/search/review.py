"""The report on a fit to classes, and the doubts that its rows raise about the base models."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..assessment import Assessment, gates_of, near_chance, shares_of, too_good
from ..facts import Table
from ..formula import scale
from ..formula.combiner import Combiner
from ..job import Job
from ..rows.arrangement import Data
from ..rows.sampling import learning_rows
from .blend import Blend
from .members import Evidence, Member
from .shortlist import Rows

EXPLAINED_ROWS, EXPLAINED_ENTRIES = 512, 2**16  # the most from which the models' shares are taken
WEAK, SOUND = 0.15, 1.0  # as `Skill.gaps`: a ROC AUC of about 0.54, and of 0.76
PERFECT, FEWER_ERRORS = 0.01, 15  # at most this share of errors, and so many times fewer
CAUSES = (
    "its columns are in another order than the labels or stand for other classes (SHMEnsemble "
    "takes class_columns= and fit(classes=))"
)


def review(
    data: Data,
    evidence: Evidence,
    members: Sequence[Member],
    blended: Blend,
    combiner: Combiner,
    table: Table,
    job: Job,
) -> Assessment:
    rows, tested = evidence.rows, evidence.folds.test.any(0)
    weight = rows.worth * tested if tested.any() else rows.worth
    weight = weight / weight.sum()
    unknown = [None] * (len(job.sources) + 1)  # columns of no class make no predictions
    hits = (weight @ rows.hits).tolist() if rows.per_class else unknown
    losses = (weight @ rows.losses).tolist() if rows.per_class else unknown
    labels = 1 if rows.exclusive else rows.class_count  # the measures are means over them
    stack_hits = float(weight @ _hits(rows, blended.held_out)) if tested.any() else None
    stack_loss = float(weight @ blended.losses) / labels if tested.any() else None

    count = min(EXPLAINED_ROWS, max(64, EXPLAINED_ENTRIES // data.scores[0].numel()))
    some = learning_rows(weight, job.seed, count)
    x = None if data.x is None else data.x[some]
    contributions = combiner.parts(x, data.scores[some].double())[1]
    if rows.exclusive:  # what a model adds to all classes alike moves nothing
        contributions = contributions - contributions.mean(1, keepdim=True)
    return Assessment(
        names=[source.name for source in job.sources],
        measures={"accuracy": [*hits, stack_hits], "log loss": [*losses, stack_loss]},
        loss="log loss",
        optimism=blended.freedom / max(1, float(rows.worth @ tested.double())) / labels,
        tested_rows=int(tested.sum()),
        shares=shares_of(contributions, rows.worth[some]),
        gated_by=gates_of(evidence.gates, evidence.features.gates[some], blended.planes.W.sum(-1)),
        table=table,
        doubts=_doubts(evidence, members, job) if rows.per_class else [],
    )


def _hits(rows: Rows, logits: Tensor) -> Tensor:
    if rows.exclusive:
        return rows.targets.gather(1, logits.argmax(1, keepdim=True))[:, 0].double()
    return (((logits > 0) == rows.targets) * rows.stands_for).sum(1) / rows.stands_for.sum(1)


class Skill(NamedTuple):
    """How the models' probabilities go with the labels, whatever the classes' odds."""

    gaps: list[float]  # how much higher they are for a true class, in their own deviations
    noise: float  # the standard error of a gap
    idle: list[bool]  # they hardly vary, or their squared error is above a constant's
    elsewhere: list[bool]  # they go to classes that the rows do not have

    @classmethod
    def measure(cls, rows: Rows) -> "Skill":
        p, truth = scale.probabilities(rows.logs, rows.exclusive), rows.targets.double()[..., None]
        count = rows.worth.sum()
        share = (rows.worth[:, None] * rows.stands_for / count)[..., None]

        def by_class(values: Tensor) -> Tensor:
            totals = values.new_zeros(rows.class_count, values.shape[2])
            return totals.index_add(0, rows.classes.flatten(), (share * values).flatten(0, 1))

        odds, means = by_class(truth), by_class(p)
        base = (odds * (1 - odds)).sum().clamp_min(1e-12)  # a constant's squared error
        covariance = (by_class(p * truth) - odds * means).sum(0)
        variance = (by_class(p.square()) - means.square()).sum(0).clamp_min(1e-24)
        gaps = covariance / base / (variance / rows.class_count).sqrt()
        errors = by_class((p - truth).square()).sum(0)
        independent = count.square() / rows.worth.square().sum() * rows.worth.mean()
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


def _doubts(evidence: Evidence, members: Sequence[Member], job: Job) -> list[str]:
    rows, doubts = evidence.rows, []
    skill, count = Skill.measure(rows), len(rows.worth)
    errors = (1 - rows.hits[:, :-1].mean(0)).tolist()
    skilled = [gap > max(WEAK, 4 * skill.noise) for gap in skill.gaps]
    sound = [error for error, ok in zip(errors, skilled, strict=True) if ok and error > PERFECT]
    # If x alone tells the labels as well, the task is simply easy.
    rival = min([*sound, *_errors_of_x_alone(evidence, members)]) if sound else 0
    for model, (source, name) in enumerate(zip(job.sources, job.facts.names, strict=True)):
        found = f"its accuracy is {1 - errors[model]:.1%}"
        far_ahead = errors[model] <= PERFECT and FEWER_ERRORS * (errors[model] + 1 / count) < rival
        if skill.is_near_chance(model, source.out_of_fold):
            doubts.append(near_chance(name, found, CAUSES))
        elif far_ahead and not source.out_of_fold:
            doubts.append(too_good(name, f"{found}, against {1 - min(sound):.1%} for a sound one"))
    return doubts


def _errors_of_x_alone(evidence: Evidence, members: Sequence[Member]) -> list[float]:
    tested = evidence.folds.test.any(0)
    alone = [member.held_out for member in members if member.of_x_alone and tested.any()]
    return [1 - float(_hits(evidence.rows, margins)[tested].mean()) for margins in alone]
