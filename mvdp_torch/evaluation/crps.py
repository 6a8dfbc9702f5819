"""The continuous ranked probability score, ∫ (cdf(t) - [t ≥ y])² dt, from sorted draws or quantiles."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.totals import Totals
from mvdp_torch.evaluation.particles import Particles

_QUANTILES = 256
_LEAST_DRAWS = 128
# Few rows get more draws each, so that the mean over a batch is good to about 1% whatever its size.
_LEAST_BATCH_DRAWS = 2**14


@torch.no_grad()
def crps(pred: Distribution, y: Tensor, censored: Tensor | None = None) -> Tensor:
    """The score of each target in `y`, which has the predictive's shape. The same arguments give the same result.

    For a target that is `censored`, the integral stops at it.
    """
    if isinstance(pred, Particles):
        return _score(pred.particles.mT, y, censored, sampled=False)
    draws = max(_LEAST_DRAWS, _LEAST_BATCH_DRAWS // len(y))
    if isinstance(pred, StudentTMixture | Totals):  # One of its quantiles costs as much as dozens of draws.
        generator = torch.Generator(pred.loc.device).manual_seed(0)
        return _score(pred.draw((draws,), generator).movedim(0, -1), y, censored, sampled=True)
    levels = torch.arange(0.5, _QUANTILES).to(pred.mean) / _QUANTILES
    try:
        return _score(pred.icdf(levels.view(-1, *[1] * y.ndim)).movedim(0, -1), y, censored, sampled=False)
    except NotImplementedError:
        device = levels.device
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            torch.set_rng_state(torch.Generator().manual_seed(0).get_state())
            return _score(pred.sample((draws,)).movedim(0, -1), y, censored, sampled=True)


def _score(points: Tensor, y: Tensor, censored: Tensor | None, sampled: bool) -> Tensor:
    """The CRPS of equally likely `points` (..., count). If they are `sampled`, it is unbiased for their distribution.

    The score is the mean, over pairs of points on one side of y, of the nearer one's distance. In that form nothing
    cancels, and the farthest draw of a heavy tail has no weight.
    """
    count = points.shape[-1]
    gaps = points.contiguous().sort(-1).values.double() - y.to(points.device).unsqueeze(-1)
    gaps = gaps if censored is None else gaps.where(~censored.to(gaps.device)[..., None], gaps.clamp_max(0))
    self_pairing = 0.0 if sampled else 0.5  # Whether a point also pairs with itself.
    below = torch.arange(count).to(gaps) + self_pairing
    pairs = torch.where(gaps < 0, below, below.flip(0))
    return (gaps.abs().masked_fill(pairs == 0, 0.0) * pairs).sum(-1) / below.sum()
