"""VSUGS in blocks beside the same updates row by row, and its stability on a long stream."""

import copy
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from benchmarks.report import median_turns, print_table, seconds
from mvdp_torch.core.inputs import Rows
from mvdp_torch.data import load_public
from mvdp_torch.models import MatrixDPRegression

FULL_SARCOS_ROWS = 44_484
LONG_STREAM_ROWS = 1_000_000
TURNS = 5


@torch.no_grad()
def row_by_row(model: MatrixDPRegression, x: Tensor, y: Tensor) -> Tensor:
    """The coefficients after in-place rank-one updates of V⁻¹, a row at a time. It computes no bound."""
    posterior, rows = model.posterior, model.encode_rows(Rows(x, y))
    value, outputs = posterior.regressions.distribution(), y.shape[1]
    loc, covariance = value.loc.clone(), torch.cholesky_inverse(value.precision_tril).contiguous()
    scale, df, (shape, rate) = value.scale_tril @ value.scale_tril.T, float(value.df), posterior.tau.value[0].tolist()
    urn, inverse = (
        posterior.weights.counts(posterior.size) + model.config["concentration"] / posterior.size,
        scale.inverse(),
    )
    for features, target in zip(rows.features, rows.targets, strict=True):
        direction, error = covariance @ features, target - features @ loc
        leverage, noise = direction @ features, rate / shape
        distance = ((error @ inverse) * error).sum(1) / (leverage + noise)
        share = (urn.log() - outputs / 2 * (leverage + noise).log() - (df + 1) / 2 * distance.log1p()).softmax(0)
        # Negligible shares are dropped before they become slow subnormal numbers.
        gain = torch.threshold(share, 1e-100, 0.0) / (noise + share * leverage)
        step = (gain[:, None] * direction)[:, :, None]
        loc.addcmul_(step, error[:, None])
        covariance.addcmul_(step, direction[:, None], value=-1)
        scale.addmm_(error.T * gain, error)
        urn, inverse, df, left = urn + share, scale.inverse(), df + 1, 1 - gain * leverage
        squares = df * left * ((error @ inverse) * error).sum(1) + outputs * leverage
        shape, rate = shape + outputs / 2, rate + float((share * left) @ squares) / 2
    return loc


def _rows() -> Iterator[list[str | float]]:
    data, generator = load_public("sarcos_4449"), torch.Generator().manual_seed(0)

    def resample(count: int) -> tuple[Tensor, Tensor]:
        index = torch.randint(len(data), (count,), generator=generator)
        return data.x[index], data.y[index]

    start = MatrixDPRegression(21, 7, weights="polya_urn", concentration=12.0).partial_fit(*resample(500))
    x, y = resample(FULL_SARCOS_ROWS)
    model = start

    def turn() -> tuple[float, float]:
        nonlocal model
        model = copy.deepcopy(start)
        return seconds(partial(model.partial_fit, x, y)), seconds(partial(row_by_row, start, x, y))

    # The median leaves out the first call's imports and compilation.
    ours, theirs = median_turns(turn, TURNS)
    work = f"{FULL_SARCOS_ROWS:,} rows resampled from sarcos_4449"
    yield [work, "seconds", ours]
    yield [work, "seconds, row by row", theirs]
    yield [work, "times as fast as row by row", theirs / ours]

    for _ in range(LONG_STREAM_ROWS // 10_000):
        model.partial_fit(*resample(10_000))
    tril = model.posterior.regressions.distribution().precision_tril.detach()
    least = float(torch.linalg.eigvalsh(tril @ tril.mT).min())
    yield [f"{LONG_STREAM_ROWS:,} more such rows", "least eigenvalue of V", least]


def run(splits: int) -> None:
    print_table("VSUGS: 200 basis functions, 10 components, 7 outputs", ["Work", "Figure", "Measured"], _rows())
