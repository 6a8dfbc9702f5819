"""The prior that the components of a conjugate block share, set by the user or learned by empirical Bayes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from mvdp_torch.core.linalg import cholesky, diagonal, log_det, wishart_digamma
from mvdp_torch.errors import InputError
from mvdp_torch.posteriors.mniw import MNIW

DEFAULTS = {"loc": 0.0, "precision": 0.05, "variance": 0.1}
MIN_PRECISION = 1e-16
MAX_PRIOR_SHARE = 0.02


def as_settings(name: str, settings: Any) -> dict[str, Any]:
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"{name} must be a dict of settings, not {settings!r}.")
    return dict(settings or {})


class MNIWPrior(nn.Module):
    """M₀ (G, i, o), diagonal K₀ (G, i), P₀ (G, o, o) and ν₀ (G,), for G independent groups.

    `settings` may hold "loc", "precision", "variance" (E[Σ], as a number or its diagonal) and "df", in standardised
    units. What is set stays fixed; the rest is learned by `learn`.
    """

    loc: Tensor
    precision: Tensor
    scale: Tensor
    df: Tensor

    def __init__(self, groups: int, inputs: int, outputs: int, settings: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.settings = as_settings("A prior", settings)
        if unknown := set(self.settings) - {*DEFAULTS, "df"}:
            raise InputError(f"Unknown prior setting {sorted(unknown)[0]!r}; use loc, precision, variance or df.")
        shapes = {"loc": (inputs, outputs), "precision": (inputs,), "scale": (outputs, outputs), "df": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(groups, *shape, dtype=torch.float64))
        self.reset()

    def _setting(self, name: str, default: float, like: Tensor, above: float) -> Tensor:
        try:
            value = torch.as_tensor(self.settings.get(name, default), dtype=like.dtype, device=like.device)
            value = value.reshape(like.shape) if value.numel() == like.numel() else value.expand(like.shape)
        except (RuntimeError, TypeError, ValueError):
            shape = tuple(like.squeeze().shape)
            raise InputError(f"The prior's {name} must be a number or an array of shape {shape}.") from None
        if not (value.isfinite() & (value > above)).all():
            raise InputError(f"The prior's {name} must be finite and above {above:g}.")
        return value

    def reset(self) -> None:
        """Forget what was learned."""
        outputs = self.scale.shape[-1]
        self.loc.copy_(self._setting("loc", DEFAULTS["loc"], self.loc, -np.inf))
        self.precision.copy_(self._setting("precision", DEFAULTS["precision"], self.precision, 0))
        # Above outputs + 1, every predictive has a variance.
        self.df.copy_(self._setting("df", outputs + 2, self.df, outputs + 1))
        variance = self._setting("variance", DEFAULTS["variance"], diagonal(self.scale), 0)
        self.scale.copy_(torch.diag_embed(variance * (self.df - outputs - 1)[:, None]))

    def reach(self, distance: float) -> None:
        """Loosen a learned precision for components that lie `distance` from the origin; `learn` tightens it again."""
        if "precision" not in self.settings:
            self.precision.clamp_max_(DEFAULTS["precision"])
            self.precision[:, 0].clamp_max_(max(DEFAULTS["precision"] / distance**2, MIN_PRECISION))

    def distribution(self) -> MNIW:
        return MNIW.of(self.loc, torch.diag_embed(self.precision.sqrt()), cholesky(self.scale), self.df)

    @property
    def gram(self) -> Tensor:
        """That of `distribution`, without factorising it."""
        inputs, cross = self.precision.shape[1], self.precision[..., None] * self.loc
        gram = torch.diag_embed(pad(self.precision, (0, self.scale.shape[1])))
        gram[:, :inputs, inputs:], gram[:, inputs:] = cross, torch.cat([cross.mT, self.scale + self.loc.mT @ cross], 2)
        return gram

    @torch.no_grad()
    def learn(self, posterior: MNIW, num_rows: float, scarce: bool = False) -> None:
        """Raise the ELBO over the free settings, given the components' posteriors, of batch shape (K, G).

        The prior may never weigh more than a share of the `num_rows` that it was learned from: with few components it
        would otherwise collapse onto them, erase the model's uncertainty and block every split. With `scarce` rows
        the slopes share one precision, the variance is one number that can only rise, and loc and df stay as they
        are: more freedom would fit the rows exactly.
        """
        inputs, outputs = posterior.inputs, posterior.outputs
        whitening = posterior.whitening()
        noise_root = whitening[..., inputs:, inputs:] * posterior.df.sqrt()[..., None, None]
        noise_precision = noise_root.mT @ noise_root
        mean_precision = noise_precision.mean(0)
        precision_tril = cholesky(mean_precision)
        loc = posterior.loc
        # With scarce rows loc stays fixed, so a high precision is plain shrinkage. More inputs need more of it.
        max_weight = max(num_rows * MAX_PRIOR_SHARE, scarce * (inputs - 1))
        if "loc" not in self.settings and not scarce:
            self.loc.copy_(torch.cholesky_solve((loc @ noise_precision).mean(0).mT, precision_tril).mT)
        if "precision" not in self.settings:
            spread = ((loc - self.loc) @ noise_root.mT).square().sum(-1).mean(0) / outputs
            spread += whitening[..., :inputs, :inputs].square().sum(-2).mean(0)
            if scarce:
                spread[:, 1:] = spread[:, 1:].mean(1, keepdim=True)
            self.precision.copy_(spread.reciprocal().clamp(MIN_PRECISION, max(max_weight, DEFAULTS["precision"])))
        if "variance" in self.settings:
            return
        if scarce:
            least = DEFAULTS["variance"] * (self.df - outputs - 1)
            level = torch.maximum(self.df / diagonal(mean_precision).mean(-1), least)
            self.scale.copy_(torch.diag_embed(level[:, None].expand(-1, outputs)))
            return
        if "df" not in self.settings:
            expected_log_det = wishart_digamma(posterior.df, outputs) - log_det(posterior.scale_tril)
            gaps = expected_log_det.mean(0) - log_det(precision_tril)
            self.df.copy_(gaps.new_tensor([_best_df(gap, outputs, max_weight) for gap in gaps.tolist()]))
        self.scale.copy_(torch.cholesky_inverse(precision_tril) * self.df[:, None, None])


def _best_df(gap: float, size: int, max_weight: float) -> float:
    """The Wishart's maximum-likelihood df, where `gap` is mean E log|Σ⁻¹/2| - log|mean E Σ⁻¹|."""

    def derivative(df: float) -> float:
        return float(gap + size * np.log(df) - scipy.special.digamma((df - np.arange(size)) / 2).sum())

    low, high = size + 2.0, size + 2.0 + max_weight
    if derivative(low) <= 0:
        return low
    return high if derivative(high) >= 0 else float(scipy.optimize.brentq(derivative, low, high))
