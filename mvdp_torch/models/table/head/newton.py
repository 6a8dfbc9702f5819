"""A normal posterior over a head's few coefficients, for a likelihood that is not conjugate."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from mvdp_torch.core.linalg import cholesky, invert_tril, log_det, raw_from_tril, tril_from_raw
from mvdp_torch.posteriors import Posterior, Statistics


class NewtonPosterior(Posterior):
    """The statistic "gram" sets its precision. Its mean takes Newton steps by "gradient" and "curvature"."""

    conjugate = False
    prior_loc: Tensor
    prior_precision: Tensor

    def __init__(self, prior_loc: Sequence[float], prior_scale: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("prior_loc", torch.tensor(prior_loc, dtype=torch.float64))
        self.register_buffer("prior_precision", torch.tensor(prior_scale, dtype=torch.float64) ** -2)
        self.loc = nn.Parameter(self.prior_loc.clone())
        self.raw_precision = nn.Parameter(torch.diag(self.prior_precision.log() / 2))

    def covariance(self) -> Tensor:
        root = invert_tril(tril_from_raw(self.raw_precision))
        return root.T @ root

    def kl(self) -> Tensor:
        squares = (self.loc - self.prior_loc).square() + self.covariance().diagonal()
        diagonal = (squares * self.prior_precision - 1 - self.prior_precision.log()).sum()
        return (diagonal + log_det(tril_from_raw(self.raw_precision))) / 2

    @torch.no_grad()
    def update(self, statistics: Statistics, step_size: float | None = None) -> None:
        step, prior = step_size or 1.0, self.prior_precision
        curvature, info = torch.linalg.cholesky_ex(statistics["curvature"] + prior.diag())
        # A control variate can make the estimated curvature indefinite.
        if not info:
            gradient = statistics["gradient"] - prior * (self.loc - self.prior_loc)
            self.loc.add_(torch.cholesky_solve(gradient[:, None], curvature)[:, 0], alpha=step)
        self.raw_precision.copy_(raw_from_tril(cholesky(statistics["gram"] + prior.diag())))

    @torch.no_grad()
    def maximise(self, e_step: Callable[[], Statistics], steps: int, tolerance: float) -> float:
        """Start from the prior's mean, halve any step that loses, and return the ELBO."""
        self.loc.copy_(self.prior_loc)
        before, origin = -math.inf, self.loc.clone()
        for _ in range(steps):
            if not (bound := float(self.elbo(statistics := e_step()))) >= before - tolerance:
                self.loc.lerp_(origin, 0.5)
                continue
            if bound < before + tolerance:
                return before
            before, origin = bound, self.loc.clone()
            self.update(statistics)
        self.loc.copy_(origin)
        return before
