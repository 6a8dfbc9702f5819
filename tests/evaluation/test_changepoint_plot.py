from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import mvdp_torch as mv
from mvdp_torch.changepoint import Alert
from mvdp_torch.evaluation.changepoint_plot import plot_changepoints
from mvdp_torch.evaluation.time_gaps import find_gaps


def test_a_gross_outlier_is_ringed_in_its_own_panel_and_flattens_nothing():
    y = torch.from_numpy(np.random.default_rng(0).standard_normal((100, 2)))
    y[60, 0] = -999
    _, first, second, *_ = plot_changepoints(y, {"Robust": mv.ChangepointDetector(2).detect(y)}).axes
    assert first.get_ylim()[0] > -15
    assert first.collections[0].get_offsets().tolist() == [[60, first.get_ylim()[0]]]
    assert not len(second.collections[0].get_offsets())


def test_alerts_a_change_of_cycle_and_a_gap_are_drawn():
    y = torch.from_numpy(np.random.default_rng(0).standard_normal(100) + 9 * (np.arange(100) >= 50))
    found = mv.ChangepointDetector().detect(y)
    alerts = [Alert("change", 50, 58, [0], [0], [9], 1), Alert("incident", 80, 83, [0], [9], [12], 1)]
    found = replace(found, alerts=alerts, segments=[replace(one, changed={"cycle": [0]}) for one in found.segments])
    times = (np.datetime64("2024-01-01") + np.r_[0:30, 39:109]).astype(str).tolist()
    strip, line, lengths = plot_changepoints(y, {"Robust": found}, times=times).axes
    drawn = {one.get_label(): one for one in strip.collections}
    assert [drawn[name].get_offsets()[0, 0] for name in ("cycle", "change alert", "incident alert")] == [50, 58, 83]
    assert [(one.get_text(), one.xy[0]) for one in lengths.texts] == [("10 days", 29.5)]
    assert np.isnan(line.lines[0].get_ydata()).sum() == 1


def test_weekends_and_plain_labels_are_no_gaps():
    assert find_gaps(pd.bdate_range("2024-01-01", periods=60).to_numpy()) == find_gaps(list("abcd")) == []
    assert find_gaps(["1", "2", "3", "4", "14", "15"]) == [(4, "10")]
