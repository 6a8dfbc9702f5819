"""One method's scores and times on one split, kept in a folder so that an interrupted benchmark goes on."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from benchmarks.marginal_scores import marginal_log_probs
from benchmarks.peer_models import PEERS
from benchmarks.splits import score, split
from mvdp_torch.core.files import atomic_path
from mvdp_torch.data import Dataset
from mvdp_torch.errors import InputError
from mvdp_torch.models import DPGLM, Ensemble, TableModel
from mvdp_torch.training.checkpoint import load, save
from mvdp_torch.training.fit import fit

# From a `DPGLM` to what is fitted.
OURS: dict[str, Callable[[DPGLM], Any]] = {
    "DPGLM": lambda model: model,
    "refined ensemble": Ensemble,
    "table model": lambda model: TableModel(model.in_features, model.out_features),
}
FORMAT_VERSION = 1
LATENCY_SECONDS = 0.3

Model = Callable[[Tensor], Distribution]
Figures = dict[str, float]


def _fit_ours(method: str, train: Dataset, seed: int) -> Any:
    model, start = OURS[method](DPGLM(train.x.shape[1], train.y.shape[1])), time.process_time()
    fit(model, train.x, train.y, seed=seed)
    model.metadata["cpu_seconds"] = time.process_time() - start
    return model


@torch.no_grad()
def _scores(model: Model, test: Dataset) -> Figures:
    pred = model(test.x)
    marginal = {"marginal_nll": -marginal_log_probs(pred, test.y).sum(1).mean()}
    return score(lambda _: pred, test) | {name: float(value) for name, value in marginal.items()}


@torch.no_grad()
def _latency(model: Model, x: Tensor) -> float:
    """The median CPU seconds from one row to its means and variances, of 3 to 200 calls."""
    times: list[float] = []
    while len(times) < 3 or (sum(times) < LATENCY_SECONDS and len(times) < 200):
        row, start = x[len(times) % len(x)][None], time.process_time()
        pred = model(row)
        _ = pred.mean, pred.variance
        times.append(time.process_time() - start)
    return median(times)


def _remembered(path: Path, compute: Callable[[], Figures]) -> Figures:
    if not path.exists():
        text = json.dumps({"format_version": FORMAT_VERSION, "figures": compute()})
        with atomic_path(path) as temporary:
            temporary.write_text(text)
    try:
        stored = json.loads(path.read_text())
        if stored["format_version"] == FORMAT_VERSION:
            return stored["figures"]
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{path} is not a result of this benchmark; delete it, or name another cache.")


def measure(name: str, method: str, seed: int, cache: Path) -> Figures:
    """The scores, "fit_seconds" and "latency" of one of `OURS` or `PEERS`. Our latency is measured anew each time."""
    train, test = split(name, seed)
    result = cache / name / f"split_{seed}" / f"{method.lower().replace(' ', '_')}.json"

    def run_peer() -> Figures:
        start = time.process_time()
        model = PEERS[method].fit(train.x, train.y, seed)
        return {"fit_seconds": time.process_time() - start, "latency": _latency(model, test.x)} | _scores(model, test)

    if method in PEERS:
        return _remembered(result, run_peer)
    checkpoint = result.with_suffix(".ckpt")
    if not checkpoint.exists():
        # Scores of an earlier fit must not stand beside this one's times.
        result.unlink(missing_ok=True)
        save(_fit_ours(method, train, seed), checkpoint)
    model = load(checkpoint)
    times = {"fit_seconds": model.metadata["cpu_seconds"], "latency": _latency(model, test.x)}
    return _remembered(result, lambda: _scores(model, test)) | times
