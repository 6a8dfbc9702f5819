"""Integrating missing and censored targets out of normal experts."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from mvdp_torch.core.linalg import LOG_2PI, diagonal


class Imputed(NamedTuple):
    """Each expert's normal posterior over the missing and the censored targets of g rows."""

    rows: Tensor  # (g,)
    values: Tensor  # (g, K, U + o), completed
    covariance: Tensor  # (g, K, o, o), 0 where a target is known


def hazard(cut: Tensor) -> Tensor:
    """φ(cut) / (1 - Φ(cut)): the inverse Mills ratio, which is the mean of a standard normal above `cut`."""
    return (-(cut.square() + LOG_2PI) / 2 - log_ndtr(-cut)).exp()


def fill_gaps(values: Tensor, missing: Tensor, sides: Tensor, form: Tensor) -> tuple[Imputed, Tensor]:
    """Impute the targets (n, o) in `values` that are `missing` or censored; also return the log joints' gain (g, K).

    A censored target is first taken as missing, and its normal is then cut at the bound. With several in a row, that is
    the approximation of Mendell and Elston (1974).
    """
    missing = missing | (sides != 0)
    index, size = missing.any(1).nonzero()[:, 0], missing.shape[1]
    mask = missing[index, None].to(values)
    pairs = mask[..., None] * mask[..., None, :]
    tril = torch.linalg.cholesky(-2 * form[:, -size:, -size:] * pairs + torch.diag_embed(1 - mask))
    pull = 2 * (form[:, -size:] @ values[index].T).permute(2, 0, 1) * mask
    covariance = torch.cholesky_inverse(tril) * pairs
    mean = (covariance @ pull[..., None])[..., 0]
    gain = ((mean * pull).sum(2) + mask.sum(2) * LOG_2PI) / 2 - diagonal(tril).log().sum(2)
    for target in sides.any(0).nonzero()[:, 0]:
        side, scale = sides[index, target, None], covariance[..., target, target].clamp_min(1e-30).sqrt()
        bound = (-side * mean[..., target] / scale).clamp(-1e3, 1e3)
        column, shift = covariance[..., target] * (side / scale)[..., None], hazard(bound)
        mean, gain = mean + column * shift[..., None], gain + log_ndtr(-bound) * side.abs()
        lost = (shift * (shift - bound)).clamp(0, 1)[..., None, None]
        covariance = covariance - lost * column[..., None] * column[..., None, :]
    return Imputed(index, values[index, None] + pad(mean, (values.shape[1] - size, 0)), covariance), gain
