"""Gross errors are named and have no pull, and real extremes are left alone."""

import numpy as np
import pytest
import torch

import mvdp_torch as mv
from mvdp_torch.core.inputs import Rows
from mvdp_torch.estimators import DPGLMRegressor
from mvdp_torch.models.table.outliers import BETA, Screen


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def prices(rng, rows):
    x = rng.normal(size=(rows, 3))
    return x, 200 + 30 * x[:, 0] + 20 * np.sin(2 * x[:, 1]) + 5 * rng.normal(size=rows)


def named(x, y):
    screen, rows = Screen(1), Rows(torch.tensor(x), torch.tensor(y)[:, None], torch.ones(len(y)).double())
    screen.fit(rows, BETA)
    return screen(rows.x, rows.y)[:, 0].numpy() > 0.5


DIRT = {
    "slips": lambda y, rng: y * rng.choice([0.1, 10, 100], len(y)),
    "a fill": lambda y, rng: np.full(len(y), -999.0),
    "two fills": lambda y, rng: rng.choice([-1.0, 99999.0], len(y)),
    "wild values": lambda y, rng: 10 ** rng.uniform(4, 12, len(y)),
}


@pytest.mark.parametrize("share", [0.02, 0.1])
@pytest.mark.parametrize("kind", DIRT)
def test_exactly_the_dirty_rows_are_named(rng, kind, share):
    x, y = prices(rng, 290)
    dirty = np.arange(290) % round(1 / share) == 0
    np.testing.assert_array_equal(named(x, np.where(dirty, DIRT[kind](y, rng), y)), dirty)


REAL = {
    "log-normal claims": lambda x, rng: np.exp(7 + 0.5 * x + 1.5 * rng.normal(size=len(x))),
    "Pareto claims, mostly none": lambda x, rng: (rng.random(len(x)) < 0.3) * 500 * (1 + rng.pareto(2.0, len(x))),
    "Student-t noise": lambda x, rng: x + rng.standard_t(3, len(x)),
    "a rare second mode": lambda x, rng: x + 0.3 * rng.normal(size=len(x)) + 6 * (rng.random(len(x)) < 0.03),
    "rare counts": lambda x, rng: rng.negative_binomial(0.5, 0.3, len(x)).astype(float),
}


@pytest.mark.parametrize("kind", REAL)
def test_real_extremes_are_not_named(rng, kind):
    x = rng.normal(size=(1000, 2))
    assert not named(x, REAL[kind](x[:, 0], rng)).any()


def test_a_tenth_of_dirty_rows_leave_the_fit_of_the_clean_ones(rng, caplog, tmp_path):
    (x, y), (new, _) = prices(rng, 190), prices(rng, 200)
    dirty = np.arange(190) % 10 == 0
    given = np.where(dirty, rng.choice([0.1, 100], 190) * y, y)
    clean, robust = (DPGLMRegressor(random_state=0).fit(*rows) for rows in ((x[~dirty], y[~dirty]), (x, given)))
    assert caplog.text.count("gross error") == 1 and "19 of 190 rows" in caplog.text and "beta=0" in caplog.text
    assert np.abs(robust.predict_quantiles(new) - clean.predict_quantiles(new)).mean() < 1
    mv.save(robust, tmp_path / "model.ckpt")
    np.testing.assert_array_equal(mv.load(tmp_path / "model.ckpt").outlier_probability_ > 0.5, dirty)
    trusting = DPGLMRegressor(random_state=0, beta=0).fit(x, given)
    assert not trusting.outlier_probability_.any() and trusting.predict(new).mean() > 2 * y.mean()


def test_a_dirty_cell_leaves_its_row_s_other_target_in_use(rng):
    x, y = prices(rng, 100)
    y = np.c_[y, 50 + x[:, 2] + 0.1 * rng.normal(size=100)]
    y[3, 0] = 1e7
    model = mv.fit(mv.TableModel(3, 2), x, y)
    assert model.screen.clean(model.check(x, y)).y.isnan().nonzero().tolist() == [[3, 0]]
    assert model(x[3]).mean[0] < 300


@pytest.mark.slow
def test_claims_keep_their_total_and_their_99_percent_quantile(rng):
    x = rng.normal(size=(21_500, 2))
    y = np.exp(7 + 0.5 * x[:, 0] + 1.2 * rng.normal(size=len(x)))
    model = DPGLMRegressor(random_state=0).fit(x[:1500], y[:1500])
    assert model.predict(x[1500:3000]).mean() == pytest.approx(y.mean(), rel=0.15)
    assert 0.004 < np.mean(y[1500:4500] > model.predict_quantiles(x[1500:4500], 0.99)) < 0.02


@pytest.mark.parametrize("beta", [-0.1, 2, "high", True, float("nan")])
def test_a_bad_beta_is_refused(beta):
    with pytest.raises(mv.InputError, match="beta must be"):
        mv.TableModel(1, 1, beta=beta)


def test_a_row_in_the_wrong_units_does_not_vouch_for_itself():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 3))
    y = 50 + 5 * x[:, 0] + rng.normal(size=150)
    y[10], x[10, 1] = 1000 * y[10], 1000 * x[10, 1]
    assert named(x, y).nonzero()[0].tolist() == [10]


@pytest.mark.parametrize(("value", "is_dirt"), [(900.0, False), (-999.0, True)])
def test_a_repeated_value_that_the_inputs_foretell_is_real_unless_it_is_a_code(rng, value, is_dirt):
    x, y = prices(rng, 200)
    regime = x[:, 2] > 1.3
    np.testing.assert_array_equal(named(x, np.where(regime, value, y)), regime & is_dirt)


def test_a_named_support_and_an_adjustment_see_no_gross_error(rng):
    x, y = prices(rng, 100)
    y[:4] = -999, -999, -999, 100 * y[3]
    model = mv.fit(mv.TableModel(3, 1, support="positive"), x, y)
    adjusted = mv.RegressionAdjustment(model, x, y)
    assert len(adjusted.residuals) == 96 and (adjusted(x).mean - model(x).mean).abs().max() < 10


@pytest.mark.parametrize("seed", range(3))
def test_neighbours_that_fit_badly_do_not_vouch_for_a_slip(seed):
    rng = np.random.default_rng(seed)
    x, y = prices(rng, 400)
    x[:14, 2] += 8
    y[:14] += 150 + 40 * rng.normal(size=14)
    dirty = np.arange(400) % 20 == 0
    np.testing.assert_array_equal(named(x, np.where(dirty, 10 * y, y)), dirty)


def test_every_stage_leaves_out_the_same_rows(rng):
    x, y = prices(rng, 120)
    y[[5, 50]] *= 100
    model = mv.fit(mv.TableModel(3, 1), x, y)
    assert not model.screen.start and model.metadata["fit"]["outliers"] == 2
    for order in np.arange(120), rng.permutation(120)[:70]:
        rows = model.screen.clean(model.check(x[order], y[order]))
        np.testing.assert_array_equal(rows.weight_or_ones == 0, np.isin(order, [5, 50]))
    new, fair = prices(rng, 4)
    assert (model.outlier_probability(new, fair * [1, 1, 100, 1]) > 0.5).tolist() == [False, False, True, False]


def test_rows_that_agree_with_an_error_to_seven_digits_are_kept(rng):
    x = rng.integers(0, 3, (150, 1)) * 1.0
    y = 1.7e9 + x[:, 0] + 0.1 * rng.normal(size=150) + 25 * (np.arange(150) == 5)
    assert mv.fit(mv.TableModel(1, 1, support="real"), x, y).metadata["fit"]["outliers"] == 1
