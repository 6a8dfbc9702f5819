"""What Knoblauch, Jewson and Damoulas (2018) compare their detector with, in their appendix's figures 1 to 4."""

import numpy as np
from scipy import special, stats

# The priors and the hazard of figures 1 and 2, for a standardised series. The shape is our least; theirs is 0.5.
PRIORS = {"prior_shape": 0.55, "prior_rate": 2.0, "prior_variance": 5**0.5, "hazard": 0.01}
LEVELS, LOG_VARIANCES = np.linspace(-14, 14, 281)[:, None], np.linspace(-4, 8, 37)


def student_t_run_lengths(y: np.ndarray, df: float) -> np.ndarray:
    """Ordinary BOCPD with Student-t noise: p(run length | y so far), (T, T). Each posterior is held on a grid."""
    variance, hazard = np.exp(LOG_VARIANCES), PRIORS["hazard"]
    prior = stats.norm.logpdf(LEVELS, 0, np.sqrt(PRIORS["prior_variance"] * variance))
    prior = prior + stats.invgamma.logpdf(variance, PRIORS["prior_shape"], scale=PRIORS["prior_rate"]) + LOG_VARIANCES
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
