"""One split's fits and scores, of our default regressor and of CatBoost. Several suites share them."""

from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution, Normal

from benchmarks.report import seconds
from mvdp_torch.data.sets.public import public_file
from mvdp_torch.errors import InputError
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.evaluation import regression_metrics

Figures = dict[str, float]
DATES = ("date", "arrival_date")  # CatBoost would take these for categories, so it gets them as numbers.


class Split(NamedTuple):
    x: pd.DataFrame
    y: np.ndarray
    test_x: pd.DataFrame
    test_y: np.ndarray

    @classmethod
    def of(cls, x: pd.DataFrame, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> "Split":
        return cls(x.iloc[train], y[train], x.iloc[test], y[test])


def read(file: str, target: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The features, as pandas reads them, and the target."""
    frame = pd.read_csv(public_file(file))
    if target not in frame:
        raise InputError(f"{file} has no column {target!r}; see docs/benchmarks.md for the files that are expected.")
    frame = frame.dropna(subset=[target])
    return frame.drop(columns=target), frame[target].to_numpy(float)


def has_catboost() -> bool:
    """Also prints how CatBoost is run, or that it is not."""
    if not find_spec("catboost"):
        print("\nCatBoost is missing, so its columns are left out; install mvdp_torch[benchmark].")
        return False
    print(
        "\nCatBoost's RMSE and time are of its defaults, with text columns as categories, on as many threads as ours. "
        "Its CRPS and NLL are of a second fit, with RMSEWithUncertainty, stopped early on a fifth of the training rows."
    )
    return True


def made_up(rows: int, columns: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A table whose target depends on its first three columns."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    return pd.DataFrame(x).add_prefix("x"), np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.3 * rng.normal(size=rows)


def fit_default(x: pd.DataFrame, y: np.ndarray, seed: int, **roles: Any) -> tuple[DPGLMRegressor, float]:
    """The fitted estimator, and the seconds that took."""
    estimator = DPGLMRegressor(random_state=seed, **roles)
    return estimator, seconds(lambda: estimator.fit(x, y))


def warm_up() -> None:
    """So that no measured fit is charged for imports."""
    fit_default(*made_up(50, 3), seed=0)


def _scores(pred: Distribution, y: np.ndarray) -> Figures:
    metrics = regression_metrics(1)
    metrics.update(pred, y)
    return {name: float(value) for name, value in metrics.compute().items()}


def our_figures(split: Split, seed: int) -> Figures:
    estimator, taken = fit_default(split.x, split.y, seed)
    with torch.no_grad():
        return _scores(estimator.model_(split.test_x), split.test_y) | {"seconds": taken}


def for_catboost(split: Split, seed: int) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """The training and the test features as CatBoost takes them, and its options."""
    dates = [name for name in DATES if name in split.x]
    text = [name for name in split.x.select_dtypes(exclude=["number", "bool"]) if name not in dates]

    def prepared(frame: pd.DataFrame) -> pd.DataFrame:
        times = {name: pd.to_datetime(frame[name]).astype("int64") / 1e9 for name in dates}
        return frame.assign(**times, **{name: frame[name].astype(str) for name in text})

    options = {"cat_features": text, "random_seed": seed, "thread_count": torch.get_num_threads()}
    return prepared(split.x), prepared(split.test_x), options | {"verbose": 0, "allow_writing_files": False}


def catboost_figures(split: Split, seed: int) -> Figures:
    from catboost import CatBoostRegressor

    (x, test_x, options), y = for_catboost(split, seed), split.y
    point = CatBoostRegressor(**options)
    taken = seconds(lambda: point.fit(x, y))
    rmse = float(np.sqrt(np.mean((point.predict(test_x) - split.test_y) ** 2)))
    kept = len(x) * 4 // 5
    normal = CatBoostRegressor(loss_function="RMSEWithUncertainty", early_stopping_rounds=100, **options)
    normal.fit(x[:kept], y[:kept], eval_set=(x[kept:], y[kept:]))
    mean, variance = torch.from_numpy(normal.predict(test_x)).T
    return _scores(Normal(mean, variance.sqrt()), split.test_y) | {"rmse": rmse, "seconds": taken}


def compare(split: Split, seed: int, catboost: bool) -> Figures:
    """Our figures, and CatBoost's under names that start with "catboost_"."""
    ours, theirs = our_figures(split, seed), catboost_figures(split, seed) if catboost else {}
    return ours | {f"catboost_{name}": value for name, value in theirs.items()}


def print_times(typical: pd.DataFrame) -> None:
    """`typical` has a row of figures for each data set."""
    ours = typical["seconds"].sum()
    line = f"\nOne fit of each set takes {ours:.1f} s in all"
    if "catboost_seconds" in typical:
        theirs = typical["catboost_seconds"].sum()
        line += f", and CatBoost's {theirs:.1f} s: a ratio of {ours / theirs:.2f}"
    print(f"{line}.")
