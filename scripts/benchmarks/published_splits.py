"""Which rows of each set the combiners learn from, and which test them."""

import datasets
import numpy as np
import published_data as data
import regression_data
from published_data import MARKETS, Rows
from published_library import LIBRARIES, library
from published_streams import Schedule

LIBRARY_SIZE = 120
SCHEDULES = {
    **dict.fromkeys(MARKETS, Schedule(364, 7, window=91, half_life=28)),
    "srft": Schedule(30, 1, window=25, half_life=14),
}
FLU = Schedule(6, 1)
QUESTIONS = {"mmlu_pro_300": 300, "mmlu_pro_5000": 5000}
CLASS_TABLES = ["contraceptive", "marketing", "satimage", "segment", "vehicle"]


def split(name: str, seed: int) -> tuple[Rows, Rows]:
    """The rows of the fit, and those of the test."""
    if name in LIBRARIES:
        seen, new = (rows.of_models(slice(LIBRARY_SIZE)) for rows in library(name))
        return seen, new
    if name in regression_data.TABLES:
        return _regression_table(name, seed)
    if name in CLASS_TABLES:
        return _table_with_a_rare_class(name, seed)
    rows, rng = data.load(source(name)), np.random.default_rng(seed)
    if name in SCHEDULES:
        fit = rows.time < SCHEDULES[name].start
    elif name in QUESTIONS:
        fit = rng.permutation(len(rows)) < QUESTIONS[name]
    else:
        fit = (rng.permutation(rows.group.max() + 1) % 2 == 0)[rows.group]
    return rows[fit], rows[~fit]


def source(name: str) -> str:
    return "mmlu_pro" if name in QUESTIONS else name


def _regression_table(name: str, seed: int) -> tuple[Rows, Rows]:
    parts = [rows.of_pool("strong") for rows in regression_data.split(name, "all", seed)]
    encoder = regression_data.dense_columns().fit(parts[0].x)
    seen, new = (Rows(r.predictions.to_numpy(), r.targets, encoder.transform(r.x)) for r in parts)
    return seen, new


def _table_with_a_rare_class(name: str, seed: int) -> tuple[Rows, Rows]:
    """A table of the accuracy benchmark, with one in five rows of its first class."""
    parts = (Rows(r.proba, r.labels, r.x) for r in datasets.split(name, "cheap", seed))
    seen, new = (rows[(rows.target > 0) | (np.arange(len(rows)) % 5 == 0)] for rows in parts)
    return seen, new
