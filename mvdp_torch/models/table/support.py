"""Choosing each target's support and warp, and taking observed targets to the latent scale."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.special import log_ndtr

from mvdp_torch.distributions.warp import Warp
from mvdp_torch.errors import InputError
from mvdp_torch.models.table.likelihood import FAR_BOUND
from mvdp_torch.posteriors.imputation import hazard

DESCRIPTIONS = {
    "real": "any real number",
    "positive": "above 0",
    "nonnegative": "0 or more",
    "count": "a whole number, 0 or more",
    "unit": "from 0 to 1",
}
# No support is guessed from fewer rows, which could all lie within a bound by chance.
MIN_ROWS = 20
# Whole numbers with a higher median are amounts, such as prices, whose rounding does not matter.
MAX_COUNT_MEDIAN = 1000
# For the regression by which warps are compared: its penalty, and its steps of EM if targets are censored.
RIDGE, CENSORED_STEPS = 10.0, 40
# A stronger bend is preferred only if it gains this much log likelihood a row.
MIN_GAIN = 0.01
# Censored rows say little about the bend. With them, a stronger one is preferred unless it loses this much log
# likelihood in total.
MAX_TOTAL_LOSS = 4.0
# In standard deviations of y: how far beyond a bound its mass is put.
MASS_DISTANCE = 0.5
# The greatest value is a cap if the target has CAP_LEVELS distinct values, and that one has CAP_SHARE of the rows,
# CAP_COPIES copies, and CAP_RATIO times the mean copies of the next three.
CAP_LEVELS, CAP_SHARE, CAP_COPIES, CAP_RATIO = 8, 0.01, 5, 3.0

# A name, or the bounds (low, high).
Support = str | tuple[float, float]


def _is_pair(support: Any) -> bool:
    is_listed = isinstance(support, Sequence) and not isinstance(support, str) and len(support) == 2
    return is_listed and all(end is None or isinstance(end, Real) for end in support)


def _checked(support: Any) -> Support:
    if isinstance(support, str) and support in ("auto", *DESCRIPTIONS):
        return support
    if not _is_pair(support):
        raise InputError(
            f"support must be auto, {', '.join(DESCRIPTIONS)}, bounds such as (0, 100), or a list of them; "
            f"not {support!r}."
        )
    low, high = (side * math.inf if end is None else float(end) for side, end in zip((-1, 1), support, strict=True))
    if not low < high:
        raise InputError(f"support has the bounds {low:g} and {high:g}; give the lower one first.")
    return "real" if (low, high) == (-math.inf, math.inf) else (low, high)


def check_supports(support: Any, size: int) -> list[Support]:
    """One entry a target."""
    is_list = isinstance(support, Sequence) and not isinstance(support, str) and not _is_pair(support)
    supports = list(map(_checked, support if is_list else [support] * size))
    if len(supports) != size:
        raise InputError(f"support lists {len(supports)} entries for {size} target(s); give one, or one a target.")
    return supports


def describe(support: Support) -> str:
    if isinstance(support, str):
        return DESCRIPTIONS[support]
    low, high = support
    if low == -math.inf:
        return f"at most {high:g}"
    return f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"


def _are_counts(y: Tensor) -> bool:
    whole = (y == y.round()).all() and y.median().abs() <= MAX_COUNT_MEDIAN and y.abs().max() < 2**53
    # Multiples of 5 or 10 are rounded amounts.
    return bool(whole) and math.gcd(*y.unique()[:1000].long().tolist()) == 1


def is_whole(support: Support, totals: Tensor) -> bool:
    """Whether `totals` (n,) over an exposure, which may hold NaN, are counts."""
    if support not in ("auto", "count", "nonnegative", "positive"):
        raise InputError(
            f"A total over an exposure is a count or an amount, so it cannot have the support {support!r}."
        )
    known = totals[~totals.isnan()]
    return support == "count" or (support == "auto" and _are_counts(known))


def _cap(y: Tensor) -> float | None:
    """The greatest of the values (n,), if they pile up there."""
    values, copies = y.unique(return_counts=True)
    least = max(CAP_COPIES, CAP_SHARE * len(y), CAP_RATIO * float(copies[-4:-1].double().mean().nan_to_num(0.0)))
    return float(values[-1]) if len(values) >= CAP_LEVELS and copies[-1] >= least else None


def guess_support(y: Tensor) -> str:
    """The narrowest support that the values (n,) make plausible."""
    least, most = float(y.min()), float(y.max())
    if least < 0 or least == most:
        return "real"
    if 0.5 <= most <= 1:
        return "unit"
    return "count" if _are_counts(y) else "positive" if least > 0 else "nonnegative"


def _widths(distances: Tensor) -> tuple[float, list[float]]:
    """The 10% quantile of the values' `distances` (n,) from a bound, and the values of `softness` to try."""
    distances = distances[distances > 0] if (distances > 0).any() else distances.new_tensor([0.5])
    tenth, median, ninth, most = (
        float(distances.kthvalue(math.ceil(len(distances) * share)).values) for share in (0.1, 0.5, 0.9, 1)
    )
    return tenth, sorted({tenth / 8, tenth / 2, median / 2, median, ninth, min(most / 2, 4 * ninth)})


def _between(least: float, greatest: float, y: Tensor, strict: bool) -> list[Warp]:
    """The candidate warps for numeric bounds. A bound that no value reaches is approached softly, and has no mass."""
    at_least, at_greatest = bool((y == least).any()), bool((y == greatest).any())
    kind, low, high = "bounded", least, math.inf if at_greatest else greatest
    if least % 1 == 0 and (greatest == math.inf or greatest % 1 == 0) and _are_counts(y):
        kind, low, high = "count", least - 1, math.inf
    if least == -math.inf or (at_least and strict and greatest < math.inf):
        low, widths = -math.inf, [1.0] if high == math.inf else _widths(greatest - y)[1]
    else:
        tenth, widths = _widths(y - least)
        low = low if kind == "count" else least - tenth * at_least
    return [Warp(kind, low, high, softness, strict, least, greatest) for softness in widths]


def _candidates(support: Support, y: Tensor, strict: bool) -> list[Warp]:
    """The warps to try for the values y (n,), from the weakest bend to the strongest."""
    if not isinstance(support, str):
        return _between(*support, y, strict)
    if support == "unit":
        margin = 0.05
        low, high = -margin * bool((y == 0).any()), 1 + margin * bool((y == 1).any())
        return [Warp(support, low, high, softness, strict) for softness in (0.02, 0.1, 0.3)]
    tenth, widths = _widths(y)
    low = {"positive": 0.0, "nonnegative": -tenth, "count": -1.0}[support]
    return [Warp(support, low, math.inf, softness, strict) for softness in widths]


def choose_warps(supports: list[Support], y: Tensor, censored: Tensor, features: Tensor) -> list[Warp]:
    """For each column of y (n, o), the warp under which its first m values are most linear in `features` (F, m)."""
    warps, size = [], features.shape[1]
    for support, column, cut in zip(supports, y.T, censored.T, strict=True):
        values, strict = column[~column.isnan()], support != "auto"
        if not strict:
            support = guess_support(values) if len(values) >= MIN_ROWS else "real"
            # Censored values pile up where a study ends. That is no cap, since the true values go on.
            if cut.any():
                if support == "unit":
                    support = "positive" if values.min() > 0 else "nonnegative"
            elif support != "unit" and len(values) >= MIN_ROWS and (cap := _cap(values)) is not None:
                support = -math.inf if support == "real" else 0.0, cap
        if support == "real" or not len(values):
            warps.append(Warp())
            continue
        candidates, used = _candidates(support, values, strict), ~column[:size].isnan()
        last, sampled = candidates[-1], column[:size][used]
        if cut.any() and last.high == math.inf:
            candidates += [last._replace(softness=reach * float(values.max() - last.low)) for reach in (1, 4, 32)]
        floor, cap = last.cuts
        sides = (cut[:size][used] | (sampled >= cap)).to(y) - (sampled <= floor).to(y)
        warps.append(_likeliest(candidates, sampled, sides, features[:, used], bool(cut.any())))
    return warps


def check_named_supports(supports: list[Support], names: list[str], y: Tensor) -> None:
    """Refuse targets y (n, o) that lie outside a support that the user named."""
    for support, name, column in zip(supports, names, y.T, strict=False):
        if support in ("auto", "real") or not len(values := column[~column.isnan()]):
            continue
        if len(outside := values[~_candidates(support, values, True)[0].contains(values)]):
            raise InputError(
                f"{name} has the value {float(outside[0]):g}, but its support is {support!r} "
                f"({describe(support)}); correct the value, or choose another support."
            )


def _misfit(z: Tensor, sides: Tensor, whitened: Tensor) -> Tensor:
    """The mean negative log likelihood of a ridge regression's leave-one-out errors of z (n,), up to a constant.

    The errors are taken as Laplace. If some values are censored (`sides` of 1 or -1) they are taken as normal, and
    the censored ones are imputed by EM.
    """
    kept, censored = 1 - whitened.square().sum(0), sides != 0

    def errors_of(values: Tensor) -> Tensor:
        return ((centred := values - values.mean()) - whitened.T @ (whitened @ centred)) / kept

    errors, filled = errors_of(z), z
    if not censored.any():
        return errors.abs().mean().log()
    scale = errors.square().mean().sqrt()
    for _ in range(CENSORED_STEPS):
        mean = filled - errors
        beyond = hazard(cut := (sides * (z - mean) / scale).clamp(-FAR_BOUND, FAR_BOUND))
        filled = (mean + sides * scale * beyond).where(censored, z)
        errors = errors_of(filled)
        scale = (errors.square() + censored * scale.square() * (1 - beyond * (beyond - cut))).mean().sqrt()
    cut = (z - filled + errors) / scale
    return (cut.square() / 2 + scale.log()).where(~censored, -log_ndtr(-sides * cut)).mean()


def _likeliest(candidates: list[Warp], y: Tensor, sides: Tensor, features: Tensor, censored_rows: bool) -> Warp:
    censored = sides != 0
    if len(y) < MIN_ROWS:
        return candidates[0]
    gram = features @ features.T + RIDGE * torch.eye(len(features)).to(features)
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), features, upper=False)
    best, best_score = candidates[0], -math.inf
    for warp in candidates:
        if censored_rows and warp.support == "count":
            # A count stands for an interval, and a censored one for all above that interval's start.
            low, high = warp.unbend(y - 0.5), warp.unbend(y + 0.5)
            z, log_jacobian = low.where(censored, (low + high) / 2), (high - low).log()
        else:
            # A value on the limit of the warp would map to infinity, so it is moved just inside.
            inside = y.masked_fill(y <= warp.low, warp.low + warp.softness / 100)
            z, log_jacobian = warp.unbend(inside), warp.log_derivative(inside)
        score = float((log_jacobian * ~censored).mean() - _misfit(z, sides, whitened))
        if score > best_score + (-MAX_TOTAL_LOSS / len(y) if censored_rows else MIN_GAIN):
            best, best_score = warp, max(score, best_score)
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
