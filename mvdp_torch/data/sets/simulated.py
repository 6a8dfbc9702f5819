"""Simulated regression problems, after Nickl (2020), a classification problem, and a series with changepoints."""

import math

import torch

from mvdp_torch.core.inputs import check_counts
from mvdp_torch.data.dataset import Dataset
from mvdp_torch.errors import InputError


def sine(num_rows: int, seed: int = 0) -> Dataset:
    """Five periods of a sine with noise on both axes: t ~ U(0, 10π), x = t + 0.1ε, y = 3 sin t + 0.3ε.

    Args:
        num_rows: How many rows to simulate.
        seed: Decides the draws.

    Returns:
        A `Dataset` with x and y (num_rows, 1).

    Example:
        >>> from mvdp_torch.data import sine
        >>> sine(50).x.shape
        torch.Size([50, 1])
    """
    check_counts(num_rows=num_rows)
    generator = torch.Generator().manual_seed(seed)
    t = 10 * math.pi * torch.rand(num_rows, 1, generator=generator, dtype=torch.float64)
    noise = torch.randn(2, num_rows, 1, generator=generator, dtype=torch.float64)
    return Dataset(t + 0.1 * noise[0], 3 * t.sin() + 0.3 * noise[1], ["x"], ["y"])


def branches(num_rows: int, seed: int = 0) -> Dataset:
    """x ~ U(0, 10), and y on a wave that forks at x = 3 and again at x = 6. The noise grows fivefold along x."""
    check_counts(num_rows=num_rows)
    generator = torch.Generator().manual_seed(seed)
    x, choice = torch.rand(2, num_rows, 1, generator=generator, dtype=torch.float64)
    x, noise = 10 * x, torch.randn(num_rows, 1, generator=generator, dtype=torch.float64)
    forks = (choice < 0.35) * (x - 3).clamp_min(0) - 1.2 * (choice > 0.7) * (x - 6).clamp_min(0)
    return Dataset(x, x.sin() + forks + (0.08 + 0.032 * x) * noise, ["x"], ["y"])


def arm(num_rows: int, joints: int, seed: int = 0) -> Dataset:
    """The hand's position (n, 2) of a planar arm with unit links, from joint angles (n, joints) in U[0, 2π).

    Each angle is relative to the link before it. There is no noise.

    Args:
        num_rows: How many rows to simulate.
        joints: The number of links.
        seed: Decides the draws.

    Returns:
        A `Dataset`.

    Example:
        >>> from mvdp_torch.data import arm
        >>> arm(50, joints=3).y.shape
        torch.Size([50, 2])
    """
    check_counts(num_rows=num_rows, joints=joints)
    generator = torch.Generator().manual_seed(seed)
    angles = 2 * math.pi * torch.rand(num_rows, joints, generator=generator, dtype=torch.float64)
    headings = angles.cumsum(1)
    hand = torch.stack([headings.cos().sum(1), headings.sin().sum(1)], 1)
    return Dataset(angles, hand, [f"angle{joint + 1}" for joint in range(joints)], ["hand_x", "hand_y"])


def latent_classes(num_rows: int, seed: int = 0) -> Dataset:
    """Ten inputs and four classes that share two latent factors, after Zhang, Wang, Dai and Jordan, section 6.3.

    The seed also draws the problem: two equally likely factor analysers for the inputs and for the classes' logits.

    Args:
        num_rows: How many rows to simulate.
        seed: Decides the draws.

    Returns:
        A `Dataset` with x (num_rows, 10) and class numbers y (num_rows, 1).

    Example:
        >>> from mvdp_torch.data import latent_classes
        >>> len(latent_classes(50).class_names)
        4
    """
    check_counts(num_rows=num_rows)
    components, factors, features, classes = 2, 2, 10, 4
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    def analyser(size: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        # The log variances of the loadings and of the noise have standard deviations 2 and 1.
        loadings = normal(components, 1, 1).exp() * normal(components, size, factors)
        return loadings, 2 * normal(components, size), (normal(components, size) / 2).exp()

    analysers = [analyser(features), analyser(classes)]
    owner, latent = torch.randint(components, (num_rows,), generator=generator), normal(num_rows, factors, 1)
    x, logits = (
        (loadings[owner] @ latent)[..., 0] + mean[owner] + noise[owner] * normal(num_rows, mean.shape[1])
        for loadings, mean, noise in analysers
    )
    y = torch.multinomial(logits.softmax(1), 1, generator=generator).double()
    return Dataset(x, y, [f"x{index + 1}" for index in range(features)], ["label"], list("ABCD"))


def mean_shifts(
    num_rows: int,
    num_changes: int = 5,
    *,
    shift: float = 3.0,
    outlier_share: float = 0.02,
    outlier_size: float = 10.0,
    seed: int = 0,
) -> tuple[torch.Tensor, list[int]]:
    """Unit Gaussian noise (n, 1) whose mean moves by ±`shift` at each changepoint, and those changepoints.

    Each lies within a quarter of a segment of its evenly spaced place. A point is moved by ±`outlier_size` with
    probability `outlier_share`.

    Args:
        num_rows: How many rows to simulate.
        num_changes: How many changepoints.
        shift, outlier_size: In standard deviations of the noise.
        outlier_share: The probability of an outlier.
        seed: Decides the draws.

    Returns:
        The series, and the first index of each new segment.

    Example:
        >>> from mvdp_torch.data import mean_shifts
        >>> y, changepoints = mean_shifts(300, num_changes=2)
        >>> y.shape, len(changepoints)
        (torch.Size([300, 1]), 2)
    """
    check_counts(num_rows=num_rows)
    if not isinstance(num_changes, int) or not 0 <= num_changes <= max(num_rows // 4 - 1, 0):
        raise InputError(f"num_changes must be a whole number that leaves four rows a segment, not {num_changes!r}.")
    if not (0 <= outlier_share <= 1 and math.isfinite(shift) and math.isfinite(outlier_size)):
        raise InputError("outlier_share must be from 0 to 1, and shift and outlier_size must be finite.")
    generator = torch.Generator().manual_seed(seed)

    def uniform(count: int) -> torch.Tensor:
        return torch.rand(count, generator=generator, dtype=torch.float64)

    places = torch.arange(1, num_changes + 1) + (uniform(num_changes) - 0.5) / 2
    changepoints = (places * num_rows / (num_changes + 1)).round().long()
    jumps = torch.zeros(num_rows, dtype=torch.float64)
    jumps[changepoints] = shift * (uniform(num_changes) - 0.5).sign()
    noise = torch.randn(num_rows, generator=generator, dtype=torch.float64)
    outliers = outlier_size * (uniform(num_rows) - 0.5).sign() * (uniform(num_rows) < outlier_share)
    return (jumps.cumsum(0) + noise + outliers)[:, None], changepoints.tolist()
