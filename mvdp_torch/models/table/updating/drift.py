"""How fast the level and the slopes drift, by the evidence of a Kalman filter for each of several paces.

    θ_{i+1} = θ_i + N(0, noise / window² · I)

θ holds the coefficients of the regression's first features, and a filter remembers about `window` rows.
"""

import math

import torch
from torch import Tensor

from mvdp_torch.core.buffers import Sized
from mvdp_torch.core.linalg import cholesky, log_det

# A faster change is left to the detector, which names it.
WINDOWS = (math.inf, 3200.0, 1600.0, 800.0, 400.0, 200.0, 100.0, 50.0)
# The level and the most relevant slopes drift, this many in all.
MAX_TERMS = 17
# Any drift must beat none by MIN_EVIDENCE nats. The evidence fades over MEMORY rows, and no pace falls more than
# MAX_LAG nats behind, so that it can take over when the stream changes.
MIN_EVIDENCE, MEMORY, MAX_LAG = 4.0, 2000.0, 12.0


class Drift(Sized):
    """K filters of T coefficients, for each of P sets of c targets. It is false until it is started."""

    offsets: Tensor  # (K, P, T, c), each filter's mean less the regression's
    covariance: Tensor  # (K, P, T, T), in units of the noise
    evidence: Tensor  # (K, P)

    def __init__(self) -> None:
        super().__init__(buffers="offsets covariance evidence")

    def __bool__(self) -> bool:
        return bool(len(self.evidence))

    def start(self, precision: Tensor, targets: int) -> None:
        """Start each filter from the regression's mean, with its `precision` (P, T, T)."""
        covariance = torch.cholesky_inverse(cholesky(precision)).expand(len(WINDOWS), -1, -1, -1)
        offsets = precision.new_zeros(*covariance.shape[:3], targets // len(precision))
        self.assign(offsets=offsets, covariance=covariance, evidence=precision.new_zeros(covariance.shape[:2]))

    @property
    def window(self) -> Tensor:
        """The likeliest (P,)."""
        windows = self.evidence.new_tensor(WINDOWS)
        return windows[(self.evidence + MIN_EVIDENCE * windows.isinf()[:, None]).argmax(0)]

    def filter(self, terms: Tensor, errors: Tensor, noise: Tensor, steps: Tensor) -> None:
        """Take in rows: their weighted `terms` (P, n, T), and the regression's weighted `errors` (P, n, c).

        `steps` (T,) are the variances that the coefficients would gain over these rows, with a window of 1.
        """
        prior = cholesky(self.covariance.double() + steps.diag() / terms.new_tensor(WINDOWS)[:, None, None, None] ** 2)
        errors, whitened = errors - terms @ self.offsets.double(), terms @ prior
        tril = cholesky(whitened.mT @ whitened + torch.eye(terms.shape[2]).to(terms))
        explained = torch.linalg.solve_triangular(tril, whitened.mT @ errors, upper=False)
        root = torch.linalg.solve_triangular(tril, prior.mT, upper=False).mT
        misfit = (errors.square().sum((2, 3)) - explained.square().sum((2, 3))) / noise
        evidence = self.evidence * math.exp(-terms.shape[1] / MEMORY) - (misfit + errors.shape[3] * log_det(tril)) / 2
        self.assign(offsets=self.offsets + root @ explained, covariance=root @ root.mT)
        self.assign(evidence=(evidence - evidence.amax(0)).clamp_min(-MAX_LAG))
