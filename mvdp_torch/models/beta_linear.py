"""Linear regression under the β-divergence (Knoblauch, Jewson and Damoulas, 2018)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.core.inputs import Rows, check_counts, check_gamma_prior, check_model_size, check_positive
from mvdp_torch.core.linalg import cholesky
from mvdp_torch.core.trimmed_fit import robust_spread, trimmed_fit, weighted_median
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.registry import register
from mvdp_torch.posteriors import Statistics, nig
from mvdp_torch.posteriors.nig import NIG, Design
from mvdp_torch.posteriors.nig_factor import NIGPosterior

# Replaces β = 0, which would divide by zero. The results differ by less than rounding.
MIN_BETA = 1e-14
# The least noise, relative to the spread of y, that float64 can tell from none.
MIN_NOISE = 1e-6
INLIER_DEVIATIONS = 3.0
# The greatest condition number of the coefficients' covariance that its updates survive in float64.
MAX_CONDITION = 1e12


class WeightedDesign(NamedTuple):
    design: Design
    weight: Tensor

    @property
    def nbytes(self) -> int:
        return self.design.x.nbytes + self.design.y.nbytes


@register
class BetaLinearRegression(VariationalModel[WeightedDesign]):
    """Bayesian linear regression in which a row's influence fades as it moves away from the fit.

    The β-divergence depends on units, so each output is measured in robust standard deviations of its residuals; the
    outputs then share one noise variance.

    Args:
        in_features: The number of columns of x.
        out_features: The number of columns of y.
        beta: 0 is the ordinary conjugate posterior; influence peaks at about √(2/β) standard deviations.
        prior_variance: Of a coefficient, between inputs and outputs that both have unit spread.
        noise_prior: The shape and rate of the inverse-gamma prior on the standardised noise variance.

    References:
        Knoblauch, Jewson and Damoulas (2018).

    Example:
        >>> import torch
        >>> import mvdp_torch as mv
        >>> x = torch.randn(200, 2)
        >>> y = 2 * x[:, 0] + 0.1 * torch.randn(200) + 50 * (torch.arange(200) < 20)  # A tenth are outliers.
        >>> round(mv.fit(mv.BetaLinearRegression(2, 1), x, y).coefficients[0, 0].item())
        2
    """

    task = "regression"
    posterior: NIGPosterior

    def __init__(
        self,
        in_features: int,
        out_features: int,
        beta: float = 0.25,
        *,
        prior_variance: float = 100.0,
        noise_prior: Sequence[float] = (1.0, 1.0),
    ) -> None:
        config = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        check_counts(in_features=in_features, out_features=out_features)
        check_model_size(lambda d, o: o * (d + 1) * (d + 2), in_features=in_features, out_features=out_features)
        check_positive(prior_variance=prior_variance, **({} if beta == 0 else {"beta": beta}))
        shape, rate = check_gamma_prior("noise_prior", noise_prior)
        if shape < 1:
            raise InputError(f"noise_prior's shape must be at least 1, not {shape}.")
        super().__init__(in_features, out_features, config)
        self.posterior = NIGPosterior(out_features, in_features + 1, shape, rate)

    @property
    def chunk_rows(self) -> int:
        return max(256, CHUNK_ELEMENTS // (8 * self.posterior.mean.numel()))

    @property
    def coefficients(self) -> Tensor:
        """The slopes' posterior mean (in_features, out_features), in the user's units."""
        return self.posterior.mean[:, 1:].T * self.y_scaler.scale / self.x_scaler.scale[:, None]

    @property
    def intercept(self) -> Tensor:
        """(out_features,), in the user's units."""
        return self.y_scaler.restore(self.posterior.mean[:, 0]) - self.x_scaler.loc @ self.coefficients

    def _terms(self, x: Tensor) -> Tensor:
        x = self.x_scaler.impute(x)
        return torch.nn.functional.pad(self.x_scaler.query(x), (1, 0), value=1.0)

    def _beta(self) -> Tensor:
        return self.y_scaler.scale.new_tensor([max(self.config["beta"], MIN_BETA)])

    def encode_rows(self, rows: Rows) -> WeightedDesign:
        x = self._terms(rows.x).T.contiguous().expand(self.out_features, 1, -1, -1)
        y = self.y_scaler.query(rows.y).T[:, None]
        return WeightedDesign(Design(x, y, rows.y.new_full((1,), self.out_features)), rows.weight_or_ones)

    def row_bound(self) -> Callable[[WeightedDesign], Tensor]:
        value, beta = self.posterior.distribution(), self._beta()
        return lambda rows: rows.weight @ (nig.gain(value, rows.design, beta) + self.y_scaler.log_jacobian())

    def e_step(self) -> Callable[[WeightedDesign], Statistics]:
        value, beta, bound = self.posterior.distribution(), self._beta(), self.row_bound()
        return lambda rows: Statistics(
            gradient=nig.natural_gradient(value, rows.design, beta, rows.weight), log_likelihood=bound(rows)
        )

    def _fit_scalers(self, rows: Rows, weight: Tensor) -> None:
        for scaler, values in ((self.x_scaler, rows.x), (self.y_scaler, rows.y)):
            scaler.fit(values, weight)
            scaler.loc.copy_(weighted_median(values, weight))
            spread = robust_spread(values - scaler.loc, weight)
            scaler.scale.copy_(torch.where(spread > 0, spread, scaler.scale))

    def start_posterior(self, rows: Rows, num_rows: float, seed: int) -> None:
        """The objective has a mode for each cluster of rows, so start from a fit to the best-fitting majority."""
        assert rows.weight is not None
        terms, y, posterior = self._terms(rows.x), self.y_scaler.query(rows.y), self.posterior
        residuals = torch.stack([trimmed_fit(terms, column, rows.weight) for column in y.T], 1)
        # Trimming and fitting both shrink the residuals (Rousseeuw and Leroy, 1987).
        spare = len(terms) - terms.shape[1]
        noise = robust_spread(residuals, rows.weight) * (1 + 5 / max(spare, 1))
        noise = noise.clamp_min(MIN_NOISE) if spare > terms.shape[1] else torch.ones_like(noise)
        weight = rows.weight * (residuals.abs() <= INLIER_DEVIATIONS * noise).all(1)
        noise, weight = self._well_conditioned(terms, noise, weight, rows.weight)
        gram = (terms.T * weight) @ terms
        self.y_scaler.scale.mul_(noise)
        posterior.prior_variance.copy_(self.config["prior_variance"] / noise.square())
        y, prior = y / noise, posterior.prior()
        covariance = torch.cholesky_inverse(cholesky(gram + torch.diag_embed(1 / prior.covariance.diagonal(0, 1, 2))))
        mean = (covariance @ ((y.T * weight) @ terms)[..., None])[..., 0]
        squares = (
            weight @ (y - terms @ mean.T).square().sum(1) + (mean.square().sum(1) / posterior.prior_variance).sum()
        )
        posterior.assign(NIG(mean, covariance, prior.shape + weight.sum() * y.shape[1] / 2, prior.rate + squares / 2))

    def _well_conditioned(self, terms: Tensor, noise: Tensor, inliers: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The `noise` (o,) and the `inliers`' weights (n,), changed only for a nearly exact fit to collinear `terms`.

        Only the prior pins down collinear columns, such as one-hot ones. Its precision is noise² / prior_variance, so
        a tiny noise would leave the posterior's precision singular.
        """
        values, vectors = torch.linalg.eigh((terms.T * inliers) @ terms)
        smallest = values[-1] / MAX_CONDITION
        floor = (self.config["prior_variance"] * (smallest - values[0]).clamp_min(0)).sqrt()
        if (noise >= floor).all():
            return noise, inliers
        # Trimming may have dropped all the rows of one level. No other row contradicts them, so they are taken back.
        undetermined = (terms @ vectors[:, values < smallest]).square().sum(1) > smallest
        return noise.maximum(floor), weight.where(undetermined, inliers)

    def forward(self, x: Any) -> StudentTMixture:
        """The Student-t predictive of y given x (..., in_features), for a row that is not an outlier."""
        terms, value = self._terms(self.query(x)), self.posterior.distribution()
        inflation = 1 + torch.einsum("...p,opq,...q->...o", terms, value.covariance, terms)
        # The predictive has one inflation for all outputs; what an output has beyond the least goes into its scale.
        least = inflation.amin(-1, keepdim=True)
        scale = self.y_scaler.scale * (value.rate / value.shape * inflation / least).sqrt()
        loc = self.y_scaler.restore(terms @ value.mean.T)[..., None, :]
        tril = torch.diag_embed(scale)[..., None, :, :]
        return StudentTMixture(torch.zeros_like(least), 2 * value.shape, loc, tril, least, validate_args=False)
