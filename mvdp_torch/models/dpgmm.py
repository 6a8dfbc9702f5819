"""The Dirichlet process Gaussian mixture."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.models.gaussian_mixture import MIN_VARIANCE, Components, GaussianMixture
from mvdp_torch.models.inputs import Rows, as_columns, check_counts
from mvdp_torch.models.scaling import rounding_variance


class DPGMM(GaussianMixture):
    """A density of x (rows, features), as a mixture of Gaussians whose number is inferred.

    The options are those of `DPGLM`.
    """

    task = "density"

    def __init__(
        self,
        features: int,
        *,
        truncation: int = 100,
        weights: str = "stick_breaking",
        concentration: float = 1.0,
        covariance: str = "full",
        learn_prior: bool = True,
        infer_components: bool = True,
        input_prior: Mapping[str, Any] | None = None,
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(features=features)
        super().__init__(features, 0, config)
        self._build(1 + self.in_features, {})

    def _columns(self, rows: Rows) -> Tensor:
        return torch.nn.functional.pad(self.x_scaler(rows.x), (1, 0), value=1.0)

    def _set_blur(self, x: Tensor, y: Tensor, num_rows: float) -> None:
        blur = self.posterior.block("inputs").blur
        blur.copy_((rounding_variance(x) + MIN_VARIANCE).view_as(blur))

    def _joint(self, x: Any, mixture: Components) -> Tensor:
        x = as_columns(x, "x", self.in_features, self.x_scaler.loc)
        joint = self._log_joint(self.x_scaler(x).reshape(-1, self.in_features), mixture)
        return joint.view(*x.shape[:-1], joint.shape[-1])

    def log_prob(self, x: Any) -> Tensor:
        """The posterior predictive log density (...) of x (..., features), in the user's units."""
        return self._joint(x, self._predictive_components()).logsumexp(-1) + self.x_scaler.log_jacobian()

    def responsibilities(self, x: Any) -> Tensor:
        """The probabilities (..., K) that x (..., features) came from each component in use.

        Components cannot be matched across a sampler's draws, so these are then those of the first chain's last state.
        """
        return self._joint(x, self._variational_components())[..., :-1].softmax(-1)

    def forward(self, x: Any) -> Tensor:
        return self.log_prob(x)
