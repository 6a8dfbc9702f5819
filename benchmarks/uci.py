"""The default regressor beside CatBoost, on the UCI splits of Hernández-Lobato and Adams (2015)."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from benchmarks.beside_catboost import Split, compare, has_catboost, print_times, read, warm_up
from benchmarks.report import print_table

STANDARD_SPLITS = {"yacht": 20, "energy": 20, "concrete": 20, "kin8nm": 20, "power": 20, "protein": 5}
SETS = tuple(STANDARD_SPLITS)
DEFAULT_SPLITS = 20
COLUMNS = {
    "nll": "NLL",
    "catboost_nll": "CatBoost's NLL",
    "rmse": "RMSE",
    "catboost_rmse": "CatBoost's RMSE",
    "seconds": "Fit, s",
    "catboost_seconds": "CatBoost's fit, s",
}


def standard_splits(x: pd.DataFrame, y: np.ndarray, count: int) -> Iterator[Split]:
    """The first `count` of the published splits, which come from this generator and seed."""
    state, size = np.random.RandomState(1), round(0.9 * len(x))
    for _ in range(count):
        order = state.choice(len(x), len(x), replace=False)
        yield Split.of(x, y, order[:size], order[size:])


def _cell(key: str, values: pd.Series) -> str:
    if key.endswith("seconds"):
        return f"{values.mean():.1f}"
    form = ".3f" if key.endswith("nll") or values.mean() >= 0.1 else ".4f"
    return f"{values.mean():{form}}" + (f" ± {values.sem():{form}}" if len(values) > 1 else "")


def run(splits: int, sets: Sequence[str] = SETS) -> None:
    data = {name: read(f"uci/{name}.csv.gz", "y") for name in sets}
    print("\nNLL and RMSE are in the data's units: the mean over the splits ± its standard error.")
    catboost, means = has_catboost(), []
    columns = {key: title for key, title in COLUMNS.items() if catboost or not key.startswith("catboost")}
    warm_up()

    def rows() -> Iterator[list[str]]:
        for name, (x, y) in data.items():
            parts = standard_splits(x, y, min(splits, STANDARD_SPLITS[name]))
            runs = pd.DataFrame([compare(part, seed, catboost) for seed, part in enumerate(parts)])
            means.append(runs.mean())
            yield [name, str(len(runs)), *(_cell(key, runs[key]) for key in columns)]

    print_table("The standard UCI splits", ["Set", "Splits", *columns.values()], rows())
    print_times(pd.DataFrame(means))
