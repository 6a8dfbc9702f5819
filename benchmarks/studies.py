"""The default regressor beside a linear model and CatBoost, on tables from R's packages: plain, small and dirty."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.linear_model import BayesianRidge
from sklearn.metrics import mean_pinball_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.beside_catboost import Figures, Split, fit_default, for_catboost, read, warm_up
from benchmarks.report import print_table, seconds


class Study(NamedTuple):
    target: str
    kinds: tuple[str, ...]
    # Columns that would give the target away.
    left_out: tuple[str, ...] = ()


STUDIES = {
    "cars": Study("Price", ("plain", "dirty")),
    "computers": Study("price", ("plain",)),
    "meats": Study("fat", ("plain",), ("water", "protein")),
    "quakes": Study("depth", ("plain", "dirty")),
    "electricity": Study("Demand", ("plain", "dirty")),
    "crime": Study("y", ("small",)),
    "mtcars": Study("mpg", ("small",)),
    "trail": Study("volume", ("small",)),
}
SETS, KINDS = tuple(STUDIES), ("plain", "small", "dirty")
FOLDS, MOST_TRAIN, MOST_TEST = 4, 2100, 700
DIRTY_SHARE, SLIPS = 0.05, (0.1, 10, 100)
# The CRPS is twice the mean pinball loss at these levels, of which the first two are only the interval's ends.
LEVELS = np.array([0.05, 0.95, *np.linspace(0.025, 0.975, 20)])
PREAMBLE = f"""
Rows are dealt at random into {FOLDS} folds, of which a larger table tests fewer. In a dirty table, {DIRTY_SHARE:.0%} of
the training targets are multiplied by 0.1, 10 or 100. Scores are pooled, in standard deviations of the target. The
peers' columns give their CRPS. The linear model is Bayesian ridge regression. CatBoost has its defaults, and the
quantiles of its errors on a fifth of the rows, from a second fit that is not timed."""


class Forecast(NamedTuple):
    mean: np.ndarray
    quantiles: np.ndarray  # (rows, LEVELS)
    seconds: float


def ours(split: Split) -> Forecast:
    estimator, taken = fit_default(split.x, split.y, seed=0)
    mean = np.asarray(estimator.predict(split.test_x))
    return Forecast(mean, estimator.predict_quantiles(split.test_x, LEVELS.tolist()), taken)


def linear(split: Split) -> Forecast:
    x, size = pd.get_dummies(pd.concat([split.x, split.test_x]), drop_first=True, dtype=float), len(split.y)
    x, model, unit = x.fillna(x[:size].mean()), make_pipeline(StandardScaler(), BayesianRidge()), split.y.std()
    taken = seconds(lambda: model.fit(x[:size], split.y / unit))
    mean, std = (unit * part for part in model.predict(x[size:], return_std=True))
    return Forecast(mean, norm.ppf(LEVELS, mean[:, None], std[:, None]), taken)


def catboost(split: Split) -> Forecast:
    from catboost import CatBoostRegressor

    (x, test_x, options), kept = for_catboost(split, seed=0), len(split.y) * 4 // 5
    whole, part = CatBoostRegressor(**options), CatBoostRegressor(**options).fit(x[:kept], split.y[:kept])
    taken = seconds(lambda: whole.fit(x, split.y))
    mean = whole.predict(test_x)
    return Forecast(mean, mean[:, None] + np.quantile(split.y[kept:] - part.predict(x[kept:]), LEVELS), taken)


def splits_of(x: pd.DataFrame, y: np.ndarray, dirty: bool) -> Iterator[Split]:
    order, rng = np.random.RandomState(0).permutation(len(y)), np.random.default_rng(0)
    for fold in range(FOLDS if len(y) < 400 else 2 if len(y) < 1500 else 1):
        train = np.delete(order, slice(fold, None, FOLDS))
        split = Split.of(x, y, train[:MOST_TRAIN], order[fold::FOLDS][:MOST_TEST])
        slipped = rng.random(len(split.y)) < DIRTY_SHARE * dirty
        yield split._replace(y=split.y * np.where(slipped, rng.choice(SLIPS, len(slipped)), 1))


def score(method: Callable[[Split], Forecast], splits: Sequence[Split], unit: float) -> Figures:
    means, quantiles, times = zip(*map(method, splits), strict=True)
    y, (low, high, *rest) = np.concatenate([split.test_y for split in splits]), np.concatenate(quantiles).T
    losses = [mean_pinball_loss(y, found, alpha=level) for found, level in zip(rest, LEVELS[2:], strict=True)]
    return {
        "crps": 2 * float(np.mean(losses)) / unit,
        "rmse": float(np.sqrt(np.mean((np.concatenate(means) - y) ** 2))) / unit,
        "coverage": float(np.mean((low <= y) & (y <= high))),
        "seconds": float(np.mean(times)),
    }


def run(splits: int, sets: Sequence[str] = SETS) -> None:
    data = {name: read(f"studies/{name}.csv.gz", STUDIES[name].target) for name in sets}
    peers = {"Linear": linear} | ({"CatBoost": catboost} if find_spec("catboost") else {})
    ratios = defaultdict(list)
    print(PREAMBLE)
    warm_up()

    def row(kind: str, name: str) -> list[str]:
        x, y = data[name]
        parts = list(splits_of(x.drop(columns=list(STUDIES[name].left_out), errors="ignore"), y, kind == "dirty"))
        own, *others = (score(method, parts, float(y.std(ddof=1))) for method in (ours, *peers.values()))
        ratios[kind].append(own["crps"] / min(other["crps"] for other in others))
        return [
            *(kind, name, *(f"{one['crps']:.3f}" for one in (own, *others))),
            *(f"{own['rmse']:.3f}", f"{own['coverage']:.0%}", *(f"{one['seconds']:.2f}" for one in (own, *others[1:]))),
        ]

    times = ["Fit, s", "CatBoost's fit, s"][: len(peers)]
    rows = (row(kind, name) for kind in KINDS for name in sets if kind in STUDIES[name].kinds)
    print_table("Studies", ["Kind", "Table", "CRPS", *peers, "RMSE", "90% coverage", *times], rows)
    means = ", ".join(f"{kind} {geometric_mean(values):.3f}" for kind, values in ratios.items())
    print(f"\nThe geometric mean of our CRPS over the better peer's: {means}.")
