"""What Knoblauch, Jewson and Damoulas (2018) compare their detector with, in their appendix's figures 1 to 4."""

import numpy as np
from scipy import special, stats

LEVELS, LOG_VARIANCES = np.linspace(-14, 14, 281)[:, None], np.linspace(-4, 8, 37)


def student_t_run_lengths(y: np.ndarray, df: float, priors: dict[str, float]) -> np.ndarray:
    """Ordinary BOCPD with Student-t noise and a detector's `priors`: p(run length | y so far), (T, T), on a grid."""
    variance, hazard = np.exp(LOG_VARIANCES), priors["hazard"]
    prior = stats.norm.logpdf(LEVELS, 0, np.sqrt(priors["prior_variance"] * variance))
    prior = prior + stats.invgamma.logpdf(variance, priors["prior_shape"], scale=priors["prior_rate"]) + LOG_VARIANCES
    prior = special.softmax(prior).ravel()
    # p(start, level, variance | y so far), with the latest start first.
    joint, posterior = np.zeros((0, len(prior))), np.zeros((len(y), len(y)))
    for t, value in enumerate(y):
        joint = np.vstack([hazard * prior, (1 - hazard) * joint])
        joint *= stats.t.pdf(value, df, LEVELS, np.sqrt(variance)).ravel()
        joint /= joint.sum()
        posterior[t, : t + 1] = joint.sum(1)
    return posterior


def influence(distance: np.ndarray, beta: float) -> np.ndarray:
    """How far a value so many standard deviations out moves a long segment's posterior, in the Fisher-Rao metric."""
    weight = np.exp(-beta * distance**2 / 2)
    on_variance = weight * (distance**2 - 1) + beta * (1 + beta) ** -1.5
    return np.sqrt((weight * distance) ** 2 + on_variance**2 / 2)
