"""The base measure of the DP latent factor model, with Gibbs steps for its hyperparameters."""

import torch
from scipy import special
from torch import Tensor

from mvdp_torch.core.linalg import cholesky, invert_tril
from mvdp_torch.samplers.base import Random

PROPOSAL_DF = 8
# The gamma shape and rate of each 1 / ψ.
ROW_PRECISION_PRIOR = (2.0, 2.0)


def draw_variance(
    variance: Tensor, count: Tensor | int, squares: Tensor, loc: Tensor, spread: Tensor, random: Random
) -> Tensor:
    """A Metropolis step for each `variance`, whose log has the prior N(loc, spread), given `count` normal errors.

    `squares` is the errors' sum of squares. The proposal is a Student-t fitted at the conditional's mode, which has a
    closed form, so the step needs no tuning.
    """
    shifted = loc - count * spread / 2
    excess = torch.from_numpy(special.wrightomega(((squares * spread / 2).log() - shifted).numpy()))
    mode, width = shifted + excess, (spread / (1 + excess)).sqrt()

    def log_ratio(value: Tensor) -> Tensor:
        target = (value - loc).square() / spread + count * value + squares * (-value).exp()
        return ((PROPOSAL_DF + 1) * (((value - mode) / width).square() / PROPOSAL_DF).log1p() - target) / 2

    proposal = mode + width * torch.from_numpy(random.numpy.standard_t(PROPOSAL_DF, mode.shape))
    slack = torch.from_numpy(random.numpy.standard_exponential(mode.shape))
    return torch.where(log_ratio(proposal) + slack > log_ratio(variance.log()), proposal.exp(), variance)


class NormalPopulation:
    """N(mean, variance) for each of `size` columns, where the mean and the log variance are standard normal."""

    def __init__(self, size: int, random: Random) -> None:
        self.random = random
        self.mean, self.variance = torch.zeros(size, dtype=torch.float64), torch.ones(size, dtype=torch.float64)

    def sample(self, count: int) -> Tensor:
        return self.mean + self.variance.sqrt() * self.random.normal(count, len(self.mean))

    def resample(self, values: Tensor) -> None:
        """Redraw the means and variances given `values` (K, size)."""
        precision = 1 + len(values) / self.variance
        self.mean = values.sum(0) / self.variance / precision + self.random.normal(len(self.mean)) / precision.sqrt()
        squares, zero = (values - self.mean).square().sum(0), torch.zeros_like(self.mean)
        self.variance = draw_variance(self.variance, len(values), squares, zero, zero + 1, self.random)


class MatrixNormalPopulation:
    """MN(0, Ψ, Φ) over matrices (rows, r), with Ψ diagonal and inverse gamma, and Φ ~ IW(I + 11ᵀ / r, r + 1)."""

    def __init__(self, rows: int, factors: int, random: Random) -> None:
        self.random = random
        self.row_variances = torch.ones(rows, dtype=torch.float64)
        self.column_tril = torch.eye(factors, dtype=torch.float64)
        self.prior_scale, self.prior_df = self.column_tril + 1 / factors, factors + 1

    def precisions(self) -> Tensor:
        """Each row's precision matrix, (rows, r, r)."""
        return torch.cholesky_inverse(self.column_tril) / self.row_variances[:, None, None]

    def sample(self, count: int) -> Tensor:
        noise = self.random.normal(count, len(self.row_variances), len(self.column_tril))
        return self.row_variances.sqrt()[:, None] * noise @ self.column_tril.T

    def resample(self, values: Tensor) -> None:
        """Redraw Φ and Ψ given `values` (K, rows, r)."""
        scaled = (values / self.row_variances.sqrt()[:, None]).flatten(0, 1)
        df = scaled.new_tensor(self.prior_df + len(scaled))
        self.column_tril = self.random.inverse_wishart_tril(cholesky(self.prior_scale + scaled.T @ scaled), df)
        squares = (values @ invert_tril(self.column_tril).T).square().sum((0, 2))
        shape, rate = ROW_PRECISION_PRIOR
        self.row_variances = 1 / self.random.gamma(shape + values[:, 0].numel() / 2, rate + squares / 2)


class FactorPrior:
    """Over loadings (d + o, 1 + r) and noise variances (d + o,), of which all but the first `noisy` are 1."""

    def __init__(self, inputs: int, outputs: int, noisy: int, factors: int, random: Random) -> None:
        self.sizes, self.noisy = [inputs, outputs], noisy
        self.offsets, self.log_noise = NormalPopulation(inputs + outputs, random), NormalPopulation(noisy, random)
        self.slopes = [MatrixNormalPopulation(size, factors, random) for size in self.sizes]

    def natural_parameters(self) -> tuple[Tensor, Tensor]:
        """For each row of the loadings, its precision (D, 1 + r, 1 + r) and that times its mean (D, 1 + r)."""
        precision = torch.nn.functional.pad(torch.cat([part.precisions() for part in self.slopes]), (1, 0, 1, 0))
        precision[:, 0, 0] = 1 / self.offsets.variance
        return precision, precision[:, 0] * self.offsets.mean[:, None]

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        slopes = torch.cat([part.sample(count) for part in self.slopes], 1)
        log_noise = torch.nn.functional.pad(self.log_noise.sample(count), (0, sum(self.sizes) - self.noisy))
        return torch.cat([self.offsets.sample(count)[..., None], slopes], -1), log_noise.exp()

    def resample(self, loadings: Tensor, noise_variances: Tensor) -> None:
        """Redraw the hyperparameters given the clusters' `loadings` (K, D, 1 + r) and `noise_variances` (K, D)."""
        self.offsets.resample(loadings[..., 0])
        self.log_noise.resample(noise_variances[:, : self.noisy].log())
        for part, values in zip(self.slopes, loadings[..., 1:].split(self.sizes, 1), strict=True):
            part.resample(values)
