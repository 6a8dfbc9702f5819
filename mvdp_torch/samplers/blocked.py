"""Gibbs steps for a mixture's weights and labels that treat all the rows at once."""

import math

import numpy as np
import torch
from torch import Tensor

from mvdp_torch.samplers.base import Random
from mvdp_torch.samplers.urn import Concentration

# Empty components are left out where their weight would draw fewer rows than this.
NEGLIGIBLE_ROWS = 1e-3


def draw_weights(
    counts: Tensor, concentration: Concentration, capacity: int, random: Random, finite: bool = False
) -> Tensor:
    """Redraw α, then return log weights for the clusters of sizes `counts` (K,), followed by some empty components.

    Given the partition, a Dirichlet process puts Dirichlet(counts, α) weights on the clusters and on a fresh process
    (Pitman, 1996), whose sticks are broken up to the `capacity`. `finite` is the symmetric Dirichlet(α / capacity).
    """
    rng, sizes = random.numpy, counts.numpy().round().astype(int)
    rows, spare = int(sizes.sum()), capacity - len(sizes)
    if finite:
        # Given how many of the urn's draws were new ones, α has the same conditional as in the process.
        share, earlier = concentration.value / capacity, np.arange(rows) - np.repeat(sizes.cumsum() - sizes, sizes)
        concentration.resample(int((rng.random(rows) * (share + earlier) <= share).sum()), rows, rng)
        share = concentration.value / capacity
        used, empty = rng.standard_gamma(sizes + share), rng.standard_gamma(share, spare)
    else:
        concentration.resample(len(sizes), rows, rng)
        left = np.exp(-rng.standard_exponential(spare).cumsum() / concentration.value)
        used, empty = rng.standard_gamma(sizes), -np.diff(left, prepend=1.0) * rng.standard_gamma(concentration.value)
    weights = np.append(used, empty[empty > NEGLIGIBLE_ROWS])
    return torch.from_numpy(weights / weights.sum()).log()


def mean_log_weights(counts: Tensor, concentration: float, capacity: int, finite: bool = False) -> Tensor:
    """log E π (K + 1,) given clusters of sizes `counts` (K,); the last entry is the mass of all the empty ones."""
    share = concentration / capacity if finite else 0.0
    unused = counts.new_tensor([share * (capacity - len(counts)) if finite else concentration])
    return torch.cat([counts + share, unused]).log() - math.log(float(counts.sum()) + concentration)


def draw_labels(logits: Tensor, random: Random) -> tuple[Tensor, float]:
    """A label (n,) for each column of `logits` (K, n), and the sum of the columns' log normalisers."""
    largest = logits.amax(0)
    # The clamp avoids subnormal numbers, which are slow.
    cumulative = (logits - largest).clamp_min_(-100).exp_().cumsum_(0)
    threshold = cumulative[-1] * torch.from_numpy(random.numpy.random(logits.shape[1]))
    return (cumulative < threshold).sum(0), float((cumulative[-1].log() + largest).sum())
