"""The Gibbs sampler for matrix-variate DP regression (Zhang, Wang, Dai and Jordan, 2014, appendix I)."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.core.clustering import by_size
from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.linalg import cholesky, invert_tril, log_det
from mvdp_torch.models.base import VariationalModel
from mvdp_torch.posteriors.matrix_dp import Expanded, MatrixDPPosterior
from mvdp_torch.samplers.base import Random, Sampler
from mvdp_torch.samplers.urn import Concentration, reassign


class SharedNoiseSampler(Sampler):
    """The steps for targets ~ N(Bᵀfeatures, τΣ), with B from a Dirichlet process whose base is MN(0, diag ω, Σ).

    The clusters are not truncated. Σ is drawn with the coefficients integrated out.
    """

    changing: ClassVar[tuple[str, ...]] = ("labels", "coefficients", "covariance_tril", "tau", "omega")
    features: Tensor  # (n, N)
    targets: Tensor  # (n, m)
    labels: np.ndarray  # (n,)
    coefficients: Tensor  # (K, N, m)
    covariance_tril: Tensor  # (m, m), chol Σ
    tau: Tensor  # ()
    omega: Tensor  # (N,)
    prior_scale: Tensor
    prior_df: Tensor

    def sweep(self) -> None:
        self._draw_labels()
        self._draw_parameters()
        self.concentration.resample(len(self.coefficients), len(self.labels), self.random.numpy)

    def _draw_labels(self) -> None:
        features, outputs = self.features, self.targets.shape[1]
        # Whitened by Σ, the outputs are independent.
        whitening = invert_tril(self.covariance_tril).T
        targets, spread = self.targets @ whitening, self.tau + features.square() @ self.omega

        def log_likelihood(coefficients: Tensor) -> np.ndarray:
            squares = (targets - features @ coefficients).square().sum(-1)
            return ((squares / self.tau + outputs * self.tau.log()) / -2).numpy()

        def open_cluster(row: int) -> np.ndarray:
            # A draw from the prior, corrected towards the row, is a draw from the posterior (Matheron's rule).
            prior = self.omega.sqrt()[:, None] * self.random.normal(len(self.omega), outputs)
            error = targets[row] - features[row] @ prior - self.tau.sqrt() * self.random.normal(outputs)
            return log_likelihood(prior + (self.omega * features[row] / spread[row]).outer(error))

        log_new = math.log(self.concentration.value) - (targets.square().sum(1) / spread + outputs * spread.log()) / 2
        existing = log_likelihood(self.coefficients @ whitening).T
        self.labels = reassign(self.labels, existing, log_new.numpy(), open_cluster, self.random.numpy)

    @abstractmethod
    def _draw_parameters(self) -> None:
        """Draw everything but the labels and α."""

    def _clusters(self) -> list[tuple[Tensor, Tensor]]:
        members = torch.from_numpy(self.labels).argsort(stable=True).split(np.bincount(self.labels).tolist())
        return [(self.features[index], self.targets[index]) for index in members]

    def _draw_regressions(self) -> None:
        random, rows, parts = self.random, len(self.targets), self._clusters()
        tril = cholesky(torch.stack([part.T @ part for part, _ in parts]) / self.tau + (1 / self.omega).diag())
        cross = torch.stack([part.T @ targets for part, targets in parts]) / self.tau
        half = torch.linalg.solve_triangular(tril, cross, upper=False)
        scale = self.prior_scale + self.targets.T @ self.targets / self.tau - (half.mT @ half).sum(0)
        self.covariance_tril = random.inverse_wishart_tril(cholesky(scale), self.prior_df + rows)
        noise = random.normal(*half.shape) @ self.covariance_tril.T
        self.coefficients = torch.linalg.solve_triangular(tril.mT, half + noise, upper=True)

    def _draw_variance(self, prior: Tensor, count: Tensor | int, squares: Tensor) -> Tensor:
        return 1 / self.random.gamma(prior[0] + count / 2, prior[1] + squares / 2)

    def _urn(self) -> dict[str, Tensor]:
        """The clusters, then a new one with its coefficients integrated out."""
        urn = torch.from_numpy(np.append(np.bincount(self.labels), self.concentration.value))
        variances = urn.new_zeros(len(urn), len(self.omega))
        variances[-1] = self.omega / self.tau
        return {
            "log_weights": (urn / urn.sum()).log(),
            "coefficients": torch.cat([self.coefficients, torch.zeros_like(self.coefficients[:1])]),
            "coefficient_variances": variances,
        }


class MatrixDPSampler(SharedNoiseSampler):
    def __init__(
        self, model: VariationalModel[Expanded], rows: Rows, random: Random, concentration: Concentration
    ) -> None:
        super().__init__(model, rows, random, concentration)
        posterior = model.posterior
        assert isinstance(posterior, MatrixDPPosterior)
        self.posterior, self.encoded = posterior, model.encode_rows(rows)
        self.log_jacobian = float(model.y_scaler.log_jacobian())
        self.features, self.targets = self.encoded.features.cpu(), self.encoded.targets.cpu()
        self.tau_prior, self.omega_prior = posterior.tau.prior.cpu(), posterior.omega.prior.cpu()
        self.prior_scale, self.prior_df = posterior.regressions.prior_scale.cpu(), posterior.regressions.prior_df.cpu()
        self.tau = self.tau_prior[1] / self.tau_prior[0]
        self.omega = (self.omega_prior[1] / self.omega_prior[0]).expand(self.features.shape[1])
        self.labels = by_size(torch.from_numpy(random.numpy.integers(posterior.size, size=len(self.targets)))).numpy()
        self._draw_parameters()

    def _draw_parameters(self) -> None:
        self._draw_regressions()
        (rows, outputs), whitening = self.targets.shape, invert_tril(self.covariance_tril).T
        parts = zip(self._clusters(), self.coefficients, strict=True)
        errors = torch.cat([targets - part @ weights for (part, targets), weights in parts])
        self.squared_error = (errors @ whitening).square().sum()
        self.tau = self._draw_variance(self.tau_prior, rows * outputs, self.squared_error)
        squares = (self.coefficients @ whitening).square().sum((0, 2))
        self.omega = self._draw_variance(self.omega_prior, len(self.coefficients) * outputs, squares)

    def trace(self) -> dict[str, float]:
        rows, outputs = self.targets.shape
        volume = log_det(self.covariance_tril) + outputs * (2 * math.pi * self.tau).log()
        standardised = float(volume + self.squared_error / (rows * self.tau)) / -2
        return {
            "log_likelihood": standardised + self.log_jacobian,
            "components": len(self.coefficients),
            "concentration": self.concentration.value,
            "noise_variance": float(self.tau * self.covariance_tril.square().sum()) / outputs,
        }

    def draw(self) -> dict[str, Tensor]:
        noise_tril = (self.tau.sqrt() * self.covariance_tril).expand(len(self.coefficients) + 1, -1, -1)
        return self._urn() | {"noise_tril": noise_tril}

    def start_variational(self) -> None:
        labels = torch.from_numpy(self.labels).clamp_max(self.posterior.size - 1)
        self.posterior.start_from_labels(self.encoded, labels)
