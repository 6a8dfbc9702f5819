"""The regression data sets' splits, and the scores taken on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.data import Dataset, arm, load_public, sine
from mvdp_torch.data.sets.public import PUBLIC_SETS
from mvdp_torch.evaluation import regression_metrics

# From inputs (n, d) to one output's means and standard deviations, (n,).
Predictor = Callable[[Tensor], tuple[Tensor, Tensor]]

SIMULATED: dict[str, Callable[[int, int], Dataset]] = {
    "sine": sine,
    "arm1": lambda rows, seed: arm(rows, 1, seed),
    "arm3": lambda rows, seed: arm(rows, 3, seed),
}
SIZES = {
    "sine": (1500, 300),
    "arm1": (1000, 200),
    "arm3": (2500, 500),
    "cmb": (749, 150),
    "energy": (668, 100),
    "sarcos_4449": (2000, 500),
    "concrete": (927, 103),
    "jura": (323, 36),
    "kin8nm": (7373, 819),
    "mcycle": (120, 13),
    "sarcos_13922": (11000, 2922),
}


def is_recording(name: str) -> bool:
    """Whether the set has just one split, by position."""
    return name in PUBLIC_SETS and PUBLIC_SETS[name].split_by_position


def split(name: str, seed: int) -> tuple[Dataset, Dataset]:
    """Training and test rows, random except in a recording, with the responses standardised by the training rows."""
    num_train, num_test = SIZES[name]
    data = SIMULATED[name](num_train + num_test, seed) if name in SIMULATED else load_public(name)
    train, test = data.split_at(num_train) if is_recording(name) else data.split(num_test, seed)
    train = train.take(slice(num_train))
    mean, std = train.y.mean(0), train.y.std(0)
    return replace(train, y=(train.y - mean) / std), replace(test, y=(test.y - mean) / std)


@torch.no_grad()
def score(model: Any, test: Dataset) -> dict[str, float]:
    metrics = regression_metrics(test.y.shape[1])
    metrics.update(model(test.x), test.y)
    return {name: float(value) for name, value in metrics.compute().items()}


def medians(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    return {name: median(one[name] for one in scores) for name in scores[0]}
