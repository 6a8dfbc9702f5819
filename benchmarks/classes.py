"""The log loss of both classifiers' default models, beside logistic regression's and CatBoost's."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks.report import print_table, seconds
from mvdp_torch.data.sets.public import public_file
from mvdp_torch.estimators import DPLatentFactorClassifier, DPProbitClassifier

DEFAULT_SPLITS, MAX_TRAIN = 3, 2000
SETS = {
    "titanic": ("tables/titanic.csv.gz", "survived"),
    "caravan": ("tables/caravan.csv.gz", "Purchase"),
    "penguins": ("tables/penguins.csv.gz", "species"),
    "parkinsons": ("parkinsons.csv", "status"),
    **{name: (f"{name}.csv", "label") for name in ("balance_scale", "car_evaluation", "synthetic_control", "waveform")},
}


def read(name: str) -> tuple[pd.DataFrame, pd.Series]:
    file, target = SETS[name]
    frame = pd.read_csv(public_file(file)).drop(columns="name", errors="ignore")
    return frame.drop(columns=target), frame[target]


def methods(x: pd.DataFrame, seed: int) -> Iterator[tuple[str, Any, pd.DataFrame]]:
    """Each method's name, its estimator, and x as it takes it."""
    yield "TableModel (DPProbitClassifier)", DPProbitClassifier(random_state=seed), x
    yield "TableModel (DPLatentFactorClassifier)", DPLatentFactorClassifier(random_state=seed), x
    text = list(x.select_dtypes(exclude="number"))
    x = x.assign(**{name: x[name].map(str) for name in text})
    numbers = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), text), remainder=numbers)
    yield "Logistic", make_pipeline(encoder, LogisticRegression(max_iter=1000)), x
    if find_spec("catboost"):
        from catboost import CatBoostClassifier

        options = {"thread_count": torch.get_num_threads(), "verbose": 0, "allow_writing_files": False}
        yield "CatBoost", CatBoostClassifier(cat_features=text, random_seed=seed, **options), x


def measure(name: str, seed: int) -> Iterator[dict[str, Any]]:
    x, y = read(name)
    size = min(2 * len(x) // 3, MAX_TRAIN)
    train, test = train_test_split(np.arange(len(x)), train_size=size, random_state=seed, stratify=y)
    for method, estimator, inputs in methods(x, seed):
        taken = seconds(lambda: estimator.fit(inputs.iloc[train], y.iloc[train]))  # noqa: B023
        loss = log_loss(y.iloc[test], estimator.predict_proba(inputs.iloc[test]))
        yield {"method": method, "loss": loss, "seconds": taken}


def _row(name: str, splits: int) -> list[str]:
    by_method = pd.DataFrame(one for seed in range(splits) for one in measure(name, seed)).groupby("method", sort=False)
    cells = (f"{one.loss.mean():.3f} ± {one.loss.std(ddof=0):.3f}, {one.seconds.mean():.1f} s" for _, one in by_method)
    return [name, *cells]


def run(splits: int, sets: Sequence[str] = tuple(SETS)) -> None:
    x, y = pd.DataFrame({"x": np.arange(50.0)}), np.arange(50) > 20
    DPProbitClassifier().fit(x, y)  # So that no measured fit is charged for imports.
    title = f"Log loss, mean ± standard deviation of {splits} splits, and the time of a fit"
    print_table(title, ["Data", *(name for name, _, _ in methods(x, 0))], (_row(name, splits) for name in sets))
