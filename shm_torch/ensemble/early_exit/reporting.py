"""Add a plan of early exit to a fit's report."""

from ...report import Report
from .plan import GATE, Plan, Stage


def with_plan(report: Report, plan: Plan, names: list[str]) -> Report:
    """Each model's part of the cost, its place in the order, and the share of rows that it sees."""
    if not plan.routes:
        return report.with_notes(*plan.notes)
    orders = [_models(route) for route in plan.routes]
    places = {
        name: min((order.index(step) + 1 for order in orders if step in order), default=None)
        for step, name in enumerate(names)
    }
    costs = {name: plan.costs[step] / sum(plan.costs) for step, name in enumerate(names)}
    rows = {name: plan.reach(step) for step, name in enumerate(names)}

    notes = [
        f"Early exit saves {1 - plan.work(with_gate=False):.0%} of the models' work, and changes "
        f"about {100 * plan.changed:.2g}% of the labels."
    ]
    if plan.router:
        listed = "; ".join(" > ".join(names[step] for step in order) for order in orders)
        notes.append(f"The gate picks one of these orders for each row: {listed}.")
    if plan.costs[GATE]:
        share = plan.costs[GATE] / sum(plan.costs)
        notes.append(
            f"The gate is {share:.0%} of the cost, and sees {plan.reach(GATE):.0%} of rows. "
            f"With it, the saving is {1 - plan.work():.0%}."
        )
    if unused := [name for name in names if places[name] is None and costs[name]]:
        notes.append(f"Never run, as next to no label would change: {', '.join(unused)}.")
    if needed := [names[step] for step in plan.ignorant if places[names[step]] is not None]:
        notes.append(
            f"These seem to know nothing, but decide too many ties to be left out: "
            f"{', '.join(needed)}. Remove them, or fit on more rows."
        )
    report = report.with_column("cost", costs).with_column("order", places)
    return report.with_column("rows", rows).with_notes(*notes, *plan.notes)


def _models(route: list[Stage]) -> list[int]:
    return [step for stage in route for step in stage.steps if step != GATE]
