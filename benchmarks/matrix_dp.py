"""Tables 1 to 4 of Ong, Nott and Jasra (2017), beside the paper's figures."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from benchmarks.papers import experiment
from benchmarks.report import print_table, seconds
from benchmarks.splits import medians, split
from mvdp_torch.cli.papers.fits import errors
from mvdp_torch.errors import FitWarning
from mvdp_torch.evaluation.adjustment import RegressionAdjustment
from mvdp_torch.models import MatrixDPRegression
from mvdp_torch.training.fit import fit

EXPERIMENTS = {"energy": "ong_energy", "sarcos_4449": "ong_sarcos"}
# Each method's weights and options of `fit`. The paper holds α fixed, and makes 25,000 sweeps to our 1,000.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "Gibbs": ("polya_urn", {"optimizer": "gibbs", "chains": 1, "concentration_prior": None}),
    "VB, stick-breaking": ("stick_breaking", {"optimizer": "vbem", "max_epochs": 100}),
    "VB, Pólya urn": ("polya_urn", {"optimizer": "vbem", "max_epochs": 100}),
    "SVRG": ("stick_breaking", {}),
    "VSUGS": ("polya_urn", {"optimizer": "vsugs"}),
}
ADJUSTED = "VSUGS, adjusted"
# In-sample RMSE and MAPE, test RMSE and MAPE, and minutes.
PAPER: dict[str, dict[str, tuple[float | None, ...]]] = {
    "energy": {
        "Gibbs": (0.0462, 0.0636, 0.5809, 0.7741, 141),
        "VB, stick-breaking": (0.2001, 0.2163, 0.4421, 0.7039, 18),
        "VB, Pólya urn": (0.1570, 0.2380, 0.4503, 0.4911, 18),
        "VSUGS": (0.3273, 0.4851, 0.4460, 0.5752, 3),
        ADJUSTED: (None, None, 0.2943, 0.4043, None),
    },
    "sarcos_4449": {
        "Gibbs": (0.1304, 0.5973, 0.3662, 1.0897, 2422),
        "VB, stick-breaking": (0.1773, 0.7122, 0.4732, 1.2709, 368),
        "VB, Pólya urn": (0.1774, 0.6948, 0.4063, 1.0029, 365),
        "VSUGS": (0.4463, 1.3373, 0.3714, 1.2140, 93),
        ADJUSTED: (None, None, 0.3124, 0.9770, None),
    },
}
COLUMNS = ("In-sample RMSE", "In-sample MAPE", "Test RMSE", "Test MAPE", "Time")


@torch.no_grad()
def _one_split(name: str, seed: int) -> Iterator[tuple[str, dict[str, float]]]:
    (train, test), settings = split(name, seed), experiment(EXPERIMENTS[name])["model"]
    for method, (weights, options) in METHODS.items():
        model = MatrixDPRegression(train.x.shape[1], train.y.shape[1], **settings | {"weights": weights})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            elapsed = seconds(partial(fit, model, train.x, train.y, seed=seed, **options))
        figures = (*errors(model.fitted(train.x, train.y), train.y), *errors(model(test.x).mean, test.y), elapsed)
        yield method, dict(zip(COLUMNS, figures, strict=True))
    adjusted = RegressionAdjustment(model, train.x, train.y)(test.x)
    yield ADJUSTED, dict(zip(COLUMNS[2:4], errors(adjusted.mean, test.y), strict=True))


def _cell(column: str, ours: float | None, paper: float | None) -> str:
    if ours is None:
        return ""
    if column == "Time":
        return f"{ours:.1f} s" + (f" ({paper:,} min)" if paper else "")
    return f"{ours:.3f}" + (f" ({paper:.3f})" if paper else "")


def run(splits: int) -> None:
    for name in EXPERIMENTS:
        runs = [dict(_one_split(name, seed)) for seed in range(splits)]
        by_method, rows = {method: medians([run[method] for run in runs]) for method in runs[0]}, []
        for method, figures in by_method.items():
            paper = dict(zip(COLUMNS, PAPER[name].get(method, ()), strict=False))
            rows.append([method, *(_cell(column, figures.get(column), paper.get(column)) for column in COLUMNS)])
        print_table(f"MatrixDPRegression on {name}, with the paper's in brackets", ["Method", *COLUMNS], rows)
