"""Scores that judge each output on its own, as a model of independent outputs is judged."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.warped_mixture import WarpedMixture

# The quadrature's panels end at these quantiles and at the target. Beyond them the integrand is below 1e-8.
_EDGES = (1e-4, 0.05, 0.25, 0.5, 0.75, 0.95, 1 - 1e-4)
_NODES = 8


def crps(pred: Distribution, y: Tensor) -> Tensor:
    """The continuous ranked probability score ∫ (cdf(t) - [t ≥ y])² dt of each target in y (n, o)."""
    quantiles = torch.stack([pred.icdf(torch.full_like(y, probability)) for probability in _EDGES])
    lower, centre, upper = quantiles[2:5]
    width = upper - lower
    # In u = asinh((t - centre) / width), heavy tails and far targets take few nodes.
    edges = ((torch.cat([quantiles, y[None]]) - centre) / width).asinh().sort(0).values
    middles, halves = (edges[1:] + edges[:-1]) / 2, edges.diff(dim=0) / 2
    total = torch.zeros_like(y)
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
        u = middles + node * halves
        t = centre + width * u.sinh()
        total += weight * ((pred.cdf(t) - (t >= y).to(t)).square() * u.cosh() * halves).sum(0)
    return total * width


def marginal_log_probs(pred: Distribution, y: Tensor) -> Tensor:
    """Each output's own log density of y (n, o), under a mixture or independent outputs."""
    if not isinstance(pred, StudentTMixture):
        return pred.log_prob(y)
    scales = pred.scale_tril.norm(dim=-1, keepdim=True)
    parts = zip(pred.loc.split(1, -1), scales.split(1, -2), y.split(1, -1), strict=True)
    found = []
    for index, (loc, scale, column) in enumerate(parts):
        own = StudentTMixture(pred.logits, pred.df, loc, scale, pred.inflation, validate_args=False)
        found.append(
            (WarpedMixture(own, [pred.warps[index]]) if isinstance(pred, WarpedMixture) else own).log_prob(column)
        )
    return torch.stack(found, -1)
