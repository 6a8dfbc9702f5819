"""Whether the rows fall into several regimes, each with a line of its own.

The model's experts work on the errors of its encoder, and on a warped scale, so nobody could read them. These are the
same kind of mixture on the raw terms. If lines alone describe the rows about as well as the model does, they are the
candidates. Otherwise the model's nonlinear part is subtracted first, and the candidates are the remaining modes. They
stand only if they predict left-out rows clearly better than one line with skewed noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mvdp_torch.core.inputs import Rows
from mvdp_torch.core.scaling import evenly_spread, rounding_variance
from mvdp_torch.distributions.student_t import log_density
from mvdp_torch.models.reading.merging import Line, merge, moments_of
from mvdp_torch.nn.growth import grow
from mvdp_torch.posteriors.experts import ExpertsPosterior

# Only the first SEARCHED_TERMS can define regimes.
SEARCHED_TERMS, MAX_EXPERTS, MAX_DEVIATIONS = 10, 6, 10.0
# Lines alone may fall short of the model's log likelihood by this much in all, and by this much a row.
SLACK, SLACK_PER_ROW = 10.0, 0.02
# The regimes must gain this many standard errors over one line.
CLEAR_GAIN = 2.0


class Candidates(NamedTuple):
    """A mixture of K lines for the `values` (n, o)."""

    shares: Tensor  # (n, K), given a row's value
    gates: Tensor  # (n, K), before it
    values: Tensor


def _fitted_line(terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The least squares fit (n, o) of y on `terms` (n, P), with `weight` (n, o)."""
    return terms @ Line.of(moments_of(terms, y, weight, terms[:, :1])[0]).loc.T


def _mixture(terms: Tensor, y: Tensor, weight: Tensor) -> tuple[Candidates, float]:
    """A mixture of lines in the first of the `terms` (n, P), and its log likelihood."""
    errors = (y - _fitted_line(terms, y, weight)).masked_fill(weight == 0, torch.nan)
    unit, inputs = errors.square().nanmean(0).sqrt().clamp_min(1e-9), terms[:, : 1 + SEARCHED_TERMS]
    posterior = ExpertsPosterior(MAX_EXPERTS, inputs.shape[1], y.shape[1], concentration=1.0, gate_only=0).to(y)
    x = pad(inputs.clamp(-MAX_DEVIATIONS, MAX_DEVIATIONS), (1, 0))
    rows = Rows(x[:, None], (errors / unit)[:, None], weight.amax(1))
    grow(posterior, rows, rows.count, search=True, thorough=True)
    shares = posterior.log_joints(rows).log_joint[:, 0].softmax(1)
    moments = moments_of(terms, y, weight, shares)
    lines, gates = Line.of(moments), posterior.gates.log_mean(x[:, 1:], shares.shape[1])
    misfit = (moments[..., 0, 0] * (lines.squares / lines.dof.clamp_min(1)).clamp_min(1e-12).log()).sum() / 2
    fit = float(rows.weighted((shares * gates - shares.xlogy(shares)).sum(1)).sum() - misfit)
    return Candidates(shares, gates.exp(), y), fit


def _left_out_errors(terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The errors (n, o) of least squares lines, each fitted without its row. A small ridge keeps them finite."""
    weighted = weight.T[..., None] * terms
    inverse = torch.linalg.inv(weighted.mT @ terms + 0.01 * torch.eye(terms.shape[1]).to(terms))
    influence = weighted @ inverse
    fitted = terms @ (y.T[:, None] @ influence)[:, 0].T
    return (y - fitted) / (1 - (influence * terms).sum(2).T)


def _mixture_scores(terms: Tensor, candidates: Candidates, weight: Tensor) -> Tensor:
    """The mixture's log density (n,) of each row, left out of the lines."""
    joints = []
    for share, gate in zip(candidates.shares.T, candidates.gates.T, strict=True):
        weights = weight * share[:, None]
        squares, count = _left_out_errors(terms, candidates.values, weights).square(), weights.sum(0).clamp_min(1)
        variance = ((weights * squares).sum(0) / count).clamp_min(1e-12)
        densities = log_density(squares / variance, count) - variance.log() / 2
        joints.append(gate.log() + (densities * (weight > 0)).sum(1))
    return torch.stack(joints).logsumexp(0)


def _skewed_scores(errors: Tensor, weight: Tensor) -> Tensor:
    """The log densities (n,) of `errors` under the two-piece Student-t (Fernández and Steel, 1998) that fits best."""
    below, df = torch.linspace(0.02, 0.98, 13).to(errors), errors.new_tensor([3, 8, 50])[:, None, None, None]
    gaps = errors - errors[weight > 0].quantile(below)[:, None]
    stretched = gaps / (2 * torch.where(gaps < 0, below[:, None], 1 - below[:, None]))
    scales = stretched.abs()[:, weight > 0].median(1, keepdim=True).values.clamp_min(1e-9)
    scales = scales * errors.new_tensor([1.1, 1.25, 1.4, 1.55, 1.7])[:, None, None]
    scores = (log_density((stretched / scales).square(), df) - scales.log()).flatten(0, 2)
    return scores[(scores @ weight).argmax()]


def _line_scores(terms: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The same (n,) for one target under one line with skewed noise, which may be in a logarithm of the target."""
    above, trials = (y - y[weight > 0].min()).clamp_min(0), []
    logs = [(above + gap).log() for gap in (0.03, 0.3, 1.5)]
    for values, log_slope in [(y, 0 * y), *((log, -log) for log in logs)]:
        errors = _left_out_errors(terms, values[:, None], weight[:, None])[:, 0]
        trials.append(_skewed_scores(errors, weight) + log_slope)
    return max(trials, key=lambda scores: float(scores @ weight)) * (weight > 0)


def find_regimes(terms: Tensor, y: Tensor, mean: Tensor, weight: Tensor) -> Candidates | None:
    """The regimes of y (n, o) on `terms` (n, P), if there are several. `mean` holds the model's held-back means."""
    nonlinear = mean - _fitted_line(terms, mean, weight)
    # Held-back predictions are noisy, so the nonlinear part is shrunk by its regression coefficient on the targets.
    factor = (weight * nonlinear * y).sum(0) / (weight * nonlinear.square()).sum(0).clamp_min(1e-12)
    # Rounded values are dithered, or each would become a regime.
    dither = (evenly_spread(torch.arange(len(y)).to(y))[:, None] - 0.5) * (12 * rounding_variance(y)).sqrt()
    (lines, fit), (modes, rival) = (
        _mixture(terms, values + dither, weight) for values in (y, y - nonlinear * factor.clamp(0, 1.5))
    )
    candidates = lines if lines.shares.shape[1] > 1 and fit > rival - SLACK - SLACK_PER_ROW * len(y) else modes
    if len(merge(moments_of(terms, candidates.values, weight, candidates.shares))) == 1:
        return None
    one_line = sum(_line_scores(terms, *column) for column in zip(candidates.values.T, weight.T, strict=True))
    gains = weight.amax(1) * (_mixture_scores(terms, candidates, weight) - one_line)
    is_clear = gains.mean() > CLEAR_GAIN * gains.std() / len(gains) ** 0.5
    return candidates._replace(values=candidates.values - dither) if is_clear else None
