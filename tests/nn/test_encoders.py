import math

import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern
from torch.nn.functional import linear, silu

import mvdp_torch as mv
from mvdp_torch.nn import KernelBasis, MLPEnsemble

ENCODERS = pytest.mark.parametrize("build", [lambda: KernelBasis(3, 5), lambda: MLPEnsemble(3, 8, size=2, width=4)])


@torch.no_grad()
def test_the_kernels_inner_products_are_the_matern_kernel_at_the_centres():
    basis = KernelBasis(2, 12).double()
    x = torch.cat([basis.centres / basis.kernel_scale, torch.randn(4, 2)])
    kernels, points = basis(x)[:, 2:], x * basis.kernel_scale
    np.testing.assert_allclose(kernels @ kernels[:12].T, Matern(math.sqrt(3), nu=1.5)(points, points[:12]), atol=1e-4)


def test_a_member_is_an_ordinary_network():
    networks, x = MLPEnsemble(3, 2, size=4, width=5), torch.randn(6, 3)
    hidden = x
    for name in ("first", "second", "last"):
        sums = linear(hidden, getattr(networks, name)[1], getattr(networks, f"{name}_bias")[1, :, 0])
        hidden = silu(sums)
    torch.testing.assert_close(networks.members(x)[:, 1], sums)
    torch.testing.assert_close(networks(x), networks.members(x).mean(1))


@ENCODERS
def test_any_leading_shape_under_autocast_with_gradients_for_every_parameter(build):
    encoder, x = build(), torch.randn(2, 4, 3)
    torch.testing.assert_close(encoder(x)[1, 2], encoder(x[1, 2]))
    with torch.autocast("cpu", torch.bfloat16):
        features = encoder(x)
    features.square().sum().backward()
    assert features.shape == (2, 4, encoder.out_features) == (2, 4, 8)
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in encoder.parameters())


@ENCODERS
def test_a_wrong_width_is_named(build):
    with pytest.raises(mv.InputError, match=r"in_features=3.*\(4, 2\)"):
        build()(torch.zeros(4, 2))
