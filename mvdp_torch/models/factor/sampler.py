"""The Gibbs sampler for the DP latent factor model (Zhang, Wang, Dai and Jordan, 2014, section 5 and appendix II).

**Priors**

In standardised units, for each component and each column j of x and y, with r factors:

- offset: N(m_j, v_j); m_j and log v_j are N(0, 1).
- log noise variance; a classifier's scores have unit noise: N(m′_j, v′_j); m′_j and log v′_j are N(0, 1).
- loadings of x, and separately of y: MN(0, Ψ, Φ), Ψ diagonal; 1/ψ_j ~ Gamma(2, rate 2); Φ ~ IW(I + 11ᵀ/r, r + 1).

The model's variance floors apply. These priors do not switch factors off as the variational ones do, so set
`num_factors` to about as many as the variational fit uses.

**A sweep**

1. α and the weights. Empty components are drawn from the base measure, up to `truncation`.
2. All the labels at once, with the factors η and the missing cells integrated out; then η.
3. For classifiers, the scores, from truncated normals.
4. Each cluster's offsets and loadings, jointly; then its noise variances.
5. The hyperparameters.

**Departures from the paper**

- Steps 1 and 2 are blocked, where the paper reassigns one row at a time given its η.
- Log-normal variances take a Metropolis step, with a Student-t proposal at the conditional's mode, in place of slice
  sampling.
- α has the gamma prior `concentration_prior`, not a log-normal one. Φ is r × r.
- Predictions mix the occupied clusters only, leaving out a new one of weight α / (rows + α).
- Chains start from a variational pilot of at most 100 epochs. With many inputs a component drawn from the base
  measure rarely wins a row, so the number of clusters seldom rises above the pilot's.
"""

import math
from typing import Any

import torch
from scipy import special
from torch import Tensor
from torch.nn import functional

from mvdp_torch.core.chunking import CHUNK_ELEMENTS
from mvdp_torch.core.clustering import by_size
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import cholesky, log_det
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.factor.posterior import LatentFactorPosterior, joined_components
from mvdp_torch.models.factor.sampler_prior import FactorPrior, draw_variance
from mvdp_torch.samplers.base import Random, Sampler
from mvdp_torch.samplers.blocked import draw_labels, draw_weights
from mvdp_torch.samplers.urn import Concentration


def draw_above(mean: Tensor, bound: Tensor | float, random: Random) -> Tensor:
    """N(mean, 1) truncated to values above `bound`; inverted in logs, so that it holds far into the tail."""
    log_tail = special.log_ndtr((mean - bound).numpy()) - random.numpy.standard_exponential(mean.shape)
    return mean - torch.from_numpy(special.ndtri_exp(log_tail))


class LatentFactorSampler(Sampler):
    """Each row z = [x, y or its scores] is N(W [1, η], diag σ²) in its cluster. Missing cells are integrated out."""

    pilot_epochs = 100
    changing = ("labels", "factors", "loadings", "noise_variances", "values")
    labels: Tensor  # (n,), numbered by falling size
    factors: Tensor  # (n, r), η
    loadings: Tensor  # (K, D, 1 + r), W
    noise_variances: Tensor  # (K, D), σ²

    def __init__(self, model: VariationalModel[Any], rows: Rows, random: Random, concentration: Concentration) -> None:
        super().__init__(model, rows, random, concentration)
        posterior = model.posterior
        assert isinstance(posterior, LatentFactorPosterior)
        self.posterior, self.task, self.in_features = posterior, model.task, model.in_features
        rows = model.fence.screen(rows.to(model.initialized.device))
        inputs, is_regression = model.in_features, model.task == "regression"
        values = torch.cat([model.x_scaler(rows.x), model.y_scaler(rows.y) if is_regression else 2 * rows.y - 1], 1)
        values = values.to("cpu", torch.float64)
        self.values, self.observed = values.nan_to_num(), values.isfinite().double()
        self.chosen = rows.y.cpu() > 0
        noisy = values.shape[1] if is_regression else inputs
        self.prior = FactorPrior(inputs, model.out_features, noisy, posterior.inputs.loc.shape[1] - 1, random)
        # The model's floors, without which a constant or duplicated column would collapse its variance.
        self.variance_floor = torch.cat([posterior.inputs.variance_floor, posterior.outputs.variance_floor]).to(values)
        scale = torch.cat([model.x_scaler.scale, model.y_scaler.scale])[:noisy].to(values)
        self.log_jacobian = -float(self.observed[:, :noisy].mean(0) @ scale.log())

        start = joined_components(*posterior.predictive_parts())
        log_weights, loadings, noise_variances = (part.detach().to(values) for part in start)
        # There are no scores yet, so the first allocation goes without them.
        known = self.observed * (torch.arange(values.shape[1]) < noisy)
        self._allocate(log_weights, loadings, noise_variances, known)
        self.prior.resample(self.loadings, self.noise_variances)
        self._draw_given_factors()

    def _places(self) -> list[tuple[Any, str]]:
        prior = self.prior
        normal = [(part, name) for part in (prior.offsets, prior.log_noise) for name in ("mean", "variance")]
        matrix_normal = [(part, name) for part in prior.slopes for name in ("row_variances", "column_tril")]
        return [*super()._places(), *normal, *matrix_normal]

    def sweep(self) -> None:
        log_weights = draw_weights(self.counts, self.concentration, self.posterior.weights.capacity, self.random)
        loadings, noise_variances = self.prior.sample(len(log_weights) - len(self.loadings))
        loadings, noise_variances = (
            torch.cat([self.loadings, loadings]),
            torch.cat([self.noise_variances, noise_variances]),
        )
        self._allocate(log_weights, loadings, noise_variances, self.observed)
        self._draw_given_factors()

    @property
    def counts(self) -> Tensor:
        return self.labels.bincount().double()

    def _draw_given_factors(self) -> None:
        regressors = functional.pad(self.factors, (1, 0), value=1.0)
        members = self.labels.argsort(stable=True).split(self.labels.bincount().tolist())
        if self.task != "regression":
            self._draw_scores(regressors, members)
        self._draw_components([(regressors[index], self.values[index], self.observed[index]) for index in members])
        self.prior.resample(self.loadings, self.noise_variances)

    def _allocate(self, log_weights: Tensor, loadings: Tensor, noise_variances: Tensor, observed: Tensor) -> None:
        """Draw the labels with η integrated out, then η; and keep the components that are not left empty."""
        offsets, slopes, precisions = loadings[..., 0], loadings[..., 1:], 1 / noise_variances
        (components, columns, rank), complete = slopes.shape, bool(observed.all())
        weighted = slopes * precisions[..., None]
        # What each observed cell adds to η's precision, to its shift, and to -2 log density.
        outer = (weighted[..., None] * slopes[..., None, :]).flatten(-2)
        centring = weighted * offsets[..., None]
        constant = (2 * math.pi * noise_variances).log() + (offsets.square() + self.variance_floor) * precisions
        size = max(1, CHUNK_ELEMENTS // max(columns, components * (rank if complete else rank**2)))
        labels, factors, self.log_likelihood = [], [], 0.0
        for values, mask in zip((self.values * observed).split(size), observed.split(size), strict=True):
            # Complete rows share one precision a component.
            mask = mask[:1] if complete else mask
            tril = cholesky((mask @ outer).unflatten(-1, (rank, rank)) + torch.eye(rank, dtype=mask.dtype))
            shift = values @ weighted - mask @ centring
            if complete:
                half = torch.linalg.solve_triangular(tril[:, 0].mT, shift, upper=True, left=False)
            else:
                half = torch.linalg.solve_triangular(tril, shift[..., None], upper=False)[..., 0]
            squares = precisions @ values.square().T - 2 * (offsets * precisions) @ values.T + constant @ mask.T
            logits = log_weights[:, None] - (squares - half.square().sum(-1) + log_det(tril)) / 2
            chosen, log_likelihood = draw_labels(logits, self.random)
            index = torch.arange(len(values))
            target = half[chosen, index] + self.random.normal(len(values), rank)
            factor = tril[chosen, 0 if complete else index]
            factors.append(torch.linalg.solve_triangular(factor.mT, target[..., None], upper=True)[..., 0])
            labels.append(chosen)
            self.log_likelihood += log_likelihood
        chosen = torch.cat(labels)
        self.labels, self.factors = by_size(chosen), torch.cat(factors)
        kept = chosen.new_zeros(int(self.labels.max()) + 1).scatter_(0, self.labels, chosen)
        self.loadings, self.noise_variances = loadings[kept], noise_variances[kept]

    def _draw_scores(self, regressors: Tensor, members: tuple[Tensor, ...]) -> None:
        inputs, chosen = self.in_features, self.chosen
        scores = self.values[:, inputs:]
        mean = torch.empty_like(scores)
        for index, loadings in zip(members, self.loadings, strict=True):
            mean[index] = regressors[index] @ loadings[inputs:].T
        if self.task == "multilabel":
            sign = 2 * chosen.double() - 1
            scores.copy_(sign * draw_above(sign * mean, 0.0, self.random))
            return
        winner = draw_above(mean[chosen], scores.masked_fill(chosen, -math.inf).amax(1), self.random)[:, None]
        scores.copy_(torch.where(chosen, winner, -draw_above(-mean, -winner, self.random)))

    def _draw_components(self, clusters: list[tuple[Tensor, Tensor, Tensor]]) -> None:
        """From each cluster's regressors [1, η], values and mask: every column is its own small regression."""
        precision, shift = self.prior.natural_parameters()
        gram = torch.stack([mask.T @ (u[:, :, None] * u[:, None]).flatten(1) for u, _, mask in clusters])
        gram = gram.unflatten(-1, precision.shape[1:])
        cross, noise = torch.stack([values.T @ u for u, values, _ in clusters]), self.noise_variances[..., None]
        tril = cholesky(precision + gram / noise[..., None])
        half = torch.linalg.solve_triangular(tril, (shift + cross / noise)[..., None], upper=False)
        self.loadings = torch.linalg.solve_triangular(tril.mT, half + self.random.normal(*half.shape), upper=True)[
            ..., 0
        ]

        pairs = zip(clusters, self.loadings, strict=True)
        squares = torch.stack(
            [((values - u @ loading.T) * mask).square().sum(0) for (u, values, mask), loading in pairs]
        )
        counts, free, population = gram[..., 0, 0], slice(self.prior.noisy), self.prior.log_noise
        squares += counts * self.variance_floor
        variances = draw_variance(
            noise[:, free, 0], counts[:, free], squares[:, free], population.mean, population.variance, self.random
        )
        self.noise_variances = torch.cat([variances, noise[:, self.prior.noisy :, 0]], 1)

    def trace(self) -> dict[str, float]:
        counts = self.counts
        return {
            "log_likelihood": self.log_likelihood / len(self.labels) + self.log_jacobian,
            "components": len(counts),
            "concentration": self.concentration.value,
            "noise_variance": float(counts @ self.noise_variances[:, : self.prior.noisy].mean(1) / counts.sum()),
        }

    def draw(self) -> dict[str, Tensor]:
        parts = {
            "log_weights": (self.counts / len(self.labels)).log(),
            "loadings": self.loadings,
            "noise_variances": self.noise_variances,
        }
        return {name: part.to(self.posterior.inputs.loc.dtype) for name, part in parts.items()}

    def start_variational(self) -> None:
        self.posterior.start_from_components(self.counts, self.loadings, self.noise_variances)
