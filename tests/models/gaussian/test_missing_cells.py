from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import stats

import mvdp_torch as mv
from mvdp_torch.core.inputs import Rows
from mvdp_torch.optim import VBEM
from mvdp_torch.posteriors.base import add_up

NAN = torch.nan
GRID = torch.linspace(-30, 30, 6001, dtype=torch.float64)
each_covariance = pytest.mark.parametrize("covariance", ["full", "diagonal"])


def holed(values, share, seed=0):
    return values.masked_fill(torch.rand(values.shape, generator=torch.Generator().manual_seed(seed)) < share, NAN)


def started(model, *data):
    """A few components with wide posteriors, where an approximation would show."""
    model.initialize(*data)
    return model.requires_grad_(False)


def along_grid(row, column):
    rows = row.repeat(len(GRID), 1)
    rows[:, column] = GRID
    return rows


@each_covariance
def test_the_density_of_the_observed_cells_is_scipys(kinked, covariance):
    data = torch.cat(kinked, 1)[:40] * torch.tensor([1, 10, 0.1, 3]) + 5
    model = started(mv.DPGMM(4, truncation=3, covariance=covariance), data)
    mixture, loc, scale = model._predictive_components(), model.x_scaler.loc, model.x_scaler.scale
    block, rows = mixture.blocks["inputs"], holed(data[:12], 0.4)
    shapes = (
        block.scale_tril @ block.scale_tril.mT * (1 + block.precision_tril**-2) / block.predictive_df[..., None, None]
    )
    for row, found in zip(rows, model.log_prob(rows), strict=True):
        joint = mixture.log_weights.numpy() - scale[~row.isnan()].log().sum().item()
        for k, group in np.ndindex(block.df.shape):
            cells = ((row - loc) / scale).view(block.df.shape[1], -1)[group]
            if (seen := ~cells.isnan()).any():
                centre, shape = block.loc[k, group, 0, seen], shapes[k, group][seen][:, seen]
                joint[k] += stats.multivariate_t.logpdf(
                    cells[seen], centre, shape, block.predictive_df[k, group].item()
                )
        assert found.item() == pytest.approx(np.logaddexp.reduce(joint), abs=1e-9)
    assert model.log_prob([NAN] * 4).item() == pytest.approx(0, abs=1e-12)
    torch.testing.assert_close(model.responsibilities([NAN] * 4), model.component_weights)


@pytest.mark.parametrize(("covariance", "columns"), [("full", [3, 1]), ("full", [2]), ("diagonal", [3, 0, 1])])
def test_a_conditional_is_the_joint_over_the_marginal(kinked, covariance, columns):
    data = torch.cat(kinked, 1)[:40] * torch.tensor([1, 10, 0.1, 3]) + 5
    model = started(mv.DPGMM(4, truncation=3, covariance=covariance), data)
    others = [column for column in range(4) if column not in columns]
    data[:, columns] = holed(data[:, columns], 0.3)
    pred = model.conditional(data[:, columns].view(8, 5, -1), columns)
    assert (pred.batch_shape, pred.event_shape) == ((8, 5), (len(others),))
    expected = model.log_prob(data) - model.log_prob(data.index_fill(1, torch.tensor(others), NAN))
    torch.testing.assert_close(pred.log_prob(data[:, others].view(8, 5, -1)).flatten(), expected)


def test_conditioning_on_nothing_or_for_no_rows(kinked):
    model = started(mv.DPGMM(2, truncation=3), kinked[1])
    torch.testing.assert_close(model.conditional([], []).log_prob(kinked[1]), model.log_prob(kinked[1]))
    assert model.conditional(torch.zeros(0, 1), -1).mean.shape == (0, 1)
    assert model.conditional(0.5, np.int64(0)).mean.shape == (1,)


@pytest.mark.parametrize("columns", [[0, 0], [0, 1, 2], [3], [0.5], ["a"], [True, False, False], None])
def test_bad_columns_are_refused(columns):
    with pytest.raises(mv.InputError, match="columns must"):
        mv.DPGMM(3).conditional([[0.0]], columns)


@each_covariance
def test_a_missing_input_is_integrated_out_of_the_predictive(kinked, covariance):
    x, y = kinked[0][:60] @ torch.tensor([[1, 0.6], [0, 0.8]]).double(), kinked[1][:60]
    model = started(mv.DPGLM(2, 2, truncation=3, covariance=covariance, input_prior={"df": 12}), x, y)
    rows = along_grid(x[0], 0)
    share = model._predictive_components().log_joint(model.x_scaler(rows)).logsumexp(1).softmax(0)
    each, pred = model(rows), model(torch.tensor([[NAN, x[0, 1]], x[1].tolist(), [NAN, NAN]], dtype=torch.float64))
    mean = share @ each.mean
    spread = (each.mean - mean).T * share @ (each.mean - mean) + (share[:, None, None] * each.covariance_matrix).sum(0)
    torch.testing.assert_close(pred.weights[0], share @ each.weights)
    torch.testing.assert_close(pred.mean[0], mean)
    torch.testing.assert_close(pred.covariance_matrix[0], spread, atol=1e-5, rtol=0)
    torch.testing.assert_close(pred.log_prob(y[:3])[1], model(x[1]).log_prob(y[1]))
    torch.testing.assert_close(pred.mean[2], y.mean(0), atol=0.1, rtol=0)


def test_gradients_pass_the_gaps(kinked):
    x, y = (part[:4] for part in kinked)
    model, gaps = started(mv.DPGLM(2, 2, truncation=3), *kinked), torch.tensor([[0, 1], [1, 0], [0, 0], [1, 1]]).bool()

    def scores(rows):
        return model(rows.masked_fill(gaps, NAN)).log_prob(y), model.elbo(rows.masked_fill(gaps, NAN), y)

    assert torch.autograd.gradcheck(scores, x.clone().requires_grad_())


@each_covariance
@pytest.mark.parametrize(("outputs", "column"), [(0, 1), (2, 0), (2, 3)])
def test_a_gapped_rows_bound_and_statistics_are_integrals_over_the_gap(kinked, covariance, outputs, column):
    data = torch.cat(kinked, 1)[:, : 2 + outputs] * 2

    def split(rows):
        return (rows[:, :2], rows[:, 2:]) if outputs else (rows,)

    options = {"truncation": 3, "covariance": covariance}
    model = started(mv.DPGLM(2, 2, **options) if outputs else mv.DPGMM(2, **options), *split(data))
    [complete] = model.encode(*split(along_grid(data[0], column)))
    joint = complete.evaluate(model._coefficients())
    found = model.statistics(model.encode(*split(data[:1].index_fill(1, torch.tensor(column), NAN))))
    torch.testing.assert_close(found["log_likelihood"], joint.logsumexp((0, 1)) + (GRID[1] - GRID[0]).log())
    torch.testing.assert_close(found["moments"], complete.sum((joint - joint.logsumexp((0, 1))).exp()))


def test_several_gaps_get_the_gaussians_conditional_moments(kinked):
    data = torch.cat(kinked, 1)
    model = started(mv.DPGMM(4, truncation=1), data)
    block, row = model.posterior.block("inputs").distribution(1), model.x_scaler(data[0])
    mean, covariance = block.loc[0, 0, 0], block.scale_tril[0, 0] @ block.scale_tril[0, 0].T / block.df[0, 0]
    gain = covariance[:, 1:2] / covariance[1, 1]
    filled = mean + gain[:, 0] * (row[1] - mean[1])
    moments = model.statistics(model.encode([[NAN, data[0, 1].item(), NAN, NAN]]))["moments"][0]
    expected = filled.outer(filled) + covariance - gain @ covariance[1:2]
    torch.testing.assert_close(moments[model.posterior.layout.position[1:, 1:]], expected)


@each_covariance
@pytest.mark.parametrize("outputs", [0, 2])
def test_neither_vbem_nor_a_move_lowers_the_bound(kinked, covariance, outputs, generator):
    x, y = holed(kinked[0], 0.25), holed(kinked[1], 0.25, seed=1)
    options = {"truncation": 12, "covariance": covariance}
    model, data = (mv.DPGLM(2, 2, **options), (x, y)) if outputs else (mv.DPGMM(4, **options), (torch.cat([x, y], 1),))
    started(model, *data)
    optimizer, encoded, bounds, moved = VBEM(model.posterior), model.encode(*data), [], False
    for step in range(15):
        optimizer.step(lambda: model.statistics(encoded))
        model.learn_prior(len(x))
        if step % 7 == 6:
            moved |= model.search_structure(lambda function: add_up(map(function, encoded)), len(x), generator)
        bounds.append(model.elbo(*data).item())
    assert moved
    assert all(after > before - 1e-8 for before, after in pairwise(bounds))
    assert model.posterior.elbo(model.statistics(encoded)).item() == pytest.approx(bounds[-1])


def test_statistics_add_over_chunks_and_weights_repeat_rows(kinked):
    x, y = kinked[0].clone(), kinked[1]
    x[100:] = holed(x[100:], 0.3)
    model, counts = started(mv.DPGLM(2, 2, truncation=5), x, y), torch.arange(240) % 3
    parts = [model.encode_rows(Rows(x, y, counts.double()).take(rows)) for rows in torch.arange(240).split(100)]
    whole = model.statistics(model.encode(x.repeat_interleave(counts, 0), y.repeat_interleave(counts, 0)))
    torch.testing.assert_close(dict(model.statistics(parts)), dict(whole))


@each_covariance
@pytest.mark.parametrize("start", [1, 10])
def test_moves_find_the_clusters_through_the_gaps(generator, covariance, start, monkeypatch):
    centres = torch.tensor([[0.0, 0, 0], [9, 0, 9], [0, 9, 18]])
    x = holed(centres.repeat(80, 1) + torch.randn(240, 3, generator=generator), 0.3)
    monkeypatch.setattr("mvdp_torch.models.gaussian.mixture.initial_components", lambda rows: start)
    model = mv.fit(mv.DPGMM(3, covariance=covariance), x)
    assert model.num_active_components == 3
    pred = model.conditional(centres[:, 2], 2)
    torch.testing.assert_close(pred.mean, centres[:, :2].double(), atol=0.4, rtol=0)


def test_rows_that_all_have_a_gap_teach_the_regression(generator):
    x = torch.randn(400, 1, generator=generator) + 0.5 * torch.randn(400, 3, generator=generator)
    y = x.sum(1, keepdim=True) + 0.1 * torch.randn(400, 1, generator=generator)
    gapped = x[:300].scatter(1, torch.arange(300)[:, None] % 3, NAN)
    model = mv.fit(mv.DPGLM(3, 1, truncation=2), gapped, y[:300], batch_size=150)
    assert (model(x[300:]).mean - y[300:]).square().mean().sqrt() < 0.15


def test_what_cannot_take_gaps_says_so(kinked):
    x, y = kinked
    quadratic = started(mv.DPGLM(2, 2, degree=2, truncation=3), x, holed(y, 0.1))
    assert quadratic.elbo(x, holed(y, 0.1)).isfinite()
    for message, call in [
        (
            "Gibbs.*missing",
            lambda: mv.fit(mv.fit(mv.DPGMM(2, truncation=1), x), holed(x, 0.1), optimizer="gibbs", warm_start=True),
        ),
        ("no values", lambda: mv.fit(mv.DPGMM(2), x * torch.tensor([1, NAN]))),
        ("infinity", lambda: mv.DPGLM(2, 2)([[NAN, torch.inf]])),
    ]:
        with pytest.raises(mv.InputError, match=message):
            call()
