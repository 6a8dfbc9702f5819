import numpy as np
import torch

import mvdp_torch as mv
from mvdp_torch.evaluation.changepoint_plot import plot_changepoints


def test_a_gross_outlier_is_ringed_in_its_own_panel_and_flattens_nothing():
    y = torch.from_numpy(np.random.default_rng(0).standard_normal((100, 2)))
    y[60, 0] = -999
    _, first, second, *_ = plot_changepoints(y, {"Robust": mv.ChangepointDetector(2).detect(y)}).axes
    assert first.get_ylim()[0] > -15
    assert first.collections[0].get_offsets().tolist() == [[60, first.get_ylim()[0]]]
    assert not len(second.collections[0].get_offsets())
