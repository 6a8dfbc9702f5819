import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.core.inputs import Rows
from mvdp_torch.data.holding import stretches
from mvdp_torch.models.ensemble import refinement
from mvdp_torch.models.ensemble.recordings import measure_redundancy

pytestmark = pytest.mark.filterwarnings("ignore::mvdp_torch.FitWarning")
QUICK = {"max_epochs": 3}


def trajectory(rows, rate=0.02, columns=4):
    generator = torch.Generator().manual_seed(0)
    speeds, phases = torch.rand(2, columns, 3, generator=generator, dtype=torch.float64)
    return (torch.arange(rows)[:, None, None] * rate * (0.3 + speeds) + 6 * phases).sin().sum(-1)


def measured(x, weight=None):
    return measure_redundancy(Rows(x, x[:, :0], weight))


def test_recording_twice_as_often_doubles_the_redundancy():
    sparse, dense = measured(trajectory(10_000, 0.1)), measured(trajectory(20_000, 0.05))
    assert sparse > 1.5 and dense / sparse == pytest.approx(2, rel=0.15)
    assert measured(trajectory(2500, 0.04)) == 2.5  # A thousand rows are left.


def test_units_constant_columns_gaps_and_weightless_rows_change_nothing():
    x = trajectory(10_000, 0.1)
    expected, junk = measured(x), torch.full((50, 4), 1e6)
    assert measured(torch.cat([x * torch.tensor([1e3, 1, -2, 1e-3]) + 5, x[:, :1] * 0], 1)) == expected
    assert measured(torch.cat([x, junk * torch.nan])) == expected
    assert measured(torch.cat([junk, x]), (torch.arange(10_050) >= 50).double()) == expected


@pytest.mark.parametrize("kind", ["shuffled", "sorted", "repeated", "grid", "panel", "curve", "constant", "short"])
def test_other_orders_are_not_recordings(kind, generator):
    cloud, steps = torch.randn(3000, 3, generator=generator), torch.arange(3000.0)
    x = {
        "shuffled": trajectory(3000)[torch.randperm(3000, generator=generator)],
        "sorted": cloud[cloud[:, 0].argsort()],
        "repeated": cloud.repeat_interleave(3, 0),
        "grid": torch.cartesian_prod(*[torch.arange(15.0)] * 3),
        "panel": torch.cat([cloud[:30].repeat_interleave(100, 0), trajectory(100, columns=2).repeat(30, 1)], 1),
        "curve": torch.stack([steps, steps.square()], 1),
        "constant": cloud * 0,
        "short": trajectory(1400),
    }[kind]
    assert measured(x) == 1


def test_stretches_are_runs_spread_over_the_rows():
    marked = stretches(2000, 0.15)
    assert marked.sum() == pytest.approx(300, abs=10) and marked.int().diff().eq(1).sum() == 10
    assert all(part.any() for part in marked.chunk(10))


@torch.no_grad()
def test_a_redundancy_acts_as_a_weight(kinked):
    x, y = kinked
    model = mv.fit(mv.Ensemble(mv.DPGLM(2, 2), 1, refine=False, redundancy=4), x, y, **QUICK)
    weighted = mv.fit(mv.DPGLM(2, 2), x, y, sample_weight=torch.full((240,), 0.25), **QUICK)
    torch.testing.assert_close(model(x).log_prob(y), weighted(x).log_prob(y))


@torch.no_grad()
@pytest.mark.slow
def test_a_recording_is_found_and_refined_alike_in_memory_and_streamed(generator, monkeypatch):
    monkeypatch.setattr(refinement, "MIN_STEPS", 100)
    x = trajectory(2000, columns=3)
    y = (x[:, :1] + x[:, 1:2]).sin() + 0.1 * torch.randn(2000, 1, generator=generator)
    whole, streamed = (
        mv.fit(mv.Ensemble(mv.DPGLM(3, 1, truncation=10), 1), *rows, **QUICK)
        for rows in [(x, y), [zip(x.split(700), y.split(700), strict=True)]]
    )
    assert whole.metadata["fit"]["redundancy"] == 2 and whole.refinement
    torch.testing.assert_close(streamed(x).mean, whole(x).mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize("value", [0.5, -1, float("nan"), float("inf"), "auto"])
def test_a_bad_redundancy_is_named(value):
    with pytest.raises(mv.InputError, match="redundancy"):
        mv.Ensemble(mv.DPGLM(1, 1), redundancy=value)
