"""Simulated regression problems, after Nickl (2020)."""

import math

import torch

from mvdp_torch.data.dataset import Dataset
from mvdp_torch.errors import InputError


def _check_counts(**counts: int) -> None:
    for name, value in counts.items():
        if not isinstance(value, int) or isinstance(value, bool) or value < 1:
            raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")


def sine(num_rows: int, seed: int = 0) -> Dataset:
    """Five periods of a sine with noise on both axes: t ~ U(0, 10π), x = t + 0.1ε, y = 3 sin t + 0.3ε."""
    _check_counts(num_rows=num_rows)
    generator = torch.Generator().manual_seed(seed)
    t = 10 * math.pi * torch.rand(num_rows, 1, generator=generator, dtype=torch.float64)
    noise = torch.randn(2, num_rows, 1, generator=generator, dtype=torch.float64)
    return Dataset(t + 0.1 * noise[0], 3 * t.sin() + 0.3 * noise[1], ["x"], ["y"])


def arm(num_rows: int, joints: int, seed: int = 0) -> Dataset:
    """The hand's position (n, 2) of a planar arm with unit links, from joint angles (n, joints) in U[0, 2π).

    Each angle is relative to the link before it. There is no noise.
    """
    _check_counts(num_rows=num_rows, joints=joints)
    generator = torch.Generator().manual_seed(seed)
    angles = 2 * math.pi * torch.rand(num_rows, joints, generator=generator, dtype=torch.float64)
    headings = angles.cumsum(1)
    hand = torch.stack([headings.cos().sum(1), headings.sin().sum(1)], 1)
    return Dataset(angles, hand, [f"angle{joint + 1}" for joint in range(joints)], ["hand_x", "hand_y"])
