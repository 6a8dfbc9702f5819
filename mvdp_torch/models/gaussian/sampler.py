"""The Gibbs sampler for DPGLM and DPGMM (Nickl, 2020, chapter 5), blocked so that all the rows are drawn at once.

A variational pilot of at most 200 epochs learns the prior, which is then held, and gives the first partition. A sweep
draws α, the weights, every component's parameters and then all the labels at once, with the same floors and the same
two matrix products as an E-step. Empty components come from the prior, up to `truncation`; those whose weight would
draw under 0.001 rows are left out. Clusters open and close in sampling whatever `infer_components` says.

A draw is stored as its clusters' summed products, so their parameters are integrated out in prediction. `DPGLM`
normalises the gates within each draw and averages the draws' predictives; `DPGMM` averages their densities.
Predicting costs as much as the variational model times `chains` × `draws`, so lower `draws` if that matters.
Components cannot be matched across draws: `responsibilities`, `component_weights` and `elbo` describe the first
chain's last partition.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from mvdp_torch.core.clustering import by_size
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import diagonal, invert_tril, log_det
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.gaussian.incomplete import Chunk
from mvdp_torch.models.gaussian.posterior import MixturePosterior
from mvdp_torch.posteriors.base import Statistics
from mvdp_torch.posteriors.levels import LevelsFactor
from mvdp_torch.posteriors.mniw import MNIW
from mvdp_torch.posteriors.mniw_factor import MNIWFactor
from mvdp_torch.samplers.base import Random, Sampler
from mvdp_torch.samplers.blocked import draw_labels, draw_weights, mean_log_weights
from mvdp_torch.samplers.urn import Concentration


class GaussianMixtureSampler(Sampler):
    """The state is the partition and α: weights and parameters are drawn afresh in each sweep. The prior is held."""

    model: VariationalModel[Chunk]
    pilot_epochs = 200
    changing = ("labels", "moments")
    labels: Tensor  # (n,), numbered by falling size
    moments: Tensor  # (K, F), each cluster's summed products

    def __init__(
        self, model: VariationalModel[Chunk], rows: Rows, random: Random, concentration: Concentration
    ) -> None:
        super().__init__(model, rows, random, concentration)
        local = copy.deepcopy(model).to("cpu", torch.float64)
        assert isinstance(local.posterior, MixturePosterior)
        self.posterior, self.finite = local.posterior, model.config["weights"] == "dirichlet"
        self.log_jacobian = float(local.x_scaler.log_jacobian() + local.y_scaler.log_jacobian())
        self.columns = [local.encode_rows(chunk).z for chunk in local.chunks(rows.to(torch.device("cpu")))]
        self._allocate(self.posterior.coefficients())

    def sweep(self) -> None:
        posterior = self.posterior
        log_weights = draw_weights(self.moments[:, 0], self.concentration, posterior.capacity, self.random, self.finite)
        moments = torch.nn.functional.pad(self.moments, (0, 0, 0, len(log_weights) - len(self.moments)))
        coefficients = torch.zeros_like(moments)
        coefficients[:, 0] = log_weights
        for (block, positions), value in zip(posterior.parts(), posterior.optima(moments), strict=True):
            draw: Any = self._draw_log_density if isinstance(block, MNIWFactor) else self._draw_log_levels
            coefficients.index_add_(1, positions.flatten(), draw(block, value).flatten(1))
        self._allocate(coefficients)

    def _draw_log_density(self, block: MNIWFactor, value: MNIW) -> Tensor:
        """Draw (B, Σ) from `value`, as A (K, G, i + o, i + o) such that z = [u, v] has the floored log density zᵀAz."""
        noise_tril = self.random.inverse_wishart_tril(value.scale_tril, value.df)
        whitening, loc = invert_tril(noise_tril), value.loc
        spread = torch.linalg.solve_triangular(value.precision_tril.mT, self.random.normal(*loc.shape), upper=True)
        root = torch.cat([-(whitening @ loc.mT + spread.mT), whitening], -1)
        form = root.mT @ root * -0.5
        variance_floor = (diagonal(form)[..., block.inputs :] * block.variance_floor).sum(-1)
        form[..., 0, 0] += variance_floor - (log_det(noise_tril) + block.outputs * math.log(2 * math.pi)) / 2
        return form

    def _draw_log_levels(self, block: LevelsFactor, value: Tensor) -> Tensor:
        return block.probabilities(self.random.gamma(value, torch.ones_like(value)).clamp_min(1e-300)).log()

    def _allocate(self, coefficients: Tensor) -> None:
        """Draw the labels under log joints with `coefficients` (K, F), and drop the components left empty."""
        moments, labels, self.log_likelihood = torch.zeros_like(coefficients), [], 0.0
        for z in self.columns:
            products = self.posterior.layout.products(z)
            chosen, log_likelihood = draw_labels(products.evaluate(coefficients), self.random)
            moments += products.sum(z.new_zeros(len(moments), len(z)).scatter_(0, chosen[None], 1.0))
            labels.append(chosen)
            self.log_likelihood += log_likelihood
        self.labels = by_size(torch.cat(labels))
        self.moments = moments[moments[:, 0].argsort(descending=True, stable=True)[: int(self.labels.max()) + 1]]

    def trace(self) -> dict[str, float]:
        return {
            "log_likelihood": self.log_likelihood / len(self.labels) + self.log_jacobian,
            "components": len(self.moments),
            "concentration": self.concentration.value,
        }

    def draw(self) -> dict[str, Tensor]:
        """The clusters' statistics, from which the model integrates their parameters out; then an empty cluster."""
        counts, capacity = self.moments[:, 0], self.posterior.capacity
        return {
            "log_weights": mean_log_weights(counts, self.concentration.value, capacity, self.finite),
            "moments": torch.nn.functional.pad(self.moments, (0, 0, 0, 1)),
        }

    def start_variational(self) -> None:
        self.model.posterior.update(Statistics(moments=self.moments.to(self.model.x_scaler.loc)))
