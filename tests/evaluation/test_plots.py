import io

import numpy as np
import pytest
import torch
from scipy import stats

from mvdp_torch.distributions import StudentTMixture
from mvdp_torch.distributions.warp import Warp
from mvdp_torch.distributions.warped_mixture import WarpedMixture
from mvdp_torch.errors import InputError
from mvdp_torch.evaluation import plots


def predictor(outputs):
    def predict(x):
        loc = torch.as_tensor(x).sum(1)[:, None, None].expand(-1, 1, outputs)
        return StudentTMixture(torch.zeros(1), 5.0, loc, torch.eye(outputs), 1.0)

    return predict


def data(rows, inputs, outputs):
    x = np.random.default_rng(0).normal(size=(rows, inputs))
    return x, predictor(outputs)(x).draw((), torch.Generator().manual_seed(0)).numpy()


def test_fit_draws_the_mean_and_band_and_keeps_names_as_text():
    name = r"cost $\notacommand{$"
    figure = plots.plot_fit(predictor(1), *data(5000, 1, 1), [name], [name], level=0.8)
    figure.savefig(io.BytesIO(), format="png")
    (axes,) = figure.axes
    points, band = axes.collections
    vertices = band.get_paths()[0].vertices
    np.testing.assert_allclose(*axes.lines[0].get_data())
    np.testing.assert_allclose(np.abs(vertices[:, 1] - vertices[:, 0]), stats.t.ppf(0.9, 5))
    assert len(points.get_offsets()) < 5000
    assert axes.get_xlabel() == name
    assert figure.canvas.manager is None


def test_fit_sorts_rows_and_caps_panels():
    x, y = data(30, 3, 12)
    figure = plots.plot_fit(predictor(12), x, y)
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), np.sort(x.sum(1)))
    np.testing.assert_allclose(figure.axes[1].collections[0].get_offsets()[:, 1], y[x.sum(1).argsort(), 1])
    assert len(figure.axes) == 9
    assert "9 of 12" in figure.get_suptitle()


def test_predicted_observed_and_calibration():
    x, y = data(1500, 1, 1)
    pred = predictor(1)(x)
    points = plots.plot_predicted_observed(pred, y).axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, np.hstack([y, x]))
    np.testing.assert_allclose(*plots.plot_calibration(pred, y).axes[0].lines[0].get_data(), atol=0.04)
    levels, coverage = plots.plot_calibration(pred, x + 3 * (y - x)).axes[0].lines[0].get_data()
    assert coverage[50] < levels[50] - 0.2


def test_a_right_model_of_rare_counts_looks_calibrated():
    torch.manual_seed(0)
    latent = StudentTMixture(torch.zeros(3000, 1), 9.0, torch.full((3000, 1, 1), -1.5), torch.eye(1), 1.0)
    pred = WarpedMixture(latent, [Warp("count", 0.0, np.inf, 1.0)])
    y = pred.sample()
    assert (y == 0).float().mean() > 0.6
    np.testing.assert_allclose(*plots.plot_calibration(pred, y).axes[0].lines[0].get_data(), atol=0.04)


def test_weights_are_sorted():
    assert [bar.get_height() for bar in plots.plot_weights([0.25, 0, 0.75]).axes[0].patches] == [0.75, 0.25]


def test_density_as_a_curve_or_a_scatter():
    x, _ = data(60, 3, 1)
    log_prob = torch.distributions.Normal(0.0, 1.0).log_prob
    along, density = plots.plot_density(log_prob, x[:, 0]).axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(along), rtol=1e-6)
    points = plots.plot_density(log_prob, x, torch.arange(60) % 3).axes[0].collections[0]
    assert len(np.unique(points.get_facecolors(), axis=0)) == 3


def test_bad_input_is_named():
    x, y = data(5, 1, 1)
    with pytest.raises(InputError, match="rows"):
        plots.plot_fit(predictor(1), x, y[:3])
    with pytest.raises(InputError, match="names"):
        plots.plot_fit(predictor(1), x, y, ["a", "b"])
    with pytest.raises(InputError, match="outputs"):
        plots.plot_fit(predictor(2), x, y)
    with pytest.raises(InputError, match="negative"):
        plots.plot_weights([-1.0, 2.0])
