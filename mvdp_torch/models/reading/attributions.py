"""Sharing a prediction out among the columns by their Shapley values, against rows like the training rows.

Each of a few background rows is turned into the row to explain, column by column in a random order, and then in the
reverse order. For that background row the pair is exact up to interactions of two columns (Mitchell et al., 2022).
"""

import torch
from torch import Tensor

from mvdp_torch.models.reading.reader import Reader

# The BACKGROUND rows are chosen to stand for this many CANDIDATES.
BACKGROUND, CANDIDATES, CHUNK_ROWS = 128, 2000, 1024
# A row costs about STEPS predictions, or more if the columns would leave it fewer than MIN_PAIRS of orders.
STEPS, MIN_PAIRS, MAX_PAIRS = 256, 4, 32


def _representatives(rows: Tensor, count: int) -> Tensor:
    """`count` of the `rows` (n, d) whose columns have nearly the same means and quartiles as all of them."""
    values = rows.double().where(~rows.isnan(), rows.double().nanmean(0)).nan_to_num(0.0)
    quartiles = values.quantile(values.new_tensor([0.25, 0.5, 0.75]), 0)
    features = torch.cat([values, *(values > quartiles[:, None]), rows.isnan()], 1)
    features = (features - features.mean(0)) / features.std(0, correction=0).clamp_min(1e-12)
    features[:, : rows.shape[1]] *= 2
    chosen, squares = list(range(min(count, len(rows)))), features.square().sum(1)
    for place in list(range(len(chosen))) * 3:
        others = features[chosen].sum(0) - features[chosen[place]]
        chosen[place] = int(squares.addmv(features, others, alpha=2).argmin())
    return rows[chosen]


def _marginal_gains(reader: Reader, x: Tensor, starts: Tensor, ranks: Tensor) -> Tensor:
    """The mean gain (n, o, columns) as each column of `starts` (S, d) takes its value in x, in the order `ranks`."""
    columns = ranks.shape[1]
    taken = ranks[:, None, reader.sources] < torch.arange(1, columns, device=x.device)[:, None]
    first, gains = reader.quick_mean(starts), []
    for rows in x.split(max(1, CHUNK_ROWS // (len(starts) * columns))):
        mixed = torch.where(taken, rows[:, None, None], starts[:, None])
        means = reader.quick_mean(torch.cat([rows, mixed.flatten(0, 2)]))
        last, between = means[: len(rows)], means[len(rows) :].view(*mixed.shape[:3], means.shape[1])
        ends = (part.expand(len(rows), len(starts), 1, -1) for part in (first[:, None], last[:, None, None]))
        steps = between.diff(dim=2, prepend=next(ends), append=next(ends))
        gains.append(steps.take_along_dim(ranks[None, :, :, None], 2).mean(1).mT)
    return torch.cat(gains)


def _paths(rows: Tensor, pairs: int, columns: int) -> tuple[Tensor, Tensor]:
    """Starts (2 pairs, d) among the `rows`, and the columns' ranks in an order and in its reverse."""
    starts = _representatives(rows, pairs)
    ranks = torch.rand(len(starts), columns, generator=torch.Generator().manual_seed(0)).argsort(1).to(rows.device)
    return starts.repeat(2, 1), torch.cat([ranks, columns - 1 - ranks])


@torch.no_grad()
def shapley_values(reader: Reader, x: Tensor) -> tuple[Tensor, Tensor]:
    """The columns' values (n, o, columns), and the baseline (o,) with which they sum to the predictions at x."""
    rows, columns = reader.background(CANDIDATES).to(x), len(reader.encoder.features)
    paths = _paths(rows, min(max(STEPS // (2 * columns), MIN_PAIRS), MAX_PAIRS), columns)
    background = _representatives(rows, BACKGROUND) if len(rows) > BACKGROUND else rows
    # Exact values average 0 over the background, which removes most of the error of starting from a few rows.
    usual = _marginal_gains(reader, background, *paths).mean(0)
    values, baseline = _marginal_gains(reader, x, *paths) - usual, reader.mean(background).mean(0)
    # What the quick mean misses is shared out by the values' sizes.
    missed = torch.cat([reader.mean(rows) for rows in x.split(CHUNK_ROWS)]) - baseline - values.sum(2)
    sizes = values.abs() + 1e-30
    return values + missed[..., None] * sizes / sizes.sum(2, keepdim=True), baseline


@torch.no_grad()
def typical_sizes(reader: Reader) -> Tensor:
    """Roughly how large each column's values (columns,) are, for the first target."""
    rows = reader.background(BACKGROUND)
    gains = _marginal_gains(reader, rows, *_paths(rows, 2, len(reader.encoder.features)))[:, 0]
    return (gains - gains.mean(0)).abs().mean(0)
