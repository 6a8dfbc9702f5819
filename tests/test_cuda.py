"""Fits on a CUDA device, where there is one, beside the same on the CPU."""

import copy

import pytest
import torch
from torch import nn

import mvdp_torch as mv
from mvdp_torch.cli import train

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

MODELS = {
    "table": lambda: mv.TableModel(2, 2),
    "dpglm": lambda: mv.DPGLM(2, 2, truncation=6),
    "matrix_dp": lambda: mv.MatrixDPRegression(2, 2, num_basis=20, truncation=3),
    "network": lambda: mv.Network(nn.Sequential(nn.Linear(2, 16), nn.Tanh()), mv.nn.DPRegression(16, 2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_stays_on_the_device_and_predicts_the_same_from_its_checkpoint(name, kinked, tmp_path):
    x, y = kinked
    torch.manual_seed(0)
    model = mv.fit(MODELS[name]().cuda(), x, y)
    with torch.no_grad():
        predictive = model(x.cuda())
        assert predictive.mean.is_cuda and (predictive.mean.cpu() - y).square().mean() < y.var(0).mean() / 2
        mv.save(model, tmp_path / "model.ckpt")
        options = {"encoder": copy.deepcopy(model.encoder).cpu()} if name == "network" else {}
        on_cpu = mv.load(tmp_path / "model.ckpt", **options)(x)
        torch.testing.assert_close(predictive.log_prob(y.cuda()).cpu(), on_cpu.log_prob(y), rtol=1e-3, atol=1e-3)
        torch.testing.assert_close(predictive.icdf(0.9).cpu(), on_cpu.icdf(0.9), rtol=1e-3, atol=1e-3)


def test_the_train_command_runs_on_the_device(tmp_path):
    assert train.main(["trainer=gpu", "report=false", f"run_dir={tmp_path / 'run'}"]) == 0
    assert (tmp_path / "run" / "model.ckpt").exists()
