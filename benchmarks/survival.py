"""Censored lifetimes: the default regressor beside lifelines' parametric survival models."""

from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks.report import print_table
from mvdp_torch.estimators import DPGLMRegressor

ROWS, LEVELS = 1000, np.linspace(0.05, 0.95, 19)
KINDS = ("log-normal, linear", "Weibull, linear", "log-normal, curved")
PREAMBLE = f"""
{ROWS:,} simulated lifetimes are observed until a random time, which censors about 40%. The score is the CRPS of the log
lifetimes of {ROWS:,} new rows, none censored. The peers are accelerated failure time models, linear in the inputs."""


def lifetimes(kind: str, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """x, the lifetimes, and the times until which they are watched."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(2 * ROWS, 4)), columns=list("abcd"))
    centre = 0.6 * x["a"] - 0.4 * x["b"] if "linear" in kind else 0.7 * np.sin(2 * x["a"]) + 0.3 * x["b"] * x["c"]
    noise = np.log(rng.weibull(2.5, len(x))) if "Weibull" in kind else 0.5 * rng.normal(size=len(x))
    return x, np.exp(centre.to_numpy() + noise), rng.uniform(0, 3, len(x))


def _score(quantiles: np.ndarray, life: np.ndarray) -> tuple[float, float]:
    gaps = np.log(life[:, None] / quantiles)
    return float(2 * np.mean(gaps * (LEVELS - (gaps < 0)))), float(np.mean((gaps[:, 0] >= 0) & (gaps[:, -1] <= 0)))


def measure(kind: str, seed: int, peers: bool) -> list[float]:
    x, life, end = lifetimes(kind, seed)
    y, censored, test = np.minimum(life, end)[:ROWS], (life > end)[:ROWS], x[ROWS:]
    model = DPGLMRegressor(random_state=seed).fit(x[:ROWS], y, censored=censored)
    figures = list(_score(model.predict_quantiles(test, LEVELS.tolist()), life[ROWS:]))
    if peers:
        from lifelines import LogNormalAFTFitter, WeibullAFTFitter

        for peer in (LogNormalAFTFitter(), WeibullAFTFitter()):
            peer.fit(x[:ROWS].assign(y=y, seen=~censored), "y", "seen")
            figures.append(
                _score(np.stack([peer.predict_percentile(test, p=1 - p) for p in LEVELS], 1), life[ROWS:])[0]
            )
    return figures


def run(splits: int) -> None:
    print(PREAMBLE)
    if not (peers := bool(find_spec("lifelines"))):
        print("lifelines is missing, so its columns are left out; install mvdp_torch[benchmark].")

    def row(kind: str) -> list[str]:
        crps, coverage, *others = np.mean([measure(kind, seed, peers) for seed in range(splits)], 0)
        return [kind, f"{crps:.3f}", f"{coverage:.0%}", *(f"{one:.3f}" for one in others)]

    columns = ["Lifetimes", "CRPS", "90% coverage", *["Log-normal's", "Weibull's"] * peers]
    print_table("Censored lifetimes", columns, map(row, KINDS))
