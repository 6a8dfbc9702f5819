"""DPGLM's accuracy, calibration and independence of the truncation and the optimizer."""

from collections.abc import Iterator
from functools import partial
from statistics import median
from typing import Any

from benchmarks.report import TARGET_COLUMNS, Target, print_table, seconds
from benchmarks.splits import medians, score, split
from mvdp_torch.models import DPGLM
from mvdp_torch.training.fit import fit

TARGETS = {
    "sine": Target("explained_variance", "≥", 0.96),
    "arm1": Target("explained_variance", "≥", 0.999),
    "arm3": Target("explained_variance", "≥", 0.985),
    "cmb": Target("nll", "≤", 0.40),
    "energy": Target("rmse", "≤", 0.17),
    "sarcos_4449": Target("explained_variance", "≥", 0.955),
}
NOISY = ("sine", "cmb", "energy", "sarcos_4449")
# Small enough that every data set here takes several variance-reduced steps an epoch.
SMALL_BATCH = 256


def _fit_and_score(name: str, seed: int, truncation: int = 100, **options: Any) -> dict[str, float]:
    train, test = split(name, seed)
    model = DPGLM(train.x.shape[1], train.y.shape[1], truncation=truncation)
    elapsed = seconds(partial(fit, model, train.x, train.y, seed=seed, **options))
    fitted = {"components": model.num_active_components, "elbo": model.metadata["fit"]["elbo"], "seconds": elapsed}
    return score(model, test) | fitted


def _rows(splits: int) -> Iterator[list[str]]:
    for name, target in TARGETS.items():
        runs = [_fit_and_score(name, seed) for seed in range(splits)]
        found = medians(runs)
        note = "RMSE {rmse:.3f}, EV {explained_variance:.3f}, NLL {nll:.2f}, K {components:.0f}, {seconds:.1f} s"
        yield target.row(name, found[target.metric], note.format(**found))
        if name in NOISY:
            coverage = Target("distance of coverage from 0.9", "≤", 0.05)
            yield coverage.row(name, abs(found["coverage"] - 0.9), f"coverage {found['coverage']:.3f}")
        if name in ("sine", "cmb"):
            low = medians([_fit_and_score(name, seed, truncation=50) for seed in range(splits)])["components"]
            high = found["components"]
            agreement = Target("change in components", "≤", 0.2)
            yield agreement.row(f"{name}, truncation 50 and 100", abs(low - high) / high, f"{low:g} and {high:g}")
        vbem = [_fit_and_score(name, seed, optimizer="vbem")["elbo"] for seed in range(splits)]
        small = [_fit_and_score(name, seed, batch_size=SMALL_BATCH) for seed in range(splits)]
        for work, svrg in ((name, runs), (f"{name}, batches of {SMALL_BATCH}", small)):
            gaps = [run["elbo"] - elbo for run, elbo in zip(svrg, vbem, strict=True)]
            spread = f"from {min(gaps):.3f} to {max(gaps):.3f}"
            yield Target("SVRG less VBEM, nats a row", "≥", -0.02).row(work, round(median(gaps), 4), spread)


def run(splits: int) -> None:
    print_table(f"DPGLM, median of {splits} splits", TARGET_COLUMNS, _rows(splits))
