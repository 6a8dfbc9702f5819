import math

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn import metrics as reference

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.errors import InputError, NumericalError
from mvdp_torch.evaluation import IntervalCoverage, density_metrics, regression_metrics


def predictive(mean, scale=1.0):
    mean = torch.tensor(np.array(mean), dtype=torch.float64)
    return StudentTMixture(torch.zeros(1), 5.0, mean[:, None], scale * torch.eye(mean.shape[1]).double(), 1.0)


def scores(mean, y):
    metrics = regression_metrics(len(mean[0]))
    metrics.update(predictive(mean), y)
    return {name: float(value) for name, value in metrics.compute().items()}


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e9, 1), (0, 1e-9)])
@pytest.mark.parametrize("method", ["update", "forward"])
def test_uneven_batches_match_scikit_learn_and_scipy(offset, unit, method):
    rng = np.random.default_rng(0)
    mean = offset + unit * rng.normal(size=(200, 2)) * [1, 5]
    y = mean + unit * rng.normal(0.3, 1.5, size=mean.shape)
    metrics = regression_metrics(2, level=0.8)
    metrics.update(predictive(mean + 7), y)
    metrics.reset()
    for rows in np.split(np.arange(200), [1, 60]):
        getattr(metrics, method)(predictive(mean[rows], unit), y[rows])
    expected = {
        "rmse": reference.root_mean_squared_error(y, mean),
        "mape": reference.mean_absolute_percentage_error(y, mean),
        "explained_variance": reference.explained_variance_score(y, mean, multioutput="variance_weighted"),
        "nll": -stats.multivariate_t([0, 0], unit**2, df=5).logpdf(y - mean).mean(),
        "coverage": np.mean(np.abs(y - mean) <= unit * stats.t.ppf(0.9, 5)),
    }
    found = {name: float(value) for name, value in metrics.compute().items()}
    t = stats.t(5).ppf((np.arange(1000) + 0.5) / 1000)
    distances = np.abs(((y - mean) / unit)[..., None] - t).mean() - np.abs(t[:, None] - t).mean() / 2
    assert found.pop("crps") == pytest.approx(unit * distances, rel=0.01, abs=0)
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


def test_degenerate_targets_have_defined_scores():
    assert scores([[1.0], [2.0], [3.0]], [0.1] * 3)["explained_variance"] == 0
    assert scores([[0.1]] * 3, [0.1] * 3)["explained_variance"] == 1
    assert scores([[1.0], [3.0]], [0.0, 2.0])["mape"] == 0.5
    one_row = scores([[1.0]], [0.0])
    assert (one_row["rmse"], one_row["mape"], one_row["explained_variance"]) == (1, math.inf, 0)


def test_density_metrics_average_over_rows():
    metrics = density_metrics()
    metrics.update(torch.tensor([-1.0, -2.0]))
    metrics.update(np.array([-6.0]))
    assert metrics.compute() == {"nll": 3}
    with pytest.raises(NumericalError, match="NaN"):
        metrics.update(torch.tensor([math.nan]))


def test_bad_input_is_named():
    with pytest.raises(InputError, match="NaN"):
        scores([[1.0]], [math.nan])
    with pytest.raises(InputError, match="shape"):
        scores([[1.0], [2.0]], [1.0])
    with pytest.raises(InputError, match="out_features"):
        regression_metrics(2).update(predictive([[1.0]]), [1.0])
    with pytest.raises(InputError, match="distribution"):
        regression_metrics(1).update(torch.ones(1, 1), [1.0])
    with pytest.raises(InputError, match="level"):
        IntervalCoverage(90)
