"""Prior-data conflict p-values (Evans and Moshonov, 2006) from samples, through kernel density estimates."""

import torch
from torch import Tensor

BLOCK = 2**18  # Kernel values at once: few enough to stay in the cache.
RIDGE = 1e-10  # Lets a statistic be constant, or a linear function of the others.
FARTHEST = 1e6  # In bandwidths, so that squares fit in float32.
MIN_EXPONENT = -80.0  # Below it float32 turns subnormal, and slow.


def conflict_p_values(samples: Tensor, statistics: Tensor) -> Tensor:
    """For each set of `samples` (g, k, s), the share (g, m) that is no denser than each of `statistics` (m, s).

    The kernel is Gaussian, with the samples' covariance and Scott's factor. A sample's own kernel is left out of its
    density, or sparse tails would look denser at the samples than at any new point, and p-values would be too small.
    """
    count, size = samples.shape[1:]
    variance, centre = torch.var_mean(samples, 1, keepdim=True)
    scale = variance.sqrt().where(variance > 0, 1.0)
    samples, statistics = (samples - centre) / scale, (statistics - centre) / scale
    correlation = samples.mT @ samples / (count - 1) + RIDGE * torch.eye(size).to(samples)
    bandwidth = torch.linalg.cholesky(correlation) * count ** (-1 / (size + 4))
    samples, statistics = (
        torch.linalg.solve_triangular(bandwidth, points.mT, upper=False).mT.clamp(-FARTHEST, FARTHEST).float()
        for points in (samples, statistics)
    )
    at_samples = _kernel_sums(samples, samples, leave_out=True) / (count - 1)
    theirs = _kernel_sums(statistics, samples, leave_out=False) / count
    return torch.searchsorted(at_samples.sort().values, theirs, right=True).double() / count


def _kernel_sums(points: Tensor, centres: Tensor, leave_out: bool) -> Tensor:
    """Σ exp(-|point - centre|² / 2), (g, m), for points (g, m, s) and centres (g, k, s)."""
    # With two more columns, one product gives the whole exponent.
    left, right = (part.square().sum(-1, keepdim=True) / -2 for part in (points, centres))
    left = torch.cat([points, left, torch.ones_like(left)], -1)
    right = torch.cat([centres, torch.ones_like(right), right], -1).mT.contiguous()
    rows = max(1, BLOCK // centres.shape[1])
    sets = max(1, rows // points.shape[1])
    sums = points.new_empty(points.shape[:2])
    for first in range(0, len(points), sets):
        chosen = slice(first, first + sets)
        for start in range(0, points.shape[1], rows):
            kernels = (left[chosen, start : start + rows] @ right[chosen]).clamp_(MIN_EXPONENT, 0).exp_()
            if leave_out:
                kernels.diagonal(start, 1, 2).zero_()
            sums[chosen, start : start + rows] = kernels.sum(-1)
    return sums
