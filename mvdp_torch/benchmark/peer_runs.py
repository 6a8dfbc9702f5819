"""One method's scores and times on one split, kept in a folder so that an interrupted benchmark goes on."""

import copy
import json
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import torch
from pytorch_lightning import Callback
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.benchmark.marginal_scores import crps, marginal_log_probs
from mvdp_torch.benchmark.peer_models import PEERS
from mvdp_torch.benchmark.splits import score, split
from mvdp_torch.data import Dataset
from mvdp_torch.errors import InputError
from mvdp_torch.files import atomic_path
from mvdp_torch.models import DPGLM, Ensemble
from mvdp_torch.training.checkpoint import load, save
from mvdp_torch.training.fitting import fit

OURS = ("DPGLM", "ensemble", "refined ensemble")
FORMAT_VERSION = 1
LATENCY_SECONDS = 0.3

Model = Callable[[Tensor], Distribution]
Figures = dict[str, float]


class _MemberClock(Callback):
    """The CPU time at which each member's fit ended."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_fit_end(self, *_: Any) -> None:
        self.ends.append(time.process_time())


def _fit_ensemble(train: Dataset, seed: int) -> Ensemble:
    """The refined ensemble. On its way the fit passes through the other two of `OURS`, whose times are noted."""
    ensemble, clock, start = Ensemble(DPGLM(train.x.shape[1], train.y.shape[1])), _MemberClock(), time.process_time()
    fit(ensemble, train.x, train.y, seed=seed, trainer={"callbacks": [clock]})
    ends = (clock.ends[0], clock.ends[-1], time.process_time())
    ensemble.metadata["cpu_seconds"] = {method: end - start for method, end in zip(OURS, ends, strict=True)}
    return ensemble


def _stage(ensemble: Ensemble, method: str) -> Model:
    if method == "DPGLM":
        return next(iter(ensemble))
    if method == "ensemble":
        ensemble = copy.deepcopy(ensemble)
        ensemble.refinement.clear()
    return ensemble


@torch.no_grad()
def _scores(model: Model, test: Dataset) -> Figures:
    pred = model(test.x)
    marginal = {"crps": crps(pred, test.y).mean(), "marginal_nll": -marginal_log_probs(pred, test.y).sum(1).mean()}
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


def _result_path(folder: Path, method: str) -> Path:
    return folder / f"{method.lower().replace(' ', '_')}.json"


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
    folder = cache / name / f"split_{seed}"
    result = _result_path(folder, method)

    def run_peer() -> Figures:
        start = time.process_time()
        model = PEERS[method].fit(train.x, train.y, seed)
        return {"fit_seconds": time.process_time() - start, "latency": _latency(model, test.x)} | _scores(model, test)

    if method in PEERS:
        return _remembered(result, run_peer)
    checkpoint = folder / "ensemble.ckpt"
    if not checkpoint.exists():
        # Scores of an earlier fit must not stand beside this one's times.
        for stale in OURS:
            _result_path(folder, stale).unlink(missing_ok=True)
        save(_fit_ensemble(train, seed), checkpoint)
    ensemble = load(checkpoint)
    model = _stage(ensemble, method)
    times = {"fit_seconds": ensemble.metadata["cpu_seconds"][method], "latency": _latency(model, test.x)}
    return _remembered(result, lambda: _scores(model, test)) | times
