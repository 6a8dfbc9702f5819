"""Estimates that a large minority of wild rows cannot move, for starting a robust fit."""

import torch
from torch import Tensor

NORMAL_MEDIAN_DEVIATION = 0.67449
KEPT_SHARE = 0.6
CONCENTRATION_STEPS = 15


def weighted_median(values: Tensor, weight: Tensor, share: float = 0.5) -> Tensor:
    """Each column's median (d,), or another quantile, for `values` (n, d) and `weight` (n,)."""
    ordered, order = values.sort(0)
    below = (weight[order].cumsum(0) < (share - 1e-9) * weight.sum()).sum(0, keepdim=True)
    return ordered.gather(0, below)[0]


def robust_spread(deviations: Tensor, weight: Tensor) -> Tensor:
    """Each column's standard deviation (d,) about zero, from its median absolute value."""
    return weighted_median(deviations.abs(), weight) / NORMAL_MEDIAN_DEVIATION


def trimmed_fit(terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The residuals (n,) of least trimmed squares of y (n,) on standardised `terms` (n, p).

    Concentration steps (Rousseeuw and Van Driessen, 2006) start from the rows that are central in x, in y and in both.
    """
    ridge, fits = 1e-10 * torch.eye(terms.shape[1]).to(terms), []
    central = terms.square().sum(1)
    for squares in (central, y.square(), central + y.square()):
        for _ in range(CONCENTRATION_STEPS):
            kept = weight * (squares <= weighted_median(squares[:, None], weight, KEPT_SHARE))
            gram = (terms.T * kept) @ terms
            residuals = y - terms @ torch.linalg.solve(gram + ridge * gram.trace(), (terms.T * kept) @ y)
            squares = residuals.square()
        fits.append((float(kept @ squares / kept.sum()), residuals))
    return min(fits, key=lambda fit: fit[0])[1]
