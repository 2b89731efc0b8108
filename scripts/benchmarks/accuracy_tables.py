"""The accuracy benchmark's results as Markdown tables."""

from collections.abc import Iterable

import datasets
import pandas as pd
from scipy.stats import wilcoxon

OURS, PAPER, LOGISTIC = "SHM", "The paper to the letter", "Logistic stacking"
REFERENCE = "Logistic stacking with an RBF SVM"  # it has one more base model, so it is no peer
ABLATIONS = ["No gate", "Gated weights only", "Gated offset only"]
DIGITS = {"accuracy": 2, "log loss": 4, "AUC": 2}


def show(header: list[str], rows: Iterable[list[str]]) -> None:
    for cells in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(cells) + " |")
    print()


def by_data(results: pd.DataFrame, measure: str) -> pd.DataFrame:
    """Means over the seeds: a row for each (suite, setting, data), a column for each combiner."""
    return results.pivot_table(measure, ["suite", "setting", "data"], "combiner", sort=False)


def means(results: pd.DataFrame, measure: str) -> pd.DataFrame:
    return by_data(results, measure).groupby(level=["suite", "setting"], sort=False).mean()


def ranked(values: pd.Series, measure: str) -> list[str]:
    """The best is bold."""
    best = values.min() if measure == "log loss" else values.max()
    texts = [f"{value:.{DIGITS[measure]}f}" for value in values]
    return [f"**{t}**" if value == best else t for t, value in zip(texts, values, strict=True)]


def show_columns(title: str, names: Iterable[str], columns: dict[str, list[str]]) -> None:
    show([title, *columns], map(list, zip(names, *columns.values(), strict=True)))


def keel(results: pd.DataFrame) -> None:
    table = means(results, "accuracy")
    columns = {", ".join(key): ranked(row, "accuracy") for key, row in table.iterrows()}
    show_columns("Combiner", table.columns, columns)

    accuracy, rows = by_data(results, "accuracy"), []
    for key, part in accuracy.groupby(level=["suite", "setting"], sort=False):
        gain = (part[OURS] - part[LOGISTIC]).round(9)
        loss, auc = (means(results, measure).loc[key] for measure in ("log loss", "AUC"))
        rows.append(
            [
                ", ".join(key),
                f"{gain.mean():+.2f}",
                f"{(gain > 0).sum()} / {(gain == 0).sum()} / {(gain < 0).sum()}",
                f"{gain.min():+.2f} ({gain.idxmin()[2]})",
                f"{wilcoxon(gain).pvalue:.2g}",
                f"{loss[OURS]:.3f} / {loss[LOGISTIC]:.3f}",
                f"{auc[OURS]:.2f} / {auc[LOGISTIC]:.2f}",
            ]
        )
    show(["Data, pool", "Gain", "Won / tied / lost", "Worst", "p", "Log loss", "ROC AUC"], rows)

    def versus(row: pd.Series) -> list[str]:
        ours, best = row[OURS], row.drop([OURS, REFERENCE]).max()
        return [f"{ours:.1f}", f"{ours - row[LOGISTIC]:+.1f}", f"{ours - best:+.1f}"]

    pools = datasets.POOLS
    header = [text for pool in pools for text in (f"SHM, {pool}", "vs logistic", "vs best peer")]
    for suite in results["suite"].unique():
        rows = [
            [name, *(cell for pool in pools for cell in versus(accuracy.loc[suite, pool, name]))]
            for name in datasets.SUITES[suite]
        ]
        show([suite.capitalize(), *header], rows)


def networks(results: pd.DataFrame) -> None:
    columns = {
        f"{measure}, {int(rows):,} rows": ranked(
            means(results, measure).loc["networks", rows], measure
        )
        for rows in results["setting"].unique()
        for measure in ("accuracy", "log loss")
    }
    show_columns("Combiner", results["combiner"].unique(), columns)
    rows = []
    for (_, count, pool), row in by_data(results, "accuracy").iterrows():
        ours, peers = row[OURS], row.drop(OURS)
        gains = f"{ours - row['Mean']:+.2f}", f"{ours - peers.max():+.2f}"
        rows.append([f"{pool}, {int(count):,}", f"{ours:.2f}", *gains, peers.idxmax()])
    show(["Pool, rows", "SHM", "vs the mean", "vs best peer", "Best peer"], rows)


def frames(results: pd.DataFrame) -> None:
    columns = {measure: ranked(means(results, measure).iloc[0], measure) for measure in DIGITS}
    show_columns("Combiner", results["combiner"].unique(), columns)
    losses = by_data(results, "log loss")
    show(
        ["Log loss", *losses],
        ([key[2], *ranked(row, "log loss")] for key, row in losses.iterrows()),
    )


def pretrained(results: pd.DataFrame) -> None:
    accuracy, loss = by_data(results, "accuracy"), by_data(results, "log loss")
    columns = {
        key[2]: list(
            map(
                " / ".join,
                zip(ranked(row, "accuracy"), ranked(loss.loc[key], "log loss"), strict=True),
            )
        )
        for key, row in accuracy.iterrows()
    }
    show_columns("Accuracy / log loss", accuracy.columns, columns)


def conditions(results: pd.DataFrame) -> None:
    rows = []
    for condition, part in results.groupby("setting", sort=False):
        runs = part.pivot_table("AUC", ["data", "seed"], "combiner")
        auc, loss = by_data(part, "AUC"), by_data(part, "log loss")
        gain, rise = auc[OURS] - auc[LOGISTIC], 100 * (loss[OURS] / loss[LOGISTIC] - 1)
        aucs = gain.mean(), gain.min(), (runs[OURS] - runs[LOGISTIC]).min()
        losses = f"{rise.mean():+.1f}%", f"{rise.max():+.1f}%"
        behind = f"{((gain < -2) | (rise > 2)).sum()} of {len(gain)}"
        rows.append([str(condition), *(f"{each:+.1f}" for each in aucs), *losses, behind])
    header = ["Condition", "AUC", "Worst table", "Worst run", "Log loss", "Worst table", "Behind"]
    show(header, rows)


def ablation(results: pd.DataFrame) -> None:
    accuracy, loss = means(results, "accuracy"), means(results, "log loss")
    rows = [
        [
            ", ".join(filter(None, key)),
            *(f"{accuracy.loc[key, c]:.2f} / {loss.loc[key, c]:.3f}" for c in [*ABLATIONS, OURS]),
        ]
        for key in accuracy.index
    ]
    show(["Accuracy / log loss", *ABLATIONS, "Both"], rows)


def report(results: pd.DataFrame) -> None:
    compared = results[~results["combiner"].isin(ABLATIONS)]
    own = [(tables, [tables.__name__]) for tables in (pretrained, networks, frames, conditions)]
    for tables, suites in [*own, (keel, list(datasets.SUITES))]:
        if len(part := compared[compared["suite"].isin(suites)]):
            tables(part)
    if len(ablated := results[results["suite"] != "conditions"]):
        ablation(ablated)
