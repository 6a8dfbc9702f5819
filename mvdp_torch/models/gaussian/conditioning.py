"""What a mixture's Student-t components say about a row's missing cells, given its other cells."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mvdp_torch.core.linalg import log_det
from mvdp_torch.models.gaussian.gaps import Gaps, group_gaps
from mvdp_torch.posteriors.mniw import MNIW


class Conditional(NamedTuple):
    """For K components and n rows that each lack m of d cells, in standardised units."""

    gaps: Gaps
    log_density: Tensor  # (K, n), of the observed cells
    filled: Tensor  # (K, n, d), the rows with conditional means in their gaps
    covariance: Tensor  # (K, n, m, m), of the missing cells
    df: Tensor  # (K, n, m), of each missing cell's Student-t


def _log_density(squares: Tensor, df: Tensor, size: int, log_volume: Tensor) -> Tensor:
    """A Student-t in `size` dimensions, given the squared distance under df · scale and that matrix's log det."""
    constant = ((df + size) / 2).lgamma() - (df / 2).lgamma() - size / 2 * math.log(math.pi)
    return constant - log_volume / 2 - (df + size) / 2 * squares.log1p()


def map_conditionals(density: MNIW, x: Tensor, read: Callable[[Conditional], tuple[Tensor, ...]]) -> list[Tensor]:
    """What `read` makes (K, n, ...) of the predictive of `density` (K, G) given x (n, d), as (n, K, ...)."""
    missing, (components, groups), width = x.isnan(), density.df.shape, x.shape[1]
    x, loc, df = x.masked_fill(missing, 0.0), density.loc.reshape(components, 1, width), density.predictive_df
    inflation = 1 + density.precision_tril[..., 0, 0] ** -2
    whitening = density.whitening()[..., 1:, 1:] / inflation.sqrt()[..., None, None]
    log_volume = log_det(density.scale_tril) + density.outputs * inflation.log()
    precision = whitening.mT @ whitening

    def joint(gaps: Gaps, residual: Tensor) -> Conditional:
        step, inverse, log_precision = gaps.minimize(precision[:, 0], gaps.pick(residual @ precision[:, 0]))
        residual, seen = residual + gaps.place(step, width), width - step.shape[-1]
        squares = (residual @ whitening[:, 0].mT).square().sum(-1)
        covariance = inverse[:, gaps.pattern_of] * ((1 + squares) / (df + seen - 2))[..., None, None]
        log_density = _log_density(squares, df, seen, log_volume + log_precision)
        return Conditional(gaps, log_density, loc + residual, covariance, (df + seen)[..., None].expand_as(step))

    def independent(gaps: Gaps, residual: Tensor) -> Conditional:
        cells = _log_density(residual.square() * precision.view_as(loc), df[:, None], 1, log_volume[:, None])
        variances = (1 / (precision.view_as(df) * (df - 2)))[:, gaps.columns]
        log_density = cells.masked_fill(missing[gaps.rows], 0.0).sum(-1)
        return Conditional(gaps, log_density, loc + residual, torch.diag_embed(variances), df[:, gaps.columns])

    condition, all_gaps = joint if groups == 1 else independent, group_gaps(missing, components)
    if not all_gaps:
        nothing = missing.nonzero()[:, 0]
        all_gaps = [Gaps(nothing, torch.arange(width, device=x.device)[None], nothing)]
    by_pattern = [read(condition(gaps, (x[gaps.rows] - loc).masked_fill(missing[gaps.rows], 0.0))) for gaps in all_gaps]
    order = torch.cat([gaps.rows for gaps in all_gaps]).argsort()
    return [torch.cat(parts, 1).transpose(0, 1)[order] for parts in zip(*by_pattern, strict=True)]
