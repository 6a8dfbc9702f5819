"""The regression adjustment of Ong, Nott and Jasra (2017, section 5.1), after Blum and Tran (2010)."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from mvdp_torch.core.inputs import as_columns, check_counts
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.evaluation.checks import as_2d, as_targets, without_nan
from mvdp_torch.evaluation.particles import Particles
from mvdp_torch.models.trainable import Trainable

Regression = Callable[[Tensor], Distribution]

# Residuals stay this far inside (0, 1), so an outlier's particle is finite: six standard deviations out for a normal.
RESIDUAL_MARGIN = 1e-9
CHUNK_ROWS = 2048
CHUNK_QUANTILES = 2**18


class RegressionAdjustment(nn.Module):
    """Corrects a fitted model's local misfit with the quantile residuals of the nearest training rows.

    A neighbour (x_i, y_i) of x gives the particle F⁻¹(F(y_i | x_i) | x), output by output, where F is the model's cdf.
    The residuals are computed once, so build a new adjustment after training the model further.

    Args:
        model: A fitted regression: any callable from x (n, d) to a distribution with per-output `cdf` and `icdf`.
        x: The training inputs, (n, d). A copy is kept. To find neighbours, a missing cell is its column's mean.
        y: The training targets, (n, o).
        neighbors: How many particles each prediction has; at most n. 20 is the fewest that span a 90% interval.

    References:
        Ong, Nott and Jasra (2017), section 5.1.

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = x[:, 0].abs() + 0.1 * torch.randn(200)
        >>> adjusted = mv.RegressionAdjustment(mv.fit(mv.BetaLinearRegression(2, 1), x, y), x, y, neighbors=20)
        >>> adjusted(x[:5]).particles.shape
        torch.Size([5, 20, 1])
    """

    has_density = False
    inputs: Tensor  # (n, d), standardised
    residuals: Tensor  # (n, o)

    def __init__(self, model: Regression, x: Any, y: Any, neighbors: int = 20) -> None:
        super().__init__()
        if not callable(model) or getattr(model, "task", "regression") != "regression":
            raise InputError(f"The adjustment needs a regression model, not a {type(model).__name__}.")
        if isinstance(model, RegressionAdjustment):
            raise InputError("This model is already adjusted; pass its .model instead.")
        if not getattr(model, "initialized", True):
            raise InputError("The model has not been fitted; call mv.fit before adjusting it.")
        is_trainable = isinstance(model, Trainable)
        x = model.as_features(x, cross_fit=True) if isinstance(model, Trainable) else x
        x, y = as_2d("x", x, allow_missing=is_trainable), as_2d("y", y)
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows but y has {len(y)}.")
        if (judge := getattr(model, "outlier_probability", None)) is not None:
            sound = (judge(x, y) <= 0.5).cpu()
            x, y = x[sound], y[sound]
        check_neighbors(neighbors, len(x))
        if isinstance(model, nn.Module):
            x = x.to(next(model.parameters(), x).device)
        scaler = Standardizer(x.shape[1]).to(x.device)
        scaler.fit(x, x.new_ones(len(x)))
        self._assemble(model, neighbors, scaler, scaler(scaler.impute(x)), _quantile_residuals(model, x, y.to(x)))

    def _assemble(self, model: Any, neighbors: int, scaler: Standardizer, inputs: Tensor, residuals: Tensor) -> None:
        self.model, self.neighbors, self.x_scaler = model, int(neighbors), scaler
        self.in_features, self.out_features = inputs.shape[1], residuals.shape[1]
        self.register_buffer("inputs", inputs)
        self.register_buffer("residuals", residuals)
        self._tree: Any = None

    def _saved(self) -> tuple[Any, dict[str, Any]]:
        """The model, and what a checkpoint holds besides it."""
        fitted = {"neighbors": self.neighbors, "inputs": self.inputs, "residuals": self.residuals}
        return self.model, fitted | {"scaler": self.x_scaler.state_dict()}

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        self._tree = None
        super()._load_from_state_dict(*arguments, **options)

    def _nearest(self, x: Tensor) -> Tensor:
        """The indices (n, k) of the training rows nearest to x (n, d), nearest first."""
        if self._tree is None:
            from scipy.spatial import KDTree  # Late, to keep `import mvdp_torch` quick.

            self._tree = KDTree(self.inputs.cpu().numpy())
        _, indices = self._tree.query(self.x_scaler(self.x_scaler.impute(x)).detach().cpu().numpy(), self.neighbors)
        if (indices == len(self.inputs)).any():
            raise NumericalError("A row of x is too far from the training rows to have neighbours; check its values.")
        return torch.as_tensor(indices, device=x.device).reshape(len(x), self.neighbors)

    def forward(self, x: Any) -> Particles:
        """The adjusted predictive for x (..., d), whose `particles` are (..., neighbors, o)."""
        check_neighbors(self.neighbors, len(self.inputs))
        is_trainable = isinstance(self.model, Trainable)
        x = as_columns(
            self.model.as_features(x) if is_trainable else x,
            "x",
            self.in_features,
            self.inputs,
            allow_missing=is_trainable,
        )
        size = max(1, min(CHUNK_ROWS, CHUNK_QUANTILES // (self.neighbors * self.out_features)))
        particles = torch.cat([self._particles(chunk) for chunk in x.reshape(-1, self.in_features).split(size)])
        return Particles(particles.reshape(*x.shape[:-1], self.neighbors, self.out_features))

    def _particles(self, x: Tensor) -> Tensor:
        residuals = self.residuals[self._nearest(x).T]  # (k, n, o): neighbours are the sample dimension.
        if not len(x):
            return residuals.transpose(0, 1)
        # Rounding to float32 can turn a residual into 1.
        residuals = residuals.clamp_max(1 - torch.finfo(residuals.dtype).eps)
        predictive = self.model(x)
        particles = predictive.icdf(residuals.reshape(-1, *predictive.batch_shape, *predictive.event_shape))
        without_nan("quantile", particles)
        return particles.reshape(residuals.shape).transpose(0, 1)

    def extra_repr(self) -> str:
        return f"neighbors={self.neighbors}, rows={len(self.inputs)}"


def _from_saved(model: Regression, saved: Mapping[str, Any], modules: Any) -> RegressionAdjustment:
    adjustment = RegressionAdjustment.__new__(RegressionAdjustment)
    nn.Module.__init__(adjustment)
    scaler = Standardizer(saved["inputs"].shape[1])
    scaler.load_state_dict(saved["scaler"])
    adjustment._assemble(model, saved["neighbors"], scaler, saved["inputs"], saved["residuals"])
    return adjustment


def check_neighbors(neighbors: Any, rows: int) -> None:
    check_counts(neighbors=neighbors)
    if neighbors > rows:
        raise InputError(f"neighbors is {neighbors}, but there are only {rows} training rows; ask for fewer.")


@torch.no_grad()
def _quantile_residuals(model: Regression, x: Tensor, y: Tensor) -> Tensor:
    residuals = torch.empty_like(y)
    for inputs, targets, out in zip(*(part.split(CHUNK_ROWS) for part in (x, y, residuals)), strict=True):
        predictive = model(inputs)
        checked = as_targets(predictive, targets)
        out.copy_(without_nan("cdf", predictive.cdf(checked)).reshape(out.shape))
    return residuals.clamp_(RESIDUAL_MARGIN, 1 - RESIDUAL_MARGIN)
