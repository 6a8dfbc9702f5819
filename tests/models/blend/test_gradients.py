"""The gradients that are written out, against autograd."""

import pytest
import torch

from mvdp_torch.core.inputs import Rows
from mvdp_torch.models.blend import stacking
from mvdp_torch.models.blend.experts import ExpertsHead, Mixture
from mvdp_torch.models.blend.folds import FOLDS, Folds
from mvdp_torch.models.blend.network import Networks


def normal(generator, *shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def test_back_propagation_splits_own_and_held_back_rows(generator):
    features, slopes = normal(generator, 5, 3 * FOLDS).requires_grad_(), normal(generator, FOLDS, 4, 3 * FOLDS)
    start = Networks.random(features.detach(), normal(generator, FOLDS, 4, 1), 2, generator)
    networks = Networks._make((value + 0.1 * normal(generator, *value.shape)).requires_grad_() for value in start)
    held = torch.eye(FOLDS).repeat_interleave(3, 1)[:, None]
    loss = networks(features).outputs * slopes
    wanted = torch.autograd.grad((loss * (1 - held)).sum(), networks, retain_graph=True)
    with torch.no_grad():
        gradients, by_feature = networks.backward(features, networks(features), slopes.clone())
    torch.testing.assert_close(tuple(gradients), wanted)
    torch.testing.assert_close(by_feature, torch.autograd.grad((loss * held).sum(), features)[0])


@pytest.mark.parametrize("size", [1, 3])
def test_the_density_s_slopes_are_those_of_the_predictive(generator, size):
    y = normal(generator, size, 6)
    head = ExpertsHead(torch.cat([y, 0 * y]))
    head.state = (0.3 * normal(generator, 1, size, size)).tril(-1) + 0.7 * torch.eye(size)
    outputs = (0.5 * normal(generator, 1, head.first_bias(generator).shape[1], 6)).requires_grad_()
    mixture, calibration = Mixture.of(outputs, size), stacking.Calibration.of(y.new_zeros(5 + size))
    predictive = stacking.network_predictive(mixture, head.state, calibration)
    torch.testing.assert_close(predictive.mean, mixture.mean[0].T)
    torch.testing.assert_close(mixture.log_weights.exp().sum(1), y.new_ones(1, 6))
    wanted = torch.autograd.grad(predictive.log_prob(y.T).sum(), outputs)[0]
    with torch.no_grad():
        torch.testing.assert_close(head.density_slopes(outputs, mixture, y - mixture.mean), wanted)


@pytest.mark.parametrize("recording", [False, True])
def test_each_row_is_in_one_fold_and_a_recording_s_folds_are_stretches(generator, recording):
    x = normal(generator, 501, 2)
    folds = Folds.of(Rows(x, x, torch.ones(501).double()), recording, generator)
    assert sorted(folds.index[folds.weight > 0].tolist()) == list(range(501))
    runs = int((folds.index[0].sort().values.diff() > 1).sum()) + 1
    assert runs == 3 if recording else runs > 30
