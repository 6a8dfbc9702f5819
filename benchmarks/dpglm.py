"""DPGLM's accuracy, calibration and independence of the truncation and the optimizer."""

from collections.abc import Iterator
from statistics import median
from typing import Any

from benchmarks.papers import published
from benchmarks.report import print_table
from benchmarks.splits import medians, score, split
from mvdp_torch.models import DPGLM
from mvdp_torch.training.fit import fit

SETS = ("sine", "arm1", "arm3", "cmb", "energy", "sarcos_4449")
SCORES = {
    "explained_variance": "EV",
    "rmse": "RMSE",
    "nll": "NLL",
    "coverage": "90% coverage",
    "components": "Components",
}
# Small enough that every data set here takes several variance-reduced steps an epoch.
SMALL_BATCH = 256
VARIANTS: list[dict[str, Any]] = [{}, {"truncation": 50}, {"optimizer": "vbem"}, {"batch_size": SMALL_BATCH}]


def _fit_and_score(name: str, seed: int, truncation: int = 100, **options: Any) -> dict[str, float]:
    train, test = split(name, seed)
    model = DPGLM(train.x.shape[1], train.y.shape[1], truncation=truncation)
    fit(model, train.x, train.y, seed=seed, **options)
    return score(model, test) | {"components": model.num_active_components, "elbo": model.metadata["fit"]["elbo"]}


def _rows(splits: int) -> Iterator[list[Any]]:
    for name in SETS:
        runs, halved, vbem, small = (
            [_fit_and_score(name, seed, **options) for seed in range(splits)] for options in VARIANTS
        )
        typical, gap = medians(runs), median(a["elbo"] - b["elbo"] for a, b in zip(small, vbem, strict=True))
        paper = published("nickl_cmb" if name == "cmb" else "nickl_arm", name, "explained_variance")
        yield [name, *map(typical.get, SCORES), paper, medians(halved)["components"], f"{gap:+.3f}"]


def run(splits: int) -> None:
    columns = [
        "Data",
        *SCORES.values(),
        "Nickl's EV",
        "At truncation 50",
        f"ELBO a row, SVRG in batches of {SMALL_BATCH} less VBEM",
    ]
    print_table(f"DPGLM, median of {splits} splits", columns, _rows(splits))
