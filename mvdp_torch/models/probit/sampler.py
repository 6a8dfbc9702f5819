"""The Gibbs sampler for DP multinomial probit regression (Zhang, Wang, Dai and Jordan, 2014, section 4)."""

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import invert_tril
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.models.matrix.sampler import SharedNoiseSampler
from mvdp_torch.models.probit.posterior import ProbitPosterior
from mvdp_torch.posteriors.matrix_dp import Expanded
from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.urn import Concentration

# Antithetic pairs of the simulator's paths for each cluster of each draw.
PATH_PAIRS = 2
RESCALINGS, RESCALING_STEPS = 8, (0.1, 0.3, 1.0)


def truncated_normal(low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal draws between `low` and `high`, accurate far into either tail."""
    sign = np.where(low > -high, -1.0, 1.0)
    log_low, log_high = special.log_ndtr(np.sort([sign * low, sign * high], 0))
    return sign * special.ndtri_exp(log_high + np.log1p(rng.random(len(low)) * np.expm1(log_low - log_high)))


class ProbitSampler(SharedNoiseSampler):
    """Matrix-variate DP regression on latent scores (Albert and Chib, 1993), which sum to zero.

    `targets` are the scores' C - 1 orthonormal contrasts, on which Σ ~ IW(I, C) treats all classes alike.
    """

    changing = (*SharedNoiseSampler.changing, "targets")

    def __init__(
        self, model: VariationalModel[Expanded], rows: Rows, random: Random, concentration: Concentration
    ) -> None:
        super().__init__(model, rows, random, concentration)
        posterior, size = model.posterior, model.out_features
        assert isinstance(posterior, ProbitPosterior)
        self.posterior, self.encoded = posterior, model.encode_rows(rows)
        self.features, self.classes = self.encoded.features.cpu(), rows.y.argmax(1).cpu().numpy()
        self.contrasts = torch.from_numpy(linalg.helmert(size))
        self.groups, self.scale_prior = posterior.groups.cpu(), posterior.scales.prior.cpu()
        self.prior_scale = torch.eye(size - 1, dtype=torch.float64)
        self.prior_df, self.tau = self.prior_scale.new_tensor(size), self.prior_scale.new_ones(())
        # Data augmentation grows the coefficients slowly, so the chain sets out from the variational start.
        self.labels, self.covariance_tril = np.zeros_like(self.classes), self.prior_scale
        self.coefficients = (self.contrasts @ posterior.loc[:1].detach().cpu()).mT
        self.omega = 1 / posterior.scales.mean_inverse().detach().cpu()[self.groups]
        self.targets = rows.y.cpu() @ self.contrasts.T
        for _ in range(size):
            self._draw_scores()

    def _means(self) -> Tensor:
        return (self.features @ self.coefficients)[self.labels, np.arange(len(self.labels))]

    def _draw_parameters(self) -> None:
        self._draw_regressions()
        whitened = self.coefficients @ invert_tril(self.covariance_tril).T
        squares = torch.bincount(self.groups, whitened.square().sum((0, 2)))
        counts = torch.bincount(self.groups).to(squares) * whitened[:, 0].numel()
        self.omega = self._draw_variance(self.scale_prior, counts, squares)[self.groups]
        self._draw_scores()
        self._rescale()

    def _draw_scores(self) -> None:
        """Move each class's score in turn, as far as keeps every row's own class on top."""
        contrasts, means = self.contrasts.numpy(), self._means().numpy()
        precision = contrasts.T @ torch.cholesky_inverse(self.covariance_tril).numpy() @ contrasts
        scores, centres, rows = self.targets.numpy() @ contrasts, means @ contrasts, np.arange(len(means))
        for index, column in enumerate(precision):
            std, is_class = column[index] ** -0.5, self.classes == index
            mean = scores[:, index] - (scores - centres) @ column * std**2
            low = np.where(is_class, np.delete(scores, index, 1).max(1), -np.inf)
            high = np.where(is_class, np.inf, scores[rows, self.classes])
            scores[:, index] = mean + std * truncated_normal((low - mean) / std, (high - mean) / std, self.random.numpy)
        self.targets = torch.from_numpy(scores @ contrasts.T)

    def _rescale(self) -> None:
        """Metropolis steps that stretch groups of coefficients together with their λ.

        Given the scores, λ can hardly move. So the scores move too, each keeping its quantile in its truncated normal.
        """
        rng, groups, (shape, rate) = self.random.numpy, self.groups.numpy(), self.scale_prior.tolist()
        corners = self.contrasts.T.numpy()
        to_leads = np.stack([corner - np.delete(corners, index, 0) for index, corner in enumerate(corners)])
        roots = to_leads @ self.covariance_tril.numpy()
        tril = np.linalg.cholesky(roots @ roots.transpose(0, 2, 1))
        # In these coordinates a row's noise is standard normal, and each entry's bound depends only on earlier ones.
        whitening, rows = np.linalg.solve(tril, to_leads)[self.classes], np.arange(len(self.classes))
        couplings = np.tril(tril / np.diagonal(tril, axis1=1, axis2=2)[..., None], -1)[self.classes]
        means = [(self.features[:, groups == g] @ self.coefficients[:, groups == g]) for g in range(groups[-1] + 1)]
        parts = np.einsum("nij,gnj->gni", whitening, torch.stack(means).numpy()[:, self.labels, rows])
        scores, mean = np.einsum("nij,nj->ni", whitening, self.targets.numpy()), parts.sum(0)
        log_masses = special.log_ndtr(mean + np.einsum("nij,nj->ni", couplings, scores))
        log_quantiles = special.log_ndtr(mean - scores) - log_masses
        variances = self.omega.numpy()[np.unique(groups, return_index=True)[1]]

        def log_prior(stretch: np.ndarray) -> float:
            return -float((2 * shape * np.log(stretch) + rate / (variances * stretch**2)).sum())

        stretch = np.ones(len(parts))
        log_density = log_masses.sum() + log_prior(stretch)
        for _ in range(RESCALINGS):
            # Groups can also move in opposite directions, because one can stand in for another.
            trial = stretch * np.exp(rng.choice(RESCALING_STEPS) * rng.normal() * rng.integers(-1, 2, len(parts)))
            moved, trial_density = np.tensordot(trial, parts, 1), log_prior(trial)
            for index, column in enumerate(moved.T):
                log_mass = special.log_ndtr(column + (couplings[:, index] * moved).sum(1))
                column -= special.ndtri_exp(log_quantiles[:, index] + log_mass)
                trial_density += log_mass.sum()
            if trial_density - log_density > -rng.exponential() and np.isfinite(moved).all():
                stretch, scores, log_density = trial, moved, trial_density
        factors = torch.from_numpy(stretch[groups])
        self.omega, self.coefficients = self.omega * factors.square(), self.coefficients * factors[:, None]
        self.targets = torch.from_numpy(np.linalg.solve(whitening, scores[..., None])[..., 0])

    def trace(self) -> dict[str, float]:
        """The labels do not identify the scale of Σ, so it is left out."""
        errors = (self._means() @ self.contrasts).argmax(1).numpy() != self.classes
        return {
            "error": float(errors.mean()),
            "components": len(self.coefficients),
            "concentration": self.concentration.value,
            "log_score_variance": float((self.features.square() @ self.omega).mean().log()),
        }

    def draw(self) -> dict[str, Tensor]:
        draw, size = self._urn(), len(self.coefficients) + 1
        # From a child generator, so that looking at the chain does not change its course.
        uniforms = torch.from_numpy(self.random.numpy.spawn(1)[0].random((size, PATH_PAIRS, len(self.contrasts))))
        return draw | {
            "coefficients": draw["coefficients"] @ self.contrasts,
            "noise_root": (self.contrasts.T @ self.covariance_tril).expand(size, -1, -1),
            "uniforms": torch.cat([uniforms, 1 - uniforms], 1),
        }

    def start_variational(self) -> None:
        labels = torch.from_numpy(self.labels).clamp_max(self.posterior.size - 1)
        self.posterior.start_from_labels(self.encoded, labels)
