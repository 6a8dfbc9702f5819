"""The classifiers at their defaults on the splits of Zhang, Wang, Dai and Jordan, beside two of scikit-learn's."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from torch.distributions import Bernoulli

import mvdp_torch as mv
from benchmarks.report import RELATIONS, print_table, seconds
from mvdp_torch.data import Dataset, load_public
from mvdp_torch.data.public import parkinsons_subjects
from mvdp_torch.evaluation import f1_threshold

DEFAULT_SPLITS = 10
FOLDS = 5
TIME_LIMIT = 120.0
# The share of rows to train on, and the paper's error in percent.
PROBIT_SETS = {
    "car_evaluation": (0.1, 26.31),
    "synthetic_control": (0.4, 15.42),
    "waveform": (0.025, 15.84),
    "balance_scale": (0.4, 15.03),
}
PARKINSONS_ACCURACY = 0.882
# The rows of the training file, and the paper's macro and micro F1.
MULTILABEL_SETS = {"yeast": (1500, 0.390, 0.639), "scene": (1211, 0.587, 0.601)}
AVERAGES = ("macro", "micro")
COLUMNS = [
    "Data",
    "Model",
    "Score",
    "Ours",
    "Paper",
    "Result",
    "Logistic / SVM",
    "Against the better peer",
    "Tuned threshold: ours / logistic / SVM",
    "Slowest fit",
]


def _peers() -> list[Any]:
    return [LogisticRegression(max_iter=1000), SVC()]


def _row(
    labels: Sequence[str], scores: np.ndarray, relation: str, paper: float | None, slowest: float, tuned: str = ""
) -> list[str]:
    """`scores` is (splits, 3): ours, then the peers'."""
    holds, digits = RELATIONS[relation], 2 if relation == "≤" else 3
    ours, logistic, svm = scores.mean(0)
    spread = f" ± {scores[:, 0].std(ddof=1):.{digits}f}" if len(scores) > 1 else ""
    return [
        *labels,
        f"{ours:.{digits}f}{spread}",
        *(("", "") if paper is None else (f"{paper:.{digits}f}", "held" if holds(ours, paper) else "MISSED")),
        f"{logistic:.{digits}f} / {svm:.{digits}f}",
        "level or ahead" if holds(ours, logistic) and holds(ours, svm) else "behind",
        tuned,
        f"{slowest:.1f} s, {'held' if slowest < TIME_LIMIT else 'MISSED'}",
    ]


def _accuracies(build: Any, splits: Sequence[tuple[Dataset, Dataset]]) -> tuple[np.ndarray, float]:
    """Our accuracy and the peers' on each split, (splits, 3), and the seconds of our slowest fit."""
    accuracies, times = [], []
    for seed, (train, test) in enumerate(splits):
        model, y = build(train.x.shape[1], len(train.class_names)), train.y[:, 0].long()
        times.append(seconds(partial(mv.fit, model, train.x, y, seed=seed)))
        with torch.no_grad():
            predicted = [model(test.x).probs.argmax(1).numpy()]
        for peer in _peers():
            predicted.append(
                make_pipeline(StandardScaler(), peer).fit(train.x.numpy(), y.numpy()).predict(test.x.numpy())
            )
        accuracies.append((np.stack(predicted) == test.y[:, 0].numpy()).mean(1))
    return np.stack(accuracies), max(times)


def probit_row(name: str, splits: int) -> list[str]:
    (share, paper), rows = PROBIT_SETS[name], load_public(name)
    test_rows = len(rows) - round(share * len(rows))
    accuracies, slowest = _accuracies(mv.DPProbit, [rows.split(test_rows, seed) for seed in range(splits)])
    return _row([f"{name}, {100 * share:g}% train", "DPProbit", "error %"], 100 * (1 - accuracies), "≤", paper, slowest)


def parkinsons_folds(by_subject: bool) -> list[tuple[Dataset, Dataset]]:
    rows = load_public("parkinsons")
    splitter = (StratifiedGroupKFold if by_subject else StratifiedKFold)(FOLDS, shuffle=True, random_state=0)
    folds = splitter.split(rows.x.numpy(), rows.y[:, 0].numpy(), parkinsons_subjects() if by_subject else None)
    return [(rows.take(torch.from_numpy(train)), rows.take(torch.from_numpy(test))) for train, test in folds]


def parkinsons_row(by_subject: bool) -> list[str]:
    accuracies, slowest = _accuracies(partial(mv.DPLatentFactor, task="multiclass"), parkinsons_folds(by_subject))
    labels = [f"parkinsons, {FOLDS} folds by {'subject' if by_subject else 'row'}", "DPLatentFactor", "accuracy"]
    return _row(labels, accuracies, "≥", None if by_subject else PARKINSONS_ACCURACY, slowest)


def _f1(y: np.ndarray, predicted: np.ndarray) -> list[float]:
    return [f1_score(y, predicted, average=average, zero_division=0) for average in AVERAGES]


def _f1_at_tuned_threshold(known: np.ndarray, known_y: np.ndarray, new: np.ndarray, new_y: np.ndarray) -> list[float]:
    """Takes the log odds, or an SVM's margins, of the training rows and the new ones."""
    return _f1(new_y, expit(new) > f1_threshold(Bernoulli(logits=torch.from_numpy(known)), known_y))


def multilabel_rows(name: str) -> Iterator[list[str]]:
    num_train, *papers = MULTILABEL_SETS[name]
    train, test = load_public(name).split_at(num_train)
    model = mv.DPLatentFactor(train.x.shape[1], train.y.shape[1], task="multilabel")
    elapsed = seconds(partial(mv.fit, model, train.x, train.y, seed=0))
    train_y, test_y = train.y.long().numpy(), test.y.long().numpy()
    # Every method's scores are cut at 0: log odds, or the SVM's margin.
    with torch.no_grad():
        methods = [[model(rows.x).logits.numpy() for rows in (train, test)]]
    for peer in _peers():
        fitted = make_pipeline(StandardScaler(), OneVsRestClassifier(peer)).fit(train.x.numpy(), train_y)
        methods.append([fitted.decision_function(rows.x.numpy()) for rows in (train, test)])
    plain = np.array([_f1(test_y, new > 0) for _, new in methods])
    tuned = np.array([_f1_at_tuned_threshold(known, train_y, new, test_y) for known, new in methods])
    for index, (average, paper) in enumerate(zip(AVERAGES, papers, strict=True)):
        further = " / ".join(f"{value:.3f}" for value in tuned[:, index])
        further += ", held" if tuned[0, index] >= paper else ", MISSED"
        yield _row([name, "DPLatentFactor", f"{average} F1"], plain[None, :, index], "≥", paper, elapsed, further)


def _rows(splits: int) -> Iterator[list[str]]:
    yield from (probit_row(name, splits) for name in PROBIT_SETS)
    yield from map(parkinsons_row, (False, True))
    for name in MULTILABEL_SETS:
        yield from multilabel_rows(name)


def run(splits: int) -> None:
    print_table(
        f"Classification, mean ± standard deviation of {splits} splits or {FOLDS} folds", COLUMNS, _rows(splits)
    )
    print(
        "\nF1 is at probability 0.5 (the SVM's margin at 0). The tuned threshold is that of threshold=f1, "
        f"chosen on the training rows. A fit may take {TIME_LIMIT:g} s."
    )
