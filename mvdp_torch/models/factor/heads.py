"""How y depends on the latent factors, for each task of `DPLatentFactor`."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution

from mvdp_torch.core.inputs import as_matrix
from mvdp_torch.core.labels import as_indicators, as_one_hot, check_several_classes
from mvdp_torch.core.linalg import cholesky, diagonal
from mvdp_torch.core.scaling import Standardizer
from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.models.base import NORMAL_DF
from mvdp_torch.models.factor.loadings import Loadings
from mvdp_torch.models.factor.scores import Potential, Scores, times
from mvdp_torch.posteriors import probit

# Rounds between a row's factors and its probit scores. Any number gives a valid bound.
SCORE_ITERATIONS = 4


class Moments(NamedTuple):
    """y, or its scores, given x in each component."""

    log_gates: Tensor  # (K, n)
    mean: Tensor  # (K, n, o)
    covariance: Tensor  # (K, 1 or n, o, o), from the factors and the noise
    leverage: Tensor  # (K, n), the loadings' uncertainty as a share of the noise variance

    @classmethod
    def of(cls, log_gates: Tensor, scores: Scores, outputs: Loadings) -> "Moments":
        terms, slopes = scores.terms, outputs.loc[:, None, 1:]
        covariance = slopes.mT @ scores.covariance @ slopes + torch.diag_embed(1 / outputs.precision)[:, None]
        spread = (scores.covariance * outputs.covariance[:, None, 1:, 1:]).sum((-2, -1))
        return cls(log_gates, terms @ outputs.loc, covariance, ((terms @ outputs.covariance) * terms).sum(-1) + spread)


class Head(ABC):
    unit_noise: bool

    @abstractmethod
    def check(self, y: Any, size: int, like: Tensor) -> Tensor:
        """The user's y as (n, size)."""

    def check_training(self, y: Tensor) -> None:  # noqa: B027
        """Refuse a y that nothing can be learned from."""

    def first_scores(self, y: Tensor) -> Tensor:
        """Real values (n, o) to start the fit from."""
        return y

    @abstractmethod
    def infer(self, of_x: Potential, outputs: Loadings, y: Tensor, variance_floor: Tensor) -> tuple[Scores, Tensor]:
        """The factors given x and y, and y or its expected scores (K or 1, n, o)."""

    @abstractmethod
    def summarise(self, moments: Moments) -> tuple[Tensor, ...]:
        """What `predictive` needs of a chunk of rows, with the rows first."""

    @abstractmethod
    def predictive(self, parts: list[Tensor], scaler: Standardizer, df: Tensor | None) -> Distribution:
        """From all the rows' summaries, and the noise's degrees of freedom (K,) if it is uncertain."""


class Regression(Head):
    unit_noise = False

    def check(self, y: Any, size: int, like: Tensor) -> Tensor:
        return as_matrix(y, "y", size, like)

    def infer(self, of_x: Potential, outputs: Loadings, y: Tensor, variance_floor: Tensor) -> tuple[Scores, Tensor]:
        return of_x.plus(Potential.of(outputs, y, None, variance_floor)).scores(), y[None]

    def summarise(self, moments: Moments) -> tuple[Tensor, ...]:
        tril = cholesky(moments.covariance).expand(-1, moments.mean.shape[1], -1, -1)
        return tuple(part.transpose(0, 1) for part in (moments.log_gates, moments.mean, tril, 1 + moments.leverage))

    def predictive(self, parts: list[Tensor], scaler: Standardizer, df: Tensor | None) -> Distribution:
        logits, loc, tril, inflation = parts
        tril = scaler.scale[:, None] * tril
        return StudentTMixture(logits, NORMAL_DF if df is None else df, scaler.restore(loc), tril, inflation, False)


class Probit(Head):
    unit_noise = True

    @abstractmethod
    def expectations(self, mean: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """log P(y) (K, n) and the expected scores (K, n, o), when they are normal about `mean`."""

    def first_scores(self, y: Tensor) -> Tensor:
        return 2 * y - 1

    def infer(self, of_x: Potential, outputs: Loadings, y: Tensor, variance_floor: Tensor) -> tuple[Scores, Tensor]:
        curvature = (outputs.loc @ outputs.loc.mT + y.shape[1] * outputs.covariance)[:, None]
        both = of_x._replace(curvature=of_x.curvature + curvature)
        with torch.no_grad():
            blank, slopes, mean = both.scores(), outputs.loc[:, 1:], of_x.scores().terms @ outputs.loc
            for iteration in range(SCORE_ITERATIONS):
                log_prob, expected = self.expectations(mean, y)
                if iteration + 1 < SCORE_ITERATIONS:
                    mean = blank.terms @ outputs.loc + times(blank.covariance, expected @ slopes.mT) @ slopes
        # With the scores' distribution fixed, their share of the bound is a Gaussian potential too.
        constant = log_prob + (mean * (mean / 2 - expected)).sum(-1)
        return both.plus(Potential(curvature * 0, expected @ outputs.loc.mT, constant)).scores(), expected

    @staticmethod
    def _std(moments: Moments) -> Tensor:
        return (diagonal(moments.covariance) + moments.leverage[..., None]).sqrt()


class MultiClass(Probit):
    def check(self, y: Any, size: int, like: Tensor) -> Tensor:
        return as_one_hot(y, size, like)

    def check_training(self, y: Tensor) -> None:
        check_several_classes(y)

    def expectations(self, mean: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return probit.argmax_expectations(mean, y)

    def summarise(self, moments: Moments) -> tuple[Tensor, ...]:
        # Only differences between scores matter. Independent scores with these variances give about the same ones,
        # and exactly the same for two classes.
        covariance, size = moments.covariance, moments.mean.shape[-1]
        centred = diagonal(covariance) - 2 * covariance.mean(-1) + covariance.mean((-2, -1))[..., None]
        std = (centred * size / (size - 1) + moments.leverage[..., None]).sqrt()
        return ((moments.log_gates[..., None] + probit.argmax_log_probs(moments.mean, std)).logsumexp(0),)

    def predictive(self, parts: list[Tensor], scaler: Standardizer, df: Tensor | None) -> Distribution:
        return Categorical(logits=parts[0], validate_args=False)


class MultiLabel(Probit):
    def check(self, y: Any, size: int, like: Tensor) -> Tensor:
        return as_indicators(y, size, like)

    def expectations(self, mean: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return probit.sign_expectations(mean, y)

    def summarise(self, moments: Moments) -> tuple[Tensor, ...]:
        margin, gates = moments.mean / self._std(moments), moments.log_gates[..., None]
        present, absent = ((gates + torch.special.log_ndtr(side)).logsumexp(0) for side in (margin, -margin))
        return (present - absent,)

    def predictive(self, parts: list[Tensor], scaler: Standardizer, df: Tensor | None) -> Distribution:
        return Bernoulli(logits=parts[0], validate_args=False)


HEADS: dict[str, Head] = {"regression": Regression(), "multiclass": MultiClass(), "multilabel": MultiLabel()}
