"""Rows on their way into a detector, and its answers on their way out."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Observations(NamedTuple):
    """Of S series, at T steps."""

    y: np.ndarray  # (S, T, d)
    covariates: np.ndarray  # (S, T, c)
    stamps: np.ndarray | None  # (S, T)
    offsets: np.ndarray | None = None  # (S, T), the seconds by which the local clock is ahead of UTC


def step_fields(out: np.ndarray, size: int) -> list[Tensor]:
    """`Step`'s seven tensors, then any run lengths and their probabilities, from outputs (..., 3 size + 4 or more)."""
    fields = [out[..., :size], out[..., size : 2 * size], out[..., 2 * size : 3 * size], out[..., -4]]
    fields += [out[..., -2].astype(np.int64), out[..., -1].astype(bool), out[..., -3]]
    if out.shape[-1] > 3 * size + 4:
        lengths, probabilities = np.split(out[..., 3 * size : -4], 2, -1)
        fields += [lengths.astype(np.int64), probabilities]
    return list(map(torch.from_numpy, fields))
