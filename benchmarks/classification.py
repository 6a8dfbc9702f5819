"""The default model and the models of Zhang, Wang, Dai and Jordan on that paper's splits, beside scikit-learn."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from torch.distributions import Bernoulli

from benchmarks.papers import experiment
from benchmarks.report import print_table
from mvdp_torch.data import Dataset, load_public
from mvdp_torch.data.sets.public import parkinsons_subjects
from mvdp_torch.estimators import DPLatentFactorClassifier, DPProbitClassifier
from mvdp_torch.evaluation.thresholds import f1_threshold

DEFAULT_SPLITS = 10
FOLDS = 5
# The share of the rows to train on.
PROBIT_SETS = {name: round(1 - size, 6) for name, size in experiment("zhang_classes")["paper"]["test_sizes"].items()}
# The rows of the training file.
MULTILABEL_SETS = {"yeast": 1500, "scene": 1211}
COLUMNS = ["Data", "Score", "TableModel", "Paper's model", "Logistic", "SVM"]
PREAMBLE = """
"TableModel" is the estimator at its defaults. "Paper's model" is the same estimator with blend=False, which fits the
plain model that the cell names. F1 is at a probability of 0.5; in brackets, at the threshold that it chose on
training rows."""


def _methods(estimator: Any, seed: int, multilabel: bool = False) -> list[Any]:
    """One for each of the last four `COLUMNS`."""
    peers = (OneVsRestClassifier(one) if multilabel else one for one in (LogisticRegression(max_iter=1000), SVC()))
    ours = estimator(random_state=seed), estimator(blend=False, random_state=seed)
    return [*ours, *(make_pipeline(StandardScaler(), peer) for peer in peers)]


def _accuracies(estimator: Any, splits: Sequence[tuple[Dataset, Dataset]]) -> list[str]:
    """Each method's mean and standard deviation over the splits."""
    accuracies = [
        [
            one.fit(train.x.numpy(), train.y[:, 0].numpy()).score(test.x.numpy(), test.y[:, 0].numpy())
            for one in _methods(estimator, seed)
        ]
        for seed, (train, test) in enumerate(splits)
    ]
    return [f"{column.mean():.3f} ± {column.std():.3f}" for column in np.transpose(accuracies)]


def probit_row(name: str, splits: int) -> list[str]:
    share, rows = PROBIT_SETS[name], load_public(name)
    parts = [rows.split(len(rows) - round(share * len(rows)), seed) for seed in range(splits)]
    default, plain, *peers = _accuracies(DPProbitClassifier, parts)
    return [f"{name}, {100 * share:g}% train", "accuracy", default, f"DPProbit {plain}", *peers]


def parkinsons_folds(by_subject: bool) -> list[tuple[Dataset, Dataset]]:
    rows = load_public("parkinsons")
    splitter = (StratifiedGroupKFold if by_subject else StratifiedKFold)(FOLDS, shuffle=True, random_state=0)
    folds = splitter.split(rows.x.numpy(), rows.y[:, 0].numpy(), parkinsons_subjects() if by_subject else None)
    return [(rows.take(torch.from_numpy(train)), rows.take(torch.from_numpy(test))) for train, test in folds]


def parkinsons_row(by_subject: bool) -> list[str]:
    data = f"parkinsons, {FOLDS} folds by {'subject' if by_subject else 'row'}"
    default, plain, *peers = _accuracies(DPLatentFactorClassifier, parkinsons_folds(by_subject))
    return [data, "accuracy", default, f"DPLatentFactor {plain}", *peers]


def multilabel_rows(name: str) -> Iterator[list[str]]:
    train, test = load_public(name).split_at(MULTILABEL_SETS[name])
    methods = _methods(DPLatentFactorClassifier, seed=0, multilabel=True)
    predicted = [one.fit(train.x.numpy(), train.y.long().numpy()).predict(test.x.numpy()) for one in methods]
    known = Bernoulli(torch.from_numpy(methods[1].predict_proba(train.x.numpy())))
    thresholds = methods[0].model_.label_threshold, f1_threshold(known, train.y)
    tuned = [one.predict_proba(test.x.numpy()) > least for one, least in zip(methods, thresholds, strict=False)]
    for average in ("macro", "micro"):
        default, plain, *peers, best, plain_best = (
            f"{f1_score(test.y.numpy(), one, average=average, zero_division=0):.3f}" for one in (*predicted, *tuned)
        )
        yield [name, f"{average} F1", f"{default} ({best})", f"DPLatentFactor {plain} ({plain_best})", *peers]


def _rows(splits: int) -> Iterator[list[str]]:
    yield from (probit_row(name, splits) for name in PROBIT_SETS)
    yield from map(parkinsons_row, (False, True))
    for name in MULTILABEL_SETS:
        yield from multilabel_rows(name)


def run(splits: int) -> None:
    print(PREAMBLE)
    print_table(
        f"Classification, mean ± standard deviation of {splits} splits or {FOLDS} folds", COLUMNS, _rows(splits)
    )
