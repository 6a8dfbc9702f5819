"""Choosing each target's support and warp, and taking observed targets to the latent scale."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mvdp_torch.distributions.warp import SUPPORTS, Warp
from mvdp_torch.errors import InputError

DESCRIPTIONS = {
    "real": "any real number",
    "positive": "above 0",
    "nonnegative": "0 or more",
    "count": "a whole number, 0 or more",
    "unit": "from 0 to 1",
}
# Fewer rows may lie within a bound by chance.
MIN_ROWS = 20
# Whole numbers with a higher median are amounts, such as prices, whose rounding does not matter.
MAX_COUNT_MEDIAN = 1000
RIDGE = 10.0
# The gain in log likelihood a row for which a stronger bend is preferred.
LEAST_GAIN = 0.01
# In standard deviations of y: how far beyond a bound its mass is put.
MASS_DISTANCE = 0.5


def check_supports(support: str | Sequence[str], size: int) -> list[str]:
    """One name a target."""
    names = list(support) if isinstance(support, Sequence) and not isinstance(support, str) else [support] * size
    if unknown := [name for name in names if not isinstance(name, str) or name not in ("auto", *SUPPORTS)]:
        raise InputError(f"support must be auto, {', '.join(SUPPORTS)}, or a list of them; not {unknown[0]!r}.")
    if len(names) != size:
        raise InputError(f"support lists {len(names)} entries for {size} target(s); give one, or one a target.")
    return names


def guess_support(y: Tensor) -> str:
    """The narrowest support that the values (n,) make plausible."""
    least, most = float(y.min()), float(y.max())
    if least < 0 or least == most:
        return "real"
    if 0.5 <= most <= 1:
        return "unit"
    whole = (y == y.round()).all() and y.median() <= MAX_COUNT_MEDIAN and most < 2**53
    # Multiples of 5 or 10 are rounded amounts.
    if whole and math.gcd(*y.unique()[:1000].long().tolist()) == 1:
        return "count"
    return "positive" if least > 0 else "nonnegative"


def _candidates(support: str, y: Tensor, strict: bool) -> list[Warp]:
    """From the weakest bend to the strongest."""
    inside = y[(y > 0) & (y < (1 if support == "unit" else math.inf))]
    inside = inside if len(inside) else y.new_tensor([0.5])
    tenth, median, most = (float(inside.kthvalue(math.ceil(len(inside) * share)).values) for share in (0.1, 0.5, 1))
    if support == "unit":
        margin = 0.05
        low, high = -margin * bool((y == 0).any()), 1 + margin * bool((y == 1).any())
        return [Warp(support, low, high, softness, strict) for softness in (0.02, 0.1, 0.3)]
    low = {"positive": 0.0, "nonnegative": -tenth, "count": -1.0}[support]
    ninth = float(inside.kthvalue(math.ceil(len(inside) * 0.9)).values)
    widths = sorted({tenth / 8, tenth / 2, median / 2, median, ninth, min(most / 2, 4 * ninth)})
    return [Warp(support, low, math.inf, softness, strict) for softness in widths]


def choose_warps(supports: list[str], y: Tensor, sample: Tensor, features: Tensor) -> list[Warp]:
    """For each column of y (n, o), the warp under which its `sample` (m, o) is most linear in `features` (F, m)."""
    warps = []
    for support, column, sampled in zip(supports, y.T, sample.T, strict=True):
        values, strict = column[~column.isnan()], support != "auto"
        if not strict:
            support = guess_support(values) if len(values) >= MIN_ROWS else "real"
        if support == "real" or not len(values):
            warps.append(Warp())
            continue
        candidates = _candidates(support, values, strict)
        warps.append(_likeliest(candidates, sampled[~sampled.isnan()], features[:, ~sampled.isnan()]))
    return warps


def check_named_supports(supports: list[str], names: list[str], y: Tensor) -> None:
    """Refuse targets y (n, o) that lie outside a support that the user named."""
    for support, name, column in zip(supports, names, y.T, strict=False):
        if support in ("auto", "real") or not len(values := column[~column.isnan()]):
            continue
        if len(outside := values[~_candidates(support, values, True)[0].contains(values)]):
            raise InputError(
                f"{name} has the value {float(outside[0]):g}, but its support is {support!r} "
                f"({DESCRIPTIONS[support]}); correct the value, or choose another support."
            )


def _likeliest(candidates: list[Warp], y: Tensor, features: Tensor) -> Warp:
    """By the Laplace likelihood of a ridge regression's leave-one-out errors."""
    if len(y) < MIN_ROWS:
        return candidates[0]
    gram = features @ features.T + RIDGE * torch.eye(len(features)).to(features)
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), features, upper=False)
    leverage, best, best_score = whitened.square().sum(0), candidates[0], -math.inf
    for warp in candidates:
        z = warp.unbend(y)
        z = z - z.mean()
        errors = (z - whitened.T @ (whitened @ z)) / (1 - leverage)
        if (score := float(warp.log_slope(y).mean() - errors.abs().mean().log())) > best_score + LEAST_GAIN:
            best, best_score = warp, score
    return best


def latent_interval(warp: Warp, y: Tensor, spread: float) -> tuple[Tensor, Tensor]:
    """The centres and half-widths (n,) of the latent values that give y, whose standard deviation is `spread`.

    A value outside the support is taken as if it were at its edge.
    """
    if warp.support == "real":
        return y, torch.zeros_like(y)
    least, most = warp.bounds
    y = y.clamp(least, most)
    y = y.masked_fill(y <= warp.low, warp.low + warp.softness / 100).masked_fill(
        y >= warp.high, warp.high - warp.softness / 100
    )
    if warp.support == "count":
        low, high = warp.unbend(y - 0.5), warp.unbend(y + 0.5)
        return (low + high) / 2, (high - low) / 2
    beyond = (y == most).to(y) * (warp.high > most) - (y == least).to(y) * (warp.low < least)
    return warp.unbend(y) + beyond * MASS_DISTANCE * spread, beyond.abs() * MASS_DISTANCE * spread / 2
