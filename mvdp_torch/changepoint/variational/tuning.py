"""Learning β_p and β_rlm online, by descending the bounded absolute error of the one-step forecasts."""

from typing import Any

import numpy as np

from mvdp_torch.changepoint.kernels.tuning import MAX_LOSS, descended


class BetaTuner:
    """`joint_slope` (R, M) is the derivative in β_rlm of each hypothesis' log posterior. `loss_slope` (2,) sums those
    of the errors in log β_p and log β_rlm, since the last descent.
    """

    def __init__(self, hypotheses: int, models: int) -> None:
        self.joint_slope, self.loss_slope = np.zeros((hypotheses, models)), np.zeros(2)

    def arrays(self) -> dict[str, np.ndarray]:
        return {"joint_slope": self.joint_slope, "loss_slope": self.loss_slope}

    def note_error(
        self, weights: np.ndarray, loc: np.ndarray, moves: np.ndarray, y: np.ndarray, scale: np.ndarray, beta_rlm: float
    ) -> None:
        """d|ŷ - y| = sign(ŷ - y) dŷ, for ŷ = Σ w loc. β_p `moves` the `loc` (R, M, d), and β_rlm the `weights` w."""
        mean = np.tensordot(weights, loc)
        error = (mean - y) / scale
        direction = np.where(np.abs(error) < MAX_LOSS, np.sign(error), 0.0) / scale
        slopes = np.tensordot(weights, moves), beta_rlm * np.tensordot(weights * self.joint_slope, loc - mean)
        self.loss_slope += np.array(slopes) @ direction / len(y)

    def note_scores(self, weights: np.ndarray, score_slope: np.ndarray) -> None:
        """log w = log w_before + score - log Σ, so its slope gains the score's, less its mean by the `weights`."""
        self.joint_slope += score_slope
        self.joint_slope -= (weights * self.joint_slope).sum()

    def descend(self, series: Any, rounds: float) -> None:
        """log β ← log β - rate × slope / √rounds, for each of the `series`' β that is not 0."""
        for name, slope in zip(("beta_p", "beta_rlm"), self.loss_slope, strict=True):
            series[name] = descended(series[name], slope, rounds)
        self.loss_slope[:] = 0.0
