"""The default regressor beside CatBoost, on everyday tables with their text columns and gaps."""

from collections.abc import Iterator, Sequence
from statistics import geometric_mean

import numpy as np
import pandas as pd

from benchmarks.beside_catboost import Figures, Split, compare, has_catboost, our_figures, print_times, read, warm_up
from benchmarks.report import print_table

TARGETS = {"diamonds": "price", "bikeshare": "bikers", "king_county": "price", "college": "Apps", "ames": "SalePrice"}
SETS = tuple(TARGETS)
DEFAULT_SPLITS = 3
MAX_TRAIN, MAX_TEST, FEW_ROWS = 5000, 1000, 300
COLUMNS = {
    "rmse": "RMSE",
    "catboost_rmse": "CatBoost's RMSE",
    "catboost_ratio": "RMSE over CatBoost's",
    "crps": "CRPS",
    "catboost_crps": "CatBoost's CRPS",
    "coverage": "90% coverage",
    "few_coverage": f"90% coverage from {FEW_ROWS} rows",
    "seconds": "Fit, s",
    "catboost_seconds": "CatBoost's fit, s",
}
PREAMBLE = f"""
A quarter of the rows, at most {MAX_TEST:,}, are for testing, and up to {MAX_TRAIN:,} of the rest for training. RMSE
and CRPS are in standard deviations of the training targets. Figures are medians over the splits, with the least and
the greatest in brackets. Coverage is pooled; an interval includes its ends, which raises that of counts."""


def split(x: pd.DataFrame, y: np.ndarray, seed: int) -> Split:
    order, size = np.random.default_rng(seed).permutation(len(x)), min(MAX_TEST, len(x) // 4)
    return Split.of(x, y, order[size : size + MAX_TRAIN], order[:size])


def _measure(rows: Split, seed: int, catboost: bool) -> Figures:
    figures = compare(rows, seed, catboost)
    figures |= {name: value / rows.y.std() for name, value in figures.items() if name.endswith(("rmse", "crps"))}
    if catboost:
        figures["catboost_ratio"] = figures["rmse"] / figures["catboost_rmse"]
    few = rows._replace(x=rows.x[:FEW_ROWS], y=rows.y[:FEW_ROWS])
    return figures | {"few_coverage": our_figures(few, seed)["coverage"]}


def _cell(key: str, values: pd.Series) -> str:
    if key.endswith("coverage"):
        return f"{values.mean():.1%}"  # Every split has as many test rows.
    form = ".1f" if key.endswith("seconds") else ".3f"
    spread = f" ({values.min():{form}}–{values.max():{form}})" if len(values) > 1 else ""
    return f"{values.median():{form}}{spread}"


def run(splits: int, sets: Sequence[str] = SETS) -> None:
    data = {name: read(f"tables/{name}.csv.gz", TARGETS[name]) for name in sets}
    print(PREAMBLE)
    catboost, medians = has_catboost(), []
    columns = {key: title for key, title in COLUMNS.items() if catboost or not key.startswith("catboost")}
    warm_up()

    def rows() -> Iterator[list[str]]:
        for name, (x, y) in data.items():
            runs = pd.DataFrame([_measure(split(x, y, seed), seed, catboost) for seed in range(splits)])
            medians.append(runs.median())
            yield [name, *(_cell(key, runs[key]) for key in columns)]

    print_table(f"Tables, {splits} split{'s' * (splits > 1)}", ["Table", *columns.values()], rows())
    typical = pd.DataFrame(medians)
    print_times(typical)
    if catboost:
        print(f"The geometric mean of RMSE over CatBoost's is {geometric_mean(typical['catboost_ratio']):.3f}.")
