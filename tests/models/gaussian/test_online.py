import math

import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.models.gaussian import online as mixture_stream


def wave(rows, start=0.0, height=0.0, seed=0):
    """One period of a sine, with noise of 0.1, whose phase depends on the region."""
    generator = torch.Generator().manual_seed(seed)
    u = 6 * torch.rand(rows, 1, generator=generator, dtype=torch.float64)
    return start + u, height + (u + bool(start)).sin() + 0.1 * torch.randn(rows, 1, generator=generator)


def rmse(model, x, y):
    return (model(x).mean - y).square().mean().sqrt().item()


def stream(model, size, *data):
    for batch in zip(*(part.split(size) for part in data), strict=True):
        model.partial_fit(*batch)
    return model


@pytest.fixture
def small_memory(monkeypatch):
    monkeypatch.setattr(mixture_stream, "MAX_CLUMPS", 100)


@pytest.mark.parametrize(("start", "height"), [(7, 0), (-1e4, 1e4)])
def test_a_new_region_is_learned_and_the_old_one_kept(start, height, small_memory):
    old, new = wave(300, seed=1), wave(300, start, height, seed=2)
    model = mv.fit(mv.DPGLM(1, 1, truncation=30), *wave(300))
    error, components, spread = rmse(model, *old), model.num_active_components, model(old[0]).stddev.median()
    stream(model, 100, *wave(300, start, height, seed=3))
    assert model.num_active_components > components
    assert rmse(model, *old) < 1.1 * error
    assert model(old[0]).stddev.median() < 1.2 * spread
    assert rmse(model, *new) < 0.14
    assert model(new[0]).stddev.median() < 0.2


@pytest.mark.slow
def test_a_stream_from_scratch_is_close_to_a_batch_fit_in_constant_memory(small_memory):
    x, y = (torch.cat(parts) for parts in zip(wave(400), wave(400, 7, seed=1), strict=True))
    x_new, y_new = (torch.cat(parts) for parts in zip(wave(300, seed=2), wave(300, 7, seed=3), strict=True))
    model, batch = mv.DPGLM(1, 1, truncation=30), mv.fit(mv.DPGLM(1, 1, truncation=30), x, y)
    stream(stream(model, 1, x[:3], y[:3]), 100, x[3:200], y[3:200])
    size = sum(tensor.numel() for tensor in model.state_dict().values())
    stream(model, 150, x[200:], y[200:])
    assert sum(tensor.numel() for tensor in model.state_dict().values()) == size
    assert rmse(model, x_new, y_new) < 1.1 * rmse(batch, x_new, y_new)
    assert model(x_new).log_prob(y_new).mean() > batch(x_new).log_prob(y_new).mean() - 0.1


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_memory_holds_the_exact_sums_of_all_the_rows(kinked, covariance, small_memory):
    data, counts = torch.cat(kinked, 1), torch.arange(240) % 3
    model = mv.fit(
        mv.DPGMM(4, truncation=5, infer_components=False, covariance=covariance), data[:120], sample_weight=counts[:120]
    )
    model.partial_fit(data[120:], sample_weight=counts[120:])
    expected = model.statistics(model.encode(data, sample_weight=counts))["moments"].sum(0)
    torch.testing.assert_close(model.memory["clumps"].sum(0), expected)
    torch.testing.assert_close(model.posterior.moments().sum(0), expected)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_density_gains_a_cluster_from_rows_with_gaps(generator, covariance, small_memory):
    centres = torch.tensor([0.0, 20])[:, None, None]
    x = centres + torch.randn(2, 150, 3, generator=generator)
    model = mv.DPGMM(3, truncation=6, covariance=covariance)
    for batch in x.masked_fill(torch.rand(x.shape, generator=generator) < 0.15, torch.nan):
        model.partial_fit(batch)
    assert model.num_active_components == 2
    truth = torch.distributions.Normal(centres, 1).log_prob(x).sum(2) - math.log(2)
    torch.testing.assert_close(model.log_prob(x).mean(1), truth.mean(1).double(), atol=0.1, rtol=0)


@pytest.mark.parametrize("rows", [40, 140])
def test_saving_and_loading_changes_nothing(tmp_path, rows, small_memory):
    model, later = mv.DPGLM(1, 1, truncation=12).partial_fit(*wave(rows)), wave(40, 7, seed=1)
    mv.save(model, tmp_path / "stream.ckpt")
    loaded = mv.load(tmp_path / "stream.ckpt").partial_fit(*later)
    torch.testing.assert_close(loaded.state_dict(), model.partial_fit(*later).state_dict(), atol=0, rtol=0)


def test_a_later_fit_replaces_the_memory():
    model = mv.DPGLM(1, 1, truncation=12).partial_fit(*wave(60))
    mv.fit(model, *wave(100, seed=1), warm_start=True).partial_fit(*wave(1, seed=2))
    assert model.memory["clumps"][:, 0].sum().item() == pytest.approx(101)


def test_one_far_row_is_an_outlier_but_a_run_of_them_is_a_region():
    model, (x, y) = mv.DPGLM(1, 1, truncation=12).partial_fit(*wave(150)), wave(8, 1e3, 5.0, seed=1)
    model.partial_fit([0.0], [1e12])
    with pytest.warns(mv.FitWarning, match="outlier"):
        model.partial_fit(*wave(1, seed=2))
    stream(model, 1, x, y)
    assert model.memory["clumps"][:, 0].sum().item() == pytest.approx(159)
    assert rmse(model, *wave(100, seed=3)) < 0.15
    assert rmse(model, x, y) < 1


def test_old_components_make_room_at_the_truncation():
    with pytest.warns(mv.FitWarning, match="truncation"):
        model = mv.DPGLM(1, 1, truncation=4).partial_fit(*wave(200)).partial_fit(*wave(200, 50, 9))
    assert max(rmse(model, *wave(100, seed=1)), rmse(model, *wave(100, 50, 9, seed=1))) < 0.5


def test_a_refused_batch_leaves_the_model_alone():
    model = mv.DPGLM(1, 1, truncation=12).partial_fit(*wave(30))
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.raises(mv.InputError, match="infinity"):
        model.partial_fit([1.0, torch.inf], [0.0, 0.0])
    torch.testing.assert_close(dict(model.state_dict()), before)
    model.draws.replace({"draw": torch.tensor([0])})
    with pytest.raises(mv.InputError, match="sampler"):
        model.partial_fit(*wave(1))
