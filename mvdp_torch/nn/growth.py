"""Choosing the number of experts: start with one, and split one at a time for as long as the ELBO rises.

A split is tried only where an expert's errors show a pattern that it could explain, so normal errors cost no search.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from mvdp_torch.core.inputs import Rows
from mvdp_torch.optim.em import run_em
from mvdp_torch.posteriors.experts import ExpertsPosterior
from mvdp_torch.posteriors.imputation import Imputed

MAX_ROWS = 2500
GATE_STEPS, TRIAL_STEPS, POLISH_STEPS = 8, 8, 40
# In nats a row. A split must gain this, plus the log of the number of rows. EM stops at a quarter of it.
MIN_GAIN = 1e-3
# A split is tried only if its test statistic, on the scale of a χ², is above this.
MIN_STATISTIC = 9.0
# The errors beyond this many standard deviations seed an expert for the tails.
TAIL = 1.5
MIN_ROWS = 6


def _polish(posterior: ExpertsPosterior, rows: Rows, steps: int) -> float:
    """Run up to `steps` of EM, and return the ELBO."""
    e_step, tolerance = partial(posterior.statistics, rows), MIN_GAIN * rows.count / 4
    return run_em(posterior, e_step, steps, tolerance=tolerance, learn_prior=posterior.learn_prior)[1][-1]


def _restart(posterior: ExpertsPosterior, rows: Rows, shares: Tensor, slopes: bool) -> None:
    """Reset the prior, and fit the posterior to the weighted responsibilities `shares` (n J, K)."""
    joints, size = posterior.log_joints(rows), shares.shape[1]
    if (gaps := joints.gaps) is not None:
        gaps = Imputed(gaps.rows, *(part[:, :1].repeat_interleave(size, 1) for part in gaps[1:]))
    # The curvature of the gates' bound is 1/4 where they are undecided, which is its maximum.
    joints = joints._replace(curvature=shares.new_full((1, size - 1), 0.25), gaps=gaps)
    posterior.reset_prior(slopes)
    posterior.update(posterior.statistics_of(joints, shares))
    gates, inputs = posterior.gates, joints.values[:, : -posterior.experts.outputs]
    # The gates converge slowly. Left soft, they would undo the split before the experts had adapted to it.
    for _ in range(GATE_STEPS * (size > 1)):
        gates.step(gates.statistics(inputs, shares, gates.expected_log(inputs, size)[1]))


def _best_input(features: Tensor, values: Tensor, weight: Tensor) -> tuple[int, float]:
    """The feature (n, U) that is most correlated with `values` (n,), and the score test's statistic."""
    features, values = (part - weight @ part / weight.sum() for part in (features, values))
    squares = ((weight * values) @ features).square() / (weight @ features.square() + 1e-9)
    return int(squares.argmax()), float(squares.max() * weight.sum() / (weight @ values.square() + 1e-9))


def _variance_cut(inputs: Tensor, errors: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """The split of one input that best separates small errors from large: the rows (n,) below it, and its χ²."""
    ordered, order = inputs.sort(0)
    counts, squares = weight[order].cumsum(0), (weight * (errors.square() + 1e-3))[order].cumsum(0)

    def misfit(count: Tensor, total: Tensor) -> Tensor:
        return count * (total / count).log()

    gain = (
        misfit(counts[-1], squares[-1]) - misfit(counts, squares) - misfit(counts[-1] - counts, squares[-1] - squares)
    )
    allowed = (counts > MIN_ROWS) & (counts < counts[-1] - MIN_ROWS) & (ordered < ordered.roll(-1, 0))
    gain = gain.where(allowed, 0.0)
    row, column = divmod(int(gain.argmax()), inputs.shape[1])
    return inputs[:, column] <= ordered[row, column], float(gain[row, column])


def _proposals(posterior: ExpertsPosterior, rows: Rows, may_split: bool, thorough: bool) -> Iterator[Tensor]:
    """Responsibilities to try as starts. Each split moves rows from the least normal expert to a new one."""
    joints, size = posterior.log_joints(rows), posterior.experts.outputs
    shares, inputs = posterior.assign(rows, joints)[0], joints.values[:, :-size]
    value = posterior.experts.distribution(shares.shape[1])
    errors = joints.values @ value.whitening()[:, 0, -size:].mT * value.df[..., None].sqrt()
    weights, counts = shares.T[..., None], shares.sum(0).clamp_min(1e-12)[:, None]
    errors = errors / ((weights * errors.square()).sum(1) / counts + 1e-12).sqrt()[:, None]
    skew, kurtosis = ((weights * errors**power).sum(1) / counts for power in (3, 4))
    # The two terms of the test of Jarque and Bera (1980).
    skewed, tailed = counts * skew.square() / 6, counts * (kurtosis - 3).square() / 24
    expert, target = divmod(int((skewed + tailed).argmax()), size)
    share, error = shares[:, expert], errors[expert, :, target]
    if not posterior.has_slopes and _best_input(inputs[:, posterior.free], error, share)[1] > MIN_STATISTIC:
        yield shares
    centred, flat = inputs - share @ inputs / counts[expert], bool(kurtosis[expert, target] < 3)
    # Two lines that cross leave errors that grow with the distance from the crossing.
    crossing, crossed = _best_input(centred.abs(), error.abs(), share)
    below, cut = _variance_cut(inputs, error, share)
    splits = [
        (error.abs() > TAIL, 0.0 if flat else 2 * tailed[expert, target]),
        (error * skew[expert, target].sign() > 0.3, 2 * (skewed + flat * tailed)[expert, target]),
        (error * centred[:, crossing] > 0, crossed),
        (below, cut / 1.5),
    ]
    if thorough:
        # A line that bends leaves errors that follow the distance from the bend.
        bend, bent = _best_input(centred.abs(), error, share)
        splits += [(centred[:, bend] > 0, bent), (error > 0, 2 * (flat * tailed)[expert, target])]
    for moved, statistic in splits:
        if may_split and statistic > MIN_STATISTIC:
            split = torch.cat([shares, (share * moved)[:, None]], 1)
            split[:, expert] *= ~moved
            yield split[:, split.sum(0).argsort(descending=True, stable=True)]


def grow(posterior: ExpertsPosterior, rows: Rows, num_rows: float, search: bool, thorough: bool = False) -> float:
    """Fit the `posterior` afresh to `rows` that stand for `num_rows`, and return the ELBO.

    Experts are added only with `search`. `thorough` also tries splits at kinks in the mean, for rows whose
    nonlinearity no backbone has removed.
    """
    searched = rows.take(slice(MAX_ROWS))
    for parameter in posterior.parameters():
        parameter.zero_()
    posterior.resize(1)
    _restart(posterior, searched, posterior.assign(searched, posterior.log_joints(searched))[0], slopes=False)
    best = _polish(posterior, searched, TRIAL_STEPS if search else 1)
    least_gain = MIN_GAIN * searched.count + math.log(1 + searched.count)
    while search and (starts := list(_proposals(posterior, searched, posterior.size < posterior.capacity, thorough))):
        kept, trials = copy.deepcopy(posterior.state_dict()), []
        for shares in starts:
            _restart(posterior, searched, shares, slopes=True)
            trials.append((_polish(posterior, searched, TRIAL_STEPS), copy.deepcopy(posterior.state_dict())))
        posterior.load_state_dict(max(trials, key=lambda trial: trial[0])[1])
        if (bound := _polish(posterior, searched, POLISH_STEPS)) < best + least_gain:
            posterior.load_state_dict(kept)
            break
        best = bound
    statistics = posterior.statistics(rows) * (num_rows / rows.count)
    posterior.update(statistics)
    return float(posterior.elbo(posterior.statistics(rows) * (num_rows / rows.count)))
