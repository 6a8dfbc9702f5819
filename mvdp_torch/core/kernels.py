"""Radial basis functions whose centres and width come from the data."""

import torch
from torch import Tensor, nn

from mvdp_torch.core.clustering import kmeans
from mvdp_torch.core.inputs import check_choice, check_counts, check_positive
from mvdp_torch.core.tracing import is_transformed

KERNELS = ("laplace", "gaussian")
WIDTH_ROWS = 2000


def _distances(first: Tensor, second: Tensor) -> Tensor:
    if is_transformed(first):  # cdist has no forward derivative.
        return (first[:, None] - second).square().sum(-1).clamp_min(torch.finfo(first.dtype).tiny).sqrt()
    # The matrix-product form loses half the digits of small distances.
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


class KernelBasis(nn.Module):
    """exp(-d / 2w) ("laplace") or exp(-d² / 2w) ("gaussian") of the distance d to each of `size` centres.

    Unless given, the width w is the mean distance between rows. With fewer distinct rows than centres, the spare
    functions are zero.
    """

    centres: Tensor
    width: Tensor
    used: Tensor

    def __init__(self, in_features: int, size: int, kernel: str = "laplace", width: float | None = None) -> None:
        super().__init__()
        check_counts(num_basis=size)
        check_choice("basis", kernel, KERNELS)
        if width is not None:
            check_positive(kernel_width=width)
        self.squared, self.fixed_width = kernel == "gaussian", width is not None
        self.register_buffer("centres", torch.zeros(size, in_features, dtype=torch.float64))
        self.register_buffer("width", torch.tensor(width or 1.0, dtype=torch.float64))
        self.register_buffer("used", torch.ones(size, dtype=torch.bool))

    @torch.no_grad()
    def fit(self, x: Tensor, weight: Tensor, seed: int) -> None:
        """Place the centres by k-means on x (n, d), whose rows have `weight` (n,)."""
        points, owner = x.unique(dim=0, return_inverse=True)
        weight, size = weight.new_zeros(len(points)).index_add_(0, owner, weight), len(self.centres)
        centres = points if len(points) <= size else kmeans(points, weight, size, seed)[1]
        self.centres.zero_()[: len(centres)] = centres
        self.used.copy_(torch.arange(size) < len(centres))
        if not self.fixed_width:
            sample = torch.randperm(len(points), generator=torch.Generator().manual_seed(seed))[:WIDTH_ROWS]
            share = weight[sample] / weight[sample].sum()
            self.width.fill_(float(share @ _distances(points[sample], points[sample]) @ share) or 1.0)

    def forward(self, x: Tensor) -> Tensor:
        """(n, size) from x (n, d)."""
        distances = _distances(x, self.centres)
        exponent = (distances.square() if self.squared else distances) / (2 * self.width)
        return (-exponent.clamp_max(100)).exp() * self.used
