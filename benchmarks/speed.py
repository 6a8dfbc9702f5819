"""DPGLM's speed: an iteration beside scikit-learn's, and SVRG beside VBEM."""

import copy
import math
import time
import warnings
from functools import partial
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import BayesianGaussianMixture

from benchmarks.report import COLUMNS, median_turns, print_table, seconds
from mvdp_torch.data import Dataset, arm, load_public
from mvdp_torch.models import DPGLM
from mvdp_torch.training.fit import fit

COMPONENTS = 50
TURNS = 7


class Stopwatch(Callback):
    """Notes when each epoch ended and its ELBO a row, and stops at the ELBO `goal`."""

    def __init__(self, goal: float) -> None:
        self.goal, self.start = goal, time.perf_counter()
        self.times: list[float] = []
        self.elbo = -math.inf

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.times.append(time.perf_counter() - self.start)
        self.elbo = pl_module.progress["train/elbo"]
        trainer.should_stop |= self.elbo >= self.goal


def _start(data: Dataset) -> DPGLM:
    """A model that keeps all its components and its prior, as scikit-learn's does."""
    model = DPGLM(data.x.shape[1], data.y.shape[1], truncation=COMPONENTS, infer_components=False, learn_prior=False)
    model.initialize(data.x, data.y)
    return model


def _timed_fit(start: DPGLM, data: Dataset, optimizer: str, epochs: int, goal: float = math.inf) -> Stopwatch:
    watch = Stopwatch(goal)
    options: dict[str, Any] = {"max_epochs": epochs, "tolerance": 0, "warm_start": True}
    fit(copy.deepcopy(start), data.x, data.y, optimizer=optimizer, trainer={"callbacks": [watch]}, **options)
    return watch


def _iteration() -> list[Any]:
    data = load_public("sarcos_13922")
    start, columns = _start(data), torch.cat([data.x, data.y], 1)
    joined = ((columns - columns.mean(0)) / columns.std(0)).numpy()

    def peer(iterations: int) -> float:
        mixture = BayesianGaussianMixture(n_components=COMPONENTS, max_iter=iterations, tol=0, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return seconds(partial(mixture.fit, joined))

    def turn() -> tuple[float, float]:
        """Iterations 2 to 21 on both sides, which leaves out the start."""
        times = _timed_fit(start, data, "vbem", 21).times
        return (times[-1] - times[0]) / (len(times) - 1), (peer(21) - peer(1)) / 20

    ours, theirs = median_turns(turn, TURNS)
    note = f"{ours * 1e3:.1f} ms through Lightning; scikit-learn {theirs * 1e3:.0f} ms"
    return ["A VBEM iteration, sarcos_13922", "times as fast as scikit-learn", theirs / ours, note]


def _million_rows() -> list[Any]:
    data = arm(1_000_000, 3, 0)
    start = _start(data)
    vbem = _timed_fit(start, data, "vbem", 50)
    svrg = _timed_fit(start, data, "svrg", 50, goal=vbem.elbo)
    share = svrg.times[-1] / vbem.times[-1] if svrg.elbo >= vbem.elbo else math.inf
    note = f"{len(svrg.times)} epochs in {svrg.times[-1]:.1f} s; {len(vbem.times)} iterations in {vbem.times[-1]:.1f} s"
    return ["SVRG to the ELBO of VBEM, 1,000,000 rows", "share of VBEM's time", share, note]


def run(splits: int) -> None:
    print_table("DPGLM's speed", COLUMNS, (measure() for measure in (_iteration, _million_rows)))
