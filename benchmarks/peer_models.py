"""Other libraries' regressors, each fitted to one output at a time and predicting a normal distribution."""

import math
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from typing import NamedTuple

import torch
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeRegressor
from torch import Tensor
from torch.distributions import Normal

from benchmarks.splits import Predictor

EXACT_TUNING_ROWS = 2000
# For one output. Several share the memory that its kernel matrix takes.
EXACT_KERNEL_ROWS = 8000
SPARSE_TUNING_ROWS = 4000
SPARSE_STEPS = 100
INDUCING_POINTS = 256
TREES = 300
FOLDS = 5
NGBOOST_STAGES = 1000
NGBOOST_RATE = 0.04
NGBOOST_ROWS = 1000


def _exact_gp(x: Tensor, y: Tensor, seed: int) -> list[Predictor]:
    from benchmarks.gaussian_processes import fit_exact

    kept = int(EXACT_KERNEL_ROWS / math.sqrt(y.shape[1]))
    return [fit_exact(x, column, EXACT_TUNING_ROWS, kept) for column in y.T]


def _sparse_gp(x: Tensor, y: Tensor, seed: int) -> list[Predictor]:
    from benchmarks.gaussian_processes import fit_sparse

    distinct = x.unique(dim=0)
    inducing = distinct[torch.randperm(len(distinct), generator=torch.Generator().manual_seed(seed))[:INDUCING_POINTS]]
    return [fit_sparse(x, column, inducing, SPARSE_TUNING_ROWS, SPARSE_STEPS) for column in y.T]


def _boosting(x: Tensor, y: Tensor, seed: int) -> list[Predictor]:
    def fit_one(column: Tensor) -> Predictor:
        model = HistGradientBoostingRegressor(max_iter=TREES, early_stopping=False, random_state=seed)
        # Unshuffled, so that a recording's folds are as far from their training rows as its test rows are.
        held_back = cross_val_predict(model, x.numpy(), column.numpy(), cv=KFold(FOLDS))
        noise = (column - torch.from_numpy(held_back)).square().mean().sqrt()
        model.fit(x.numpy(), column.numpy())
        return lambda new: (torch.from_numpy(model.predict(new.numpy())), noise.expand(len(new)))

    return [fit_one(column) for column in y.T]


def _ngboost(x: Tensor, y: Tensor, seed: int) -> list[Predictor]:
    from ngboost import NGBRegressor

    def build(stages: int) -> NGBRegressor:
        return NGBRegressor(
            Base=DecisionTreeRegressor(max_depth=3, random_state=seed),  # The default one, but seeded.
            n_estimators=stages,
            learning_rate=NGBOOST_RATE,
            minibatch_frac=min(1.0, NGBOOST_ROWS / len(x)),
            random_state=seed,
            verbose=False,
        )

    def fit_one(column: Tensor) -> Predictor:
        inputs, target, cut = x.numpy(), column.numpy(), round(0.8 * len(x))
        with redirect_stdout(StringIO()):
            search = build(NGBOOST_STAGES)
            search.fit(inputs[:cut], target[:cut], inputs[cut:], target[cut:], early_stopping_rounds=30)
        model = build(search.best_val_loss_itr + 1).fit(inputs, target)

        def predict(new: Tensor) -> tuple[Tensor, Tensor]:
            predicted = model.pred_dist(new.numpy()).params
            return torch.from_numpy(predicted["loc"]), torch.from_numpy(predicted["scale"])

        return predict

    return [fit_one(column) for column in y.T]


class Peer(NamedTuple):
    package: str
    fit_outputs: Callable[[Tensor, Tensor, int], list[Predictor]]
    settings: str

    def fit(self, x: Tensor, y: Tensor, seed: int) -> Callable[[Tensor], Normal]:
        """Fit to x (n, d) and standardised y (n, o). The result maps new rows to independent normals (rows, o)."""
        mean, std = x.mean(0), x.std(0)
        std = std.where(std > 0, 1.0)
        predictors = self.fit_outputs((x - mean) / std, y, seed)

        def predict(new: Tensor) -> Normal:
            new = (new - mean) / std
            means, deviations = zip(*(predictor(new) for predictor in predictors), strict=True)
            return Normal(torch.stack(means, 1), torch.stack(deviations, 1), validate_args=False)

        return predict


PEERS = {
    "exact GP": Peer(
        "gpytorch",
        _exact_gp,
        f"ARD-RBF, the better of two starts, L-BFGS to convergence on at most {EXACT_TUNING_ROWS:,} rows; "
        f"conditioned on at most {EXACT_KERNEL_ROWS:,} / √outputs rows",
    ),
    "sparse GP": Peer(
        "gpytorch",
        _sparse_gp,
        f"Titsias's variational bound with {INDUCING_POINTS} learned inducing points, from an exact GP's kernel; "
        f"at most {SPARSE_STEPS} L-BFGS steps on at most {SPARSE_TUNING_ROWS:,} rows; conditioned on all rows",
    ),
    "boosting": Peer(
        "sklearn", _boosting, f"HistGradientBoosting, {TREES} trees; noise from {FOLDS}-fold residuals, timed too"
    ),
    "NGBoost": Peer(
        "ngboost",
        _ngboost,
        f"rate {NGBOOST_RATE}, at most {NGBOOST_ROWS:,} rows a stage; the number of stages, at most "
        f"{NGBOOST_STAGES:,}, chosen on a fifth of the rows, then refitted on all",
    ),
}
