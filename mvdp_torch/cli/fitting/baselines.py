"""A constant and a linear model, fitted to a run's training rows, to compare with in its report."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.models.table.encoder.ramps import fitted_scaler

MAX_ROWS, MAX_CELLS = 20_000, 2_000_000
# The degrees of freedom of a Student-t that stands in for a normal.
NEARLY_NORMAL = 1e3


class Baseline:
    """Stands in for the `model` in `Task.evaluate`. Unless it is `linear`, it predicts the mean or the base rates."""

    def __init__(self, model: Any, rows: Dataset, linear: bool) -> None:
        size = min(MAX_ROWS, MAX_CELLS // rows.x.shape[1])
        rows = rows if len(rows) <= size else rows.split(size)[1]
        self.task, self.metadata, self.size = model.task, model.metadata, model.out_features
        self.x_scaler = fitted_scaler(rows.x, rows.x.new_ones(len(rows)))
        # A group's key is a label, so a slope on it would mean nothing.
        self.used = [at for at in range(rows.x.shape[1]) if linear and at not in model.role_columns().groups]
        x, weight = self._features(rows.x), np.ones(len(rows)) if rows.weight is None else rows.weight.numpy()
        self.fits = [
            self._fit(x[known], y[known], weight[known])
            for y in rows.y.numpy().T
            for known in [~np.isnan(y) & (weight > 0)]
        ]

    def _features(self, x: Tensor) -> np.ndarray:
        values = self.x_scaler(x.cpu()).nan_to_num(0.0).clamp(-10, 10)[:, self.used]
        # A column of zeros gives the constant model an input to fit.
        return torch.nn.functional.pad(values, (0, 1)).numpy()

    def _fit(self, x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> Any:
        from sklearn.dummy import DummyClassifier
        from sklearn.linear_model import BayesianRidge, LogisticRegression

        weight = weight / weight.mean()
        if self.task == "regression":
            return (unit := y.std() or 1.0), BayesianRidge().fit(x, y / unit, weight)
        return (LogisticRegression() if self.used and len(set(y)) > 1 else DummyClassifier()).fit(x, y, weight)

    def _probabilities(self, fit: Any, x: np.ndarray, size: int) -> Tensor:
        shares = np.full((len(x), size), 1e-6)
        shares[:, fit.classes_.astype(int)] += fit.predict_proba(x)
        return torch.from_numpy(shares / shares.sum(1, keepdims=True))

    def __call__(self, x: Tensor) -> Any:
        features = self._features(x)
        if self.task == "multiclass":
            return Categorical(self._probabilities(self.fits[0], features, self.size))
        if self.task == "multilabel":
            return Bernoulli(torch.stack([self._probabilities(fit, features, 2)[:, 1] for fit in self.fits], 1))
        mean, scale = torch.from_numpy(
            np.stack([unit * np.stack(fit.predict(features, True)) for unit, fit in self.fits], 2)
        )
        return StudentTMixture(mean[:, :1] * 0, NEARLY_NORMAL, mean[:, None], scale.diag_embed()[:, None], 1.0, False)
