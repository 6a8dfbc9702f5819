"""The β-divergence score of a Student-t predictive, and how to choose β."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from mvdp_torch.core.inputs import check_counts, check_positive
from mvdp_torch.errors import InputError
from mvdp_torch.posteriors.nig import total


def log_peak(shape: Tensor, rate: Tensor, log_det: Tensor, size: Tensor) -> Tensor:
    """The log density at the centre of a Student-t in `size` dimensions, with 2 shape df and scale C rate / shape."""
    log_volume = log_det.addcmul(size, (rate * (2 * math.pi)).log())
    return (shape.add(size, alpha=0.5).lgamma() - shape.lgamma()).sub(log_volume, alpha=0.5)


def log_power_integral(peak: Tensor, shape: Tensor, size: Tensor, beta: Tensor) -> Tensor:
    """log ∫ f^(1+β) for that Student-t, whose `log_peak` is `peak`."""
    raised = shape.add(size, alpha=0.5)
    stretched = raised.addcmul(beta, raised)
    log_ratios = raised.lgamma() - shape.lgamma() + stretched.sub(size, alpha=0.5).lgamma() - stretched.lgamma()
    return log_ratios.addcmul(beta, peak)


def beta_score(log_density: Tensor, peak: Tensor, shape: Tensor, size: Tensor, beta: Tensor) -> Tensor:
    """What replaces the log density (...) in the run-length recursion; bounded below, however wild the observation.

    The density is a product of independent Student-t, along the last dimension of `peak`, `shape` and `size`.
    """
    integral = total(log_power_integral(peak, shape, size, beta.unsqueeze(-1)), -1).exp()
    return (beta * log_density).expm1() / beta - integral / (beta + 1.0)


def beta_score_slope(log_density: Tensor, peak: Tensor, shape: Tensor, size: Tensor, beta: Tensor) -> Tensor:
    """The derivative of `beta_score` in β."""
    power, raised = beta * log_density, shape + size / 2
    stretched = (1 + beta[..., None]) * raised
    log_slope = total(peak + raised * ((stretched - size / 2).digamma() - stretched.digamma()), -1)
    integral = total(log_power_integral(peak, shape, size, beta[..., None]), -1).exp() / (1 + beta)
    return (power * power.exp() - power.expm1()) / beta**2 - integral * (log_slope - 1 / (1 + beta))


def beta_for_influence(deviations: float = 2.75, num_features: int = 1) -> float:
    """The β at which an observation moves the posterior most when it lies `deviations` standard deviations out.

    Influence is the Fisher-Rao distance between the posteriors with and without it, in mean and variance jointly, once
    the segment is long. With several features, the peak is put at the distance with the same tail probability.

    Example:
        >>> from mvdp_torch.changepoint import beta_for_influence
        >>> round(beta_for_influence(2.75), 2)
        0.26
    """
    check_counts(num_features=num_features)
    check_positive(deviations=deviations)
    if not 1.5 <= deviations <= 30:
        raise InputError(f"deviations must be from 1.5 to 30, not {deviations}.")
    size, wanted = num_features, scipy.special.chdtri(num_features, scipy.special.chdtrc(1, deviations**2))

    def slope(beta: float) -> float:
        """Of the squared influence, in the squared distance, at the wanted distance; over a positive factor."""
        weight = np.exp(-beta * wanted / 2)
        on_variance = weight * (wanted - size) + size * beta * (1 + beta) ** (-size / 2 - 1)
        return float(weight * (1 - beta * wanted) + on_variance * (1 - beta * (wanted - size) / 2) / size)

    return float(scipy.optimize.brentq(slope, 1e-12, 2 / (wanted - size)))


def growth_odds_bound(
    beta_rlm: float,
    hazard: float,
    min_scale_det: float,
    *,
    num_features: int = 1,
    shape: float = 1.0,
    rate: float = 1.0,
    prior_det: float = 1.0,
) -> float:
    """Theorem 1's lower bound on the log odds that a segment goes on rather than ends, whatever is observed.

    At 0 or above, no single observation can favour a change. `shape` and `rate` are the prior's, `prior_det` is
    |I + XΣ₀Xᵀ|, and `min_scale_det` bounds from below the determinant of the segment's predictive scale matrix, all in
    standardised units. With several features the theorem needs a `shape` of at least 1/2.

    Example:
        >>> from mvdp_torch.changepoint import growth_odds_bound
        >>> growth_odds_bound(beta_rlm=0.5, hazard=0.001, min_scale_det=1.0) > 0
        True
    """
    check_counts(num_features=num_features)
    check_positive(beta_rlm=beta_rlm, min_scale_det=min_scale_det, shape=shape, rate=rate, prior_det=prior_det)
    check_hazard(hazard)
    values = torch.tensor([shape, rate, math.log(prior_det), num_features, beta_rlm], dtype=torch.float64)
    peak = log_peak(*values[:4])
    best_prior_score = float(beta_score(peak, peak[None], values[0], values[3], values[4]))
    size = num_features
    log_gamma_ratio = 0.0 if size == 1 else size / 2 * (math.log(1 + size) - 1) + 1 / (6 * (1 + size))
    integral = math.exp(beta_rlm * (log_gamma_ratio - (size * math.log(math.pi) + math.log(min_scale_det)) / 2))
    return math.log((1 - hazard) / hazard) - 1 / beta_rlm - integral / (1 + beta_rlm) - best_prior_score


def check_hazard(hazard: float) -> None:
    check_positive(hazard=hazard)
    if hazard >= 1:
        raise InputError(f"hazard is the probability of a change at each step, so it must be below 1, not {hazard}.")
