"""Predictions that other people published, read from their repositories at fixed commits.

The data keep their owners' licences, so they are only ever cached, and never committed.
"""

import io
import json
import re
import subprocess
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from datasets import CACHE

FOLDER = CACHE / "published"
LEVELS = [0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99]


@dataclass
class Rows:
    """N rows of Z models' scores, in which NaN is no answer."""

    scores: np.ndarray  # (N, Z), or (N, Z, K) for K classes or quantiles
    target: np.ndarray
    x: np.ndarray | None = None
    weight: np.ndarray | None = None
    group: np.ndarray | None = None  # the series, gene, hour, station or location
    time: np.ndarray | None = None  # when the forecast is due
    known: np.ndarray | None = None  # when its outcome is known
    reference: np.ndarray | None = None  # the publisher's own ensemble

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, rows: np.ndarray) -> "Rows":
        return Rows(**{name: values[rows] for name, values in self.arrays().items()})

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def of_models(self, models: Any) -> "Rows":
        return replace(self, scores=self.scores[:, models])


class Repository(NamedTuple):
    """A repository on GitHub, whose copy is in `folder`: a clone, or the commit's plain files."""

    name: str
    commit: str
    folder: Path = FOLDER

    @property
    def path(self) -> Path:
        return self.folder / self.name.split("/")[1]

    def clone(self) -> None:
        """Bring the one commit. Only a whole copy gets the final name."""
        print(f"Cloning {self.name} into {self.path} ...", flush=True)
        unfinished = self.path.with_suffix(".partial")
        subprocess.run(["git", "init", "--quiet", "--bare", unfinished], check=True)
        fetch = ["fetch", "--depth=1", f"https://github.com/{self.name}", self.commit]
        subprocess.run(["git", "-C", unfinished, *fetch], check=True)
        unfinished.rename(self.path)

    def files(self, folder: str) -> list[str]:
        if self._is_clone():
            return (
                self._git("ls-tree", "-r", "--name-only", self.commit, folder).decode().splitlines()
            )
        found = (self.path / folder).rglob("*")
        return sorted(path.relative_to(self.path).as_posix() for path in found if path.is_file())

    def open(self, file: str) -> io.BytesIO:
        if self._is_clone():
            return io.BytesIO(self._git("cat-file", "blob", f"{self.commit}:{file}"))
        return io.BytesIO((self.path / file).read_bytes())

    def _is_clone(self) -> bool:
        return (self.path / ".git").exists() or (self.path / "HEAD").exists()

    def _git(self, *arguments: str) -> bytes:
        return subprocess.check_output(["git", "-C", self.path, *arguments])


def read_r(repository: Repository, name: str) -> Any:
    import rdata

    plain = {key: make for key, make in rdata.conversion.DEFAULT_CLASS_MAP.items() if key != "ts"}
    with warnings.catch_warnings(action="ignore"):  # of each R class that it leaves as a list
        return rdata.read_rda(repository.open(f"data/{name}.rda"), constructor_dict=plain)[name]


def days(dates: Any) -> np.ndarray:
    return np.asarray((dates - dates.min()) // pd.Timedelta(days=1))


def electricity(market: str, repository: Repository) -> Rows:
    """Day-ahead prices: Lago, Marcjasz, De Schutter and Weron (2021). Apache-2.0 and AGPL-3.0."""
    file = repository.open(f"forecasts/Forecasts_{market}_DNN_LEAR_ensembles.csv")
    table = pd.read_csv(file, index_col=0, parse_dates=True)
    prices, at = table.pop("Real price").to_numpy(), table.index
    scores = table.drop(columns=["DNN Ensemble", "LEAR Ensemble"]).to_numpy()
    x = np.column_stack([at.hour, at.dayofweek, at.dayofyear]).astype(float)
    return Rows(scores, prices, x, group=at.hour.to_numpy(), time=days(at), known=days(at) + 1)


def m3(repository: Repository) -> Rows:
    """The M3 competition: Makridakis and Hibon (2000), its entrants, and Hyndman's Mcomp. GPL-3."""
    series, entrants = read_r(repository, "M3"), read_r(repository, "M3Forecast")
    del entrants["COMB S-H-D"]  # a mean of three others
    forecasts = np.stack([table.reindex(list(series)) for table in entrants.values()], -1)
    parts = []
    for index, each in enumerate(series.values()):
        past, future = np.asarray(each["x"], float), np.asarray(each["xx"], float)
        season = {"MONTHLY": 12, "QUARTERLY": 4}.get(each["period"][0], 1)
        scale = np.abs(past[season:] - past[:-season]).mean()  # that of MASE
        x = [[step + 1, season, len(past), past[-1], scale] for step in range(len(future))]
        parts.append((forecasts[index, : len(future)], future, x, [index] * len(future)))
    scores, target, x, group = map(np.concatenate, zip(*parts, strict=True))
    return Rows(scores, target, x, 1 / x[:, -1], group)


def weather(repository: Repository) -> Rows:
    """Temperatures at stations: Fraley, Raftery, Sloughter and Gneiting. GPL-2 or later."""
    table = read_r(repository, "srft")
    time = days(pd.to_datetime(table["date"].astype(str), format="%Y%m%d%H"))
    x = table[["latitude", "longitude", "elevation"]].to_numpy(float, copy=True)
    x[x == -9999] = np.nan
    scores, target = table.iloc[:, :8].to_numpy(float), table["observation"].to_numpy(float)
    return Rows(
        scores, target, x, group=pd.factorize(table["station"])[0], time=time, known=time + 2
    )


def variants(stem: str, repository: Repository) -> Rows:
    """Tools' scores of whether a gene variant is harmful: Grimm et al. (2015). GPL-3 or later."""
    table = pd.read_csv(repository.open(f"ToolScores/{stem}_tool_scores.csv"), low_memory=False)
    tools = (
        "MutationTaster MutationAssessor PolyPhen2 CADD SIFT LRT FatHMM-U FatHMM-W GERP++ PhyloP"
    )
    scores = table[tools.split()].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    genes = pd.factorize(table["Ensembl-Gene-ID"], use_na_sentinel=False)[0]
    return Rows(scores, (table["True Label"] > 0).to_numpy(int), group=genes)


LANGUAGE_MODELS = """
    DeepSeek-Coder-V2 Llama-2-13b-hf Llama-2-70b-hf Llama-2-7b-hf Meta-Llama-3-70B Meta-Llama-3-8B
    Meta-Llama-3_1-70B-Instruct Meta-Llama-3_1-70B Meta-Llama-3_1-8B-Instruct Meta-Llama-3_1-8B
    Mistral-7B-Instruct-v0.1 Mistral-7B-Instruct-v0.2 Mistral-7B-v0.1 Mistral-7B-v0.2-hf
    Mixtral-8x7B-Instruct-v0.1 Mixtral-8x7B-v0.1 Phi-3-mini-4k-instruct Qwen1.5-110B
    Qwen1.5-72B-Chat Qwen1.5-7B-Chat Yi-34B Yi-6B Yi-6b-Chat c4ai-command-r-v01
    gemini-1.5-flash-002 gemini-1.5-pro-002 gemma-7b jamba-1.5-large mathstral-7B
"""  # those whose archives are under 4 MiB


def mmlu_pro(repository: Repository) -> Rows:
    """Language models' answers to ten-way questions: Wang et al. (2024). Apache-2.0."""
    asked = {}
    for model in LANGUAGE_MODELS.split():
        file = repository.open(f"eval_results/model_outputs_{model}_5shots.zip")
        with zipfile.ZipFile(file) as archive:
            entries = json.loads(archive.read(archive.namelist()[0]))
        # The ids differ between the releases of the questions.
        asked[model] = {
            (entry["question"], *entry["options"]): (
                entry["pred"],
                entry["answer"],
                entry["category"],
            )
            for entry in entries
            if isinstance(entry, dict)
        }
    questions, letters = asked["Llama-2-13b-hf"], list("ABCDEFGHIJ")
    votes = np.full((len(questions), len(asked), len(letters)), np.nan, np.float32)
    for column, answers in enumerate(asked.values()):
        for row, question in enumerate(questions):
            if question in answers and answers[question][0] in letters:
                votes[row, column] = np.equal(letters, answers[question][0])
    _, truth, categories = zip(*questions.values(), strict=True)
    target = np.array([letters.index(letter) for letter in truth])
    return Rows(votes, target, pd.get_dummies(list(categories)).to_numpy(float))


class Season(NamedTuple):
    forecasts: str
    first: str  # the dates in the names of the first and last weeks' files
    last: str
    truth: str
    populations: str
    locations: str | None = None  # None for all


def flu(season: Season, repository: Repository) -> Rows:
    """Weekly flu admissions: the US CDC and its FluSight teams. Mostly CC-BY-4.0, by team."""

    def read(file: str) -> pd.DataFrame:
        return pd.read_csv(repository.open(file), dtype={"location": str}, low_memory=False)

    first, parts = pd.Timestamp(season.first), []
    for file in repository.files(season.forecasts):
        named = re.fullmatch(r".*/(.*)/(\d{4}-\d\d-\d\d).*\.csv", file)
        if named is None:
            continue
        # A team may date its file a few days early.
        week = -((first - pd.Timestamp(named[2])).days // 7)
        if 0 <= week <= (pd.Timestamp(season.last) - first).days // 7:
            parts.append(_admissions(read(file)).assign(time=week, team=named[1].lower()))
    table = pd.concat(parts)
    saturday = pd.offsets.Week(weekday=5).rollforward(first)
    table["horizon"] = (table["date"] - saturday).dt.days // 7 - table["time"] + 1
    table = table[table["horizon"].between(1, 4) & (table["location"] != "US")]
    if season.locations:
        table = table[table["location"].isin(season.locations.split())]
    keys = ["time", "location", "horizon", "date"]
    wide = table.groupby(["team", *keys, "level"])["value"].last().unstack()[LEVELS].dropna()

    truth = read(season.truth).astype({"date": "datetime64[ns]"}).dropna(subset="value")
    rows = wide.loc["flusight-ensemble"].index.to_frame(index=False)
    rows = rows.merge(truth[["date", "location", "value"]])
    rows = rows.merge(read(season.populations)[["location", "population"]])
    index = pd.MultiIndex.from_frame(rows[keys])
    teams = {team: wide.loc[team].reindex(index).to_numpy() for team in wide.index.unique("team")}
    scores = [values for team, values in teams.items() if not team.startswith("flusight-")]
    # The baseline's median is the last count as it stood then, before any revision.
    last = teams["flusight-baseline"][:, LEVELS.index(0.5)]
    return Rows(
        np.stack(scores, 1),
        rows["value"].to_numpy(float),
        np.column_stack([rows["horizon"], rows["population"], last]),
        group=pd.factorize(rows["location"])[0],
        time=rows["time"].to_numpy(),
        known=(rows["time"] + rows["horizon"]).to_numpy(),
        reference=teams["flusight-ensemble"],
    )


def _admissions(table: pd.DataFrame) -> pd.DataFrame:
    """The quantiles of admissions in a team's file, in either season's layout."""
    table = table.rename(columns={"output_type": "type", "output_type_id": "quantile"})
    table = table[(table["type"] == "quantile") & table["target"].str.endswith("inc flu hosp")]
    return pd.DataFrame(
        {
            "location": table["location"].str.zfill(2),
            "date": table["target_end_date"].astype("datetime64[ns]"),
            "level": table["quantile"].astype(float).round(3),
            "value": table["value"].astype(float),
        }
    )


SEASON_2022 = Season(
    "data-forecasts",
    "2022-10-17",
    "2023-05-15",
    "data-truth/truth-Incident Hospitalizations.csv",
    "data-locations/locations.csv",
)
SEASON_2023 = Season(
    "model-output",
    "2023-10-14",
    "2024-05-04",
    "target-data/target-hospital-admissions.csv",
    "auxiliary-data/locations.csv",
    "01 02 04 05 06 09 11 13 15 20 21 22 23 24 25 26 27 28 30 31 32 34 36 38 39 40 41 42 45 48 50 "
    "53 54 55 56",
)
EPF = Repository("jeslago/epftoolbox", "a93dee7fd784993883374b211a021b706e80a433")
TOOLS = Repository("dominikgrimm/pathogenicity", "e7f4392e3193cc9b05a8e50baf1087876cccd53a")
MARKETS = {f"epf_{market}": market for market in ("BE", "DE", "FR", "NP", "PJM")}
VARIANTS = {
    "variants_exovar": "exovar",
    "variants_predictsnp": "predictSNP_selected",
    "variants_swissvar": "swissvar_selected",
    "variants_varibench": "varibench_selected",
}
SETS: dict[str, tuple[Repository, Callable[[Repository], Rows]]] = {
    **{name: (EPF, partial(electricity, market)) for name, market in MARKETS.items()},
    **{name: (TOOLS, partial(variants, stem)) for name, stem in VARIANTS.items()},
    "m3": (Repository("cran/Mcomp", "28f4e9babfe26607c9274c2c8d0e900a6aa61eec"), m3),
    "srft": (Repository("cran/ensembleBMA", "2bbb7ed69a64dd97b55a40d832b19fbc77e89b10"), weather),
    "mmlu_pro": (
        Repository("TIGER-AI-Lab/MMLU-Pro", "f418b116db00b065c2aea046518d8fcf74d39872"),
        mmlu_pro,
    ),
    "flusight_2022": (
        Repository("cdcepi/Flusight-forecast-data", "c42804d2507ac590b4d900c28143db289f7d5645"),
        partial(flu, SEASON_2022),
    ),
    "flusight_2023": (
        Repository("cdcepi/FluSight-forecast-hub", "92469693f9114523f877d69edd5b9d084e7218ad"),
        partial(flu, SEASON_2023),
    ),
}


def prepare(name: str, folder: Path = FOLDER) -> Path:
    """The file that caches a set. It is read from its repository in `folder`, cloned if absent."""
    file = FOLDER / f"{name}.npz"
    if not file.exists():
        repository, read = SETS[name]
        repository = repository._replace(folder=folder)
        if not repository.path.exists():
            repository.clone()
        arrays = read(repository).arrays()
        FOLDER.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(file, **arrays)
    return file


def load(name: str) -> Rows:
    with np.load(prepare(name)) as arrays:
        return Rows(**arrays)
